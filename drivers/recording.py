"""Saves a device's replies as a TOML file, and reads from that file in the device's place.

A recording is meant to be published. It holds only the replies that the values come from, so that
no address, serial number, topic or key can slip in.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import groupby
from pathlib import Path
from typing import Any

from msgspec import Struct, to_builtins

from drivers.device import Device, Reading, SerialLink, TcpLink, Values
from drivers.errors import ConfigError, DeviceError, UserError
from drivers.feed import FeedReader
from drivers.meters.anonymise import anonymise
from drivers.meters.dlms import NOTIFICATION, parse_notification
from drivers.meters.parsers import AnyParser, parse_capture
from drivers.meters.port import Meter
from drivers.meters.telegram import Telegram
from drivers.modbus.bus import Bus
from drivers.modbus.tolerant import TolerantConnection
from drivers.onewire import REPORT, temperature_c
from drivers.profile import (
    METER_PROTOCOLS,
    Profile,
    Table,
    WordOrder,
    check_point_names,
    load_profile,
    parse_profile,
    shipped_profiles,
)
from drivers.reader import correct_direction
from drivers.settings import LARGEST_FILE_BYTES, convert, prefix_errors, read_toml, suggest
from drivers.topics import NUMBER, TopicPoint

VERSION = 1
NO_VALUE = "none"
MOST_TELEGRAMS = 8
# An owner's profile goes into the recording without these keys, whose text could say anything.
PRIVATE_KEYS = {
    *("description", "enable", "notes", "caution", "no_power", "sample", "signs"),
    *("port", "base_topic", "online_topic", "path"),
}
# A message's text is kept only if it is a number, also with a decimal comma, or a few short words.
HARMLESS_TEXT = re.compile(rf"(?i){NUMBER.pattern}|-?\d+,\d+|[^\W\d_]{{1,12}}( [^\W\d_]{{1,12}})?")
OWN_UNIT = -1  # The device's own unit is an address, and so is not recorded.
INTRODUCTION = """\
# A device's replies, for flexcast read --playback. It holds no address, serial number or key.
# Name the device, and change each of the values that differs from what its display showed.
"""

Registers = dict[tuple[int, str, int], int]  # words by unit, table and address


class _File(Struct):
    version: int
    profile: str | dict[str, Any]
    values: dict[str, Any]
    replies: dict[str, str]
    device: str = ""
    word_order: WordOrder | None = None
    reversed: bool = False


@dataclass(frozen=True)
class Recording:
    profile: Profile
    expected: Values
    replies: dict[str, str]
    device: str  # its make and model, in the owner's words
    word_order: WordOrder | None
    reversed: bool


def format_recording(
    device: Device,
    reading: Reading,
    settings: Mapping[str, Any],
    folder: Path,
    topics: Mapping[str, TopicPoint],
) -> str:
    """Return the file for a reading. `settings` is the device's table, as written in `folder`."""
    replies = _replies(device.profile, reading)
    if not replies:
        raise DeviceError("the device gave no reply to record", "flexcast check says why")
    name = settings["profile"]
    own: dict[str, Any] = {}
    if topics and not device.profile.topics:  # The configuration lists them.
        points = {key: _given_keys(point) for key, point in topics.items()}
        own = {"protocol": "mqtt", "points": points}
    elif name not in shipped_profiles():
        own = read_toml(folder / name, "restore it")
        own.get("modbus", {}).pop("unit", None)
    head = {"version": VERSION, "device": "", "profile": None if own else name}
    head |= {"word_order": settings.get("word_order"), "reversed": device.reversed or None}
    tables: dict[str, Mapping[str, object]] = {
        "values": {key: NO_VALUE if v is None else v for key, v in reading.values.items()},
        "replies": replies,
        "profile": _without_text(own),
    }
    lines = [INTRODUCTION, *_toml_lines(head)]
    for title, table in tables.items():
        lines += ["", f"[{title}]", *_toml_lines(table)] if table else []
    text = "\n".join([*lines, ""])
    if len(text.encode()) > LARGEST_FILE_BYTES:
        raise DeviceError("the recording would be larger than 256 KiB", "report this")
    return text


def _given_keys(point: TopicPoint) -> dict[str, Any]:
    usual = to_builtins(TopicPoint("-"))
    given = {key: each for key, each in to_builtins(point).items() if each != usual[key]}
    return {"topic": "-"} | given


def _replies(profile: Profile, reading: Reading) -> dict[str, str]:
    if profile.is_modbus:
        return _format_registers(_registers_read(profile, reading))
    if profile.protocol in METER_PROTOCOLS:
        telegrams = groupby(map(anonymise, reading.replies.values()))  # This drops repeats.
        return {f"telegram-{n}": _format_telegram(t) for n, (t, _) in enumerate(telegrams, 1)}
    texts = {key: each.decode(errors="replace") for key, each in reading.replies.items()}
    allowed = REPORT if profile.protocol == "1-wire" else HARMLESS_TEXT
    return {
        key: text if allowed.fullmatch(text) or text.lower() in profile.mqtt.words else ""
        for key, text in texts.items()
    }


def _registers_read(profile: Profile, reading: Reading) -> Registers:
    """Return the points' own words. What a request spans between them may be a serial number."""
    registers: Registers = {}
    for name, raw in [*(("", each) for each in reading.discovery), *reading.raw.items()]:
        point = profile.registers.get(name)
        unit = OWN_UNIT if point is None or point.unit is None else point.unit
        for at, word in enumerate(raw.words, raw.address):
            if point is None or at == point.exponent_at or 0 <= at - point.address < point.size:
                registers[unit, raw.table, at] = word
            else:
                registers.setdefault((unit, raw.table, at), 0)
    return registers


def _format_registers(registers: Registers) -> dict[str, str]:
    rows: dict[str, list[str]] = {}
    row: list[str] = []
    for (unit, table, at), word in sorted(registers.items()):
        if (unit, table, at - 1) not in registers or len(row) == 16:
            row = rows[f"{table}-{at}" + f"-unit-{unit}" * (unit != OWN_UNIT)] = []
        row.append(f"{word:04X}")
    return {key: " ".join(words) for key, words in rows.items()}


def _format_telegram(telegram: bytes) -> str:
    if telegram.startswith(b"/"):
        return telegram.decode().replace("\r\n", "\n")
    return telegram.hex("\n", -40) + "\n"


def _without_text(table: Mapping[str, Any], *, are_names: bool = False) -> dict[str, Any]:
    kept: dict[str, Any] = {}
    for key, value in table.items():
        if are_names:
            kept[key] = _without_text(value) if isinstance(value, dict) else value
        elif key == "topic":
            kept[key] = "hidden"
        elif key not in PRIVATE_KEYS:
            has_names = key in ("points", "parts", "words")
            is_table = isinstance(value, dict)
            kept[key] = _without_text(value, are_names=has_names) if is_table else value
    return kept


def _toml_lines(table: Mapping[str, object]) -> Iterator[str]:
    for name, value in table.items():
        key = (
            name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)
        )
        if isinstance(value, dict) and any(isinstance(each, dict) for each in value.values()):
            yield from (f"{key}.{line}" for line in _toml_lines(value))
        elif value is not None:
            yield f"{key} = {_toml(value)}"


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_toml_lines(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str) and re.fullmatch(r"[ -&(-~\n]*\n", value):
        return f"'''\n{value}'''"
    return repr(value) if isinstance(value, float) else json.dumps(value)


def load_recording(path: Path) -> Recording:
    table = read_toml(path, "name a file that flexcast read --record wrote")
    with prefix_errors(path):
        version = table.get("version")
        if version is None:
            raise ConfigError("it is not a recording", "make one with flexcast read --record")
        if str(version) != str(VERSION):
            remedy = f"this flexcast reads version {VERSION}, so upgrade it"
            raise ConfigError(f"it has the version {version}", remedy)
        file = convert(table, _File, "")
        if isinstance(file.profile, dict):
            with prefix_errors("profile"):
                profile = parse_profile("own", file.profile)
        elif file.profile in shipped_profiles():
            profile = load_profile(file.profile)
        else:  # A file from a stranger must not name other files to be read.
            remedy = suggest(file.profile, shipped_profiles())
            raise ConfigError(f"unknown profile {file.profile}", remedy)
        check_point_names(list(file.values))
        expected = {name: _expected(name, value) for name, value in file.values.items()}
    return Recording(profile, expected, file.replies, file.device, file.word_order, file.reversed)


def _expected(name: str, value: object) -> float | None:
    if value == NO_VALUE:
        return None
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,15}(\.\d{1,15})?", value):
        return float(value) if "." in value else int(value)
    if isinstance(value, int | float) and abs(value) < 1e300:
        return value + 0  # This turns true and false into numbers.
    remedy = f'write a number with a point and no unit, as in 3.5, or "{NO_VALUE}"'
    raise ConfigError(f"values.{name} is not a number", remedy)


def play(recording: Recording, profile: Profile | None = None) -> Reading:
    """Return what the drivers read from the replies, with the recording's profile or another."""
    own = recording.profile
    profile = profile or own
    if _kind_of_link(profile) != _kind_of_link(own):
        cause = f"it holds {own.protocol} replies, which the profile {profile.name} cannot read"
        raise ConfigError(cause, "name a profile for that protocol")
    if recording.word_order:
        profile = profile.with_registers(word_order=recording.word_order)
    if profile.protocol == "mqtt" and not profile.topics:
        profile = own
    if profile.protocol == "1-wire":  # The configuration chose its points.
        check_point_names(list(recording.replies))
        profile = replace(profile, points=tuple(recording.replies))
    link = SerialLink("the recording", 9600, "N", 1)
    device = Device("", profile, link, unit=OWN_UNIT, period_s=1, reversed=recording.reversed)
    replies = recording.replies.items()
    if profile.is_modbus:
        reading = _play_registers(device, link, _parse_registers(recording.replies))
    elif profile.protocol in METER_PROTOCOLS:
        if not 0 < len(replies) <= MOST_TELEGRAMS:
            raise ConfigError(f"it has {len(replies)} telegrams", f"give 1 to {MOST_TELEGRAMS}")
        reading = Meter(device).combine([_parse_telegram(*each) for each in replies])
    elif profile.protocol == "1-wire":
        reading = Reading({name: temperature_c(report, None) for name, report in replies})
    else:
        reading = Reading(FeedReader(device, profile.topics, 0).take_texts(recording.replies))
    return correct_direction(device, reading)


def _kind_of_link(profile: Profile) -> str:
    if profile.protocol in METER_PROTOCOLS:
        return "meter"
    return "modbus" if profile.is_modbus else profile.protocol


class _RecordedConnection(TolerantConnection):
    """Answers like a unit that has only the recorded registers."""

    def __init__(self, link: TcpLink | SerialLink, registers: Registers) -> None:
        super().__init__(link)
        self._registers = registers

    def probe(
        self, unit: int, table: Table, address: int, count: int, timeout_s: float, pause_s: float
    ) -> list[int] | None:
        asked = [(unit, table, at) for at in range(address, address + count)]
        is_known = all(each in self._registers for each in asked)
        return [self._registers[each] for each in asked] if is_known else None


def _play_registers(device: Device, link: SerialLink, registers: Registers) -> Reading:
    remedy = "if the device has them, record it again with this profile"
    try:
        reading = Bus(link, _RecordedConnection(link, registers)).read(device)
    except DeviceError:
        cause = f"it lacks the registers of the profile {device.profile.name}"
        raise ConfigError(cause, remedy) from None
    if lacking := [name for name in device.profile.registers if name not in reading.raw]:
        reading.note = f"the recording lacks the registers of {', '.join(lacking)}", remedy
    return reading


def _parse_registers(replies: Mapping[str, str]) -> Registers:
    registers: Registers = {}
    for key, text in replies.items():
        place = re.fullmatch(r"([a-z]+)-([0-9]{1,5})(?:-unit-([0-9]{1,3}))?", key)
        if not place or not all(re.fullmatch(r"[0-9A-Fa-f]{4}", word) for word in text.split()):
            raise _damaged(key)
        unit = int(place[3] or OWN_UNIT)
        for at, word in enumerate(text.split(), int(place[2])):
            if registers.setdefault((unit, place[1], at), int(word, 16)) != int(word, 16):
                raise _damaged(key)
    return registers


def _parse_telegram(key: str, text: str) -> Telegram:
    # An editor or a mail program may have indented the lines, or changed the empty ones.
    lines = "".join(f"{line.strip()}\n" for line in text.splitlines() if line.strip())
    try:
        data = parse_capture(lines.replace("\n", "\n\n", 1).encode())
        if data.startswith(NOTIFICATION):
            return Telegram("dlms", parse_notification(data))
        (telegram,) = AnyParser().feed(data)
    except (ValueError, UserError):
        raise _damaged(key) from None
    return telegram


def _damaged(key: str) -> ConfigError:
    return ConfigError(f"replies.{key} is damaged", "record again, and change only the values")


def differences(recording: Recording, reading: Reading) -> list[str]:
    """Describe each value that is not as expected, to the digits that the recording gives."""

    def agrees(expected: float | None, value: float | None) -> bool:
        if expected is None or value is None:
            return expected is value
        last_digit = 10.0 ** int(Decimal(repr(expected)).as_tuple().exponent)
        return math.isclose(value, expected, abs_tol=0.500001 * last_digit, rel_tol=1e-14)

    def shown(value: float | None) -> str:
        return NO_VALUE if value is None else f"{value:.15g}"

    return [
        f"{name} reads {shown(reading.values.get(name))}, but should be {shown(expected)}"
        for name, expected in recording.expected.items()
        if not agrees(expected, reading.values.get(name))
    ]
