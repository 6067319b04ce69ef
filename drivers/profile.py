"""Loads a device family's profile: which points it has, and where and how they are stored."""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, structs

from drivers.errors import ConfigError
from drivers.formula import parse
from drivers.settings import convert, prefix_errors, read_toml, suggest
from drivers.topics import TopicPoint

FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
MOST_WORDS = 125  # in one Modbus request
BIT_TABLES = ("coil", "discrete")

Word = Annotated[int, Meta(ge=0, le=0xFFFF)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Bit = Annotated[int, Meta(ge=0, le=63)]
FormulaText = Annotated[str, Meta(max_length=500)]
Table = Literal["input", "holding", "coil", "discrete"]
WordOrder = Literal["high-first", "low-first"]
Type = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]


class Sample(Struct, frozen=True, forbid_unknown_fields=True):
    value: float
    words: tuple[Word, ...] = ()


class Point(Struct, frozen=True):
    address: Word  # zero-based, as sent on the wire
    type: Type
    table: Table = "input"
    word_order: WordOrder = "high-first"
    scale: float = 1.0
    missing: tuple[float, ...] = ()  # before scaling
    range: tuple[float, float] | None = None  # after scaling
    one_of: tuple[int, ...] = ()  # makes the value 1 for these codes, and 0 for any other
    bit: Bit | None = None  # makes the value this one bit
    exponent_at: Word | None = None  # a register that holds a further power of ten
    wraps_at: Annotated[int, Meta(ge=2)] | None = None  # before scaling
    sample: Sample | None = None
    any_bit: tuple[Bit, ...] = ()  # makes the value 1 if one of these bits is set
    missing_if: FormulaText = ""  # there is no value while this formula is true
    if_refused: float | None = None  # the value if the device refuses the register
    unit: Unit | None = None  # set if another unit than the device's own holds it
    alone: bool = False  # it shares no request with its neighbours
    rare: bool = False  # a rating or setting, which is not read at every poll

    def __post_init__(self) -> None:
        if self.end > 0x10000:
            raise ConfigError("the value would end past address 65535", "correct address")
        if self.end - self.start > MOST_WORDS:
            raise ConfigError("exponent_at is too far away for one request", "correct it")
        if self.scale == 0:
            raise ConfigError("scale is 0", "give the size of one raw step")
        if self.range and not self.range[0] <= self.range[1]:
            raise ConfigError("range is empty", "write it as [lowest, highest]")
        for bit in self.any_bit if self.bit is None else (self.bit, *self.any_bit):
            if "float" in self.type or bit >= 16 * self.size:
                raise ConfigError(f"{self.type} has no bit {bit}", "correct bit or type")
        if self.table in BIT_TABLES and self.end - self.start > 1:
            raise ConfigError(f"the table {self.table} holds single bits", 'set type = "uint16"')
        if self.missing_if:
            parse(self.missing_if)

    @property
    def size(self) -> int:
        return struct.calcsize(FORMATS[self.type]) // 2

    @property
    def start(self) -> int:
        """Return the first address to read. The exponent is read too, since it can change."""
        return self.address if self.exponent_at is None else min(self.address, self.exponent_at)

    @property
    def end(self) -> int:
        return max(self.address + self.size, (self.exponent_at or 0) + 1)

    @property
    def modulus(self) -> float | None:
        """Return the scaled value at which a counter wraps to zero, if that is known."""
        steps = self.wraps_at or ("int" in self.type and 1 << 16 * self.size)
        return steps * abs(self.scale) if steps and self.exponent_at is None else None


class Formula(Struct, frozen=True):
    """A point that is computed, such as `a * b - 2 * c`. `x or y` takes the first with a value."""

    formula: FormulaText
    at_least: float = -math.inf
    sample: Sample | None = None

    def __post_init__(self) -> None:
        parse(self.formula)

    def evaluate(self, values: Mapping[str, float | None]) -> float | None:
        value = parse(self.formula).evaluate(values)
        return None if value is None else max(value, self.at_least) + 0.0


SHIPPED = Path(__file__).with_name("profiles")
MOST_POINTS = 200
METER_REMEDY = 'fit a meter, and set points.power_kw = "METER.power_kw" in its assets'
METER_PROTOCOLS = ("sml", "dsmr", "iec62056", "dlms")

Port = Annotated[int, Meta(ge=1, le=65535)]
Baud = Annotated[int, Meta(ge=300, le=921_600)]
Parity = Literal["N", "E", "O"]
Period = Annotated[float, Meta(ge=0.1, le=300)]
Timeout = Annotated[float, Meta(ge=0.05, le=25)]
Wait = Annotated[float, Meta(ge=0, le=20)]
Protocol = Literal["modbus", "sunspec", "sml", "dsmr", "iec62056", "dlms", "1-wire", "mqtt"]
Kind = Literal["heater", "heat_pump", "meter", "inverter", "wallbox", "probes", "other"]


class Modbus(Struct, frozen=True):
    unit: Unit = 1
    port: Port = 502
    baud: Baud = 9600
    parity: Parity = "N"
    stop_bits: Literal[1, 2] = 1
    period_s: Period = 5.0
    max_words: Annotated[int, Meta(ge=1, le=MOST_WORDS)] = 32
    max_gap: Annotated[int, Meta(ge=0, le=MOST_WORDS)] = 0  # unlisted words that a read may span
    pause_s: Annotated[float, Meta(ge=0, le=2)] = 0.0
    either_table: bool = False  # some firmware serves its registers in the other table
    one_client: bool = False
    timeout_s: Timeout = 1.0
    connect_wait_s: Wait = 0.0  # some devices ignore requests on a fresh connection


class Mqtt(Struct, frozen=True):
    base_topic: str = ""  # goes in front of every topic
    online_topic: str = ""  # says "online" while the device is connected to the broker
    period_s: Period = 300.0  # Tasmota reports this rarely
    timeout_s: Timeout = 10.0
    words: dict[str, float] = field(default_factory=dict)  # the numbers that words stand for


class Signature(Point, frozen=True):
    """A register by which `scan` recognises a family: by `range`, `one_of` or how `text` starts."""

    type: Type = "uint16"
    text: tuple[Annotated[str, Meta(min_length=1, max_length=32)], ...] = ()
    unique: bool = False  # no other family has it
    required: bool = False  # a device that refuses it is of another family
    words: Annotated[int, Meta(ge=1, le=MOST_WORDS)] | None = None  # the length of the whole text


class _ProfileTopic(TopicPoint, frozen=True):
    sample: Sample | None = None


class _ProtocolPoint(Struct, frozen=True):
    """A point that the protocol itself defines."""

    sample: Sample | None = None


class _ProfileFile(Struct):
    points: dict[str, Any] = field(default_factory=dict)
    description: str = ""
    kind: Kind = "other"
    protocol: Protocol = "modbus"
    enable: str = ""
    notes: str = ""
    sample: str = ""
    modbus: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, Any] = field(default_factory=dict)
    signs: list[Any] = field(default_factory=list)
    mqtt: dict[str, Any] = field(default_factory=dict)
    sources: Literal["one", "partly one", "several"] = "one"
    caution: str = ""
    no_power: str = ""
    coarse_power: bool = False


@dataclass(frozen=True)
class Profile:
    name: str
    description: str
    kind: Kind
    protocol: Protocol
    enable: str
    notes: str
    modbus: Modbus
    points: tuple[str, ...]
    registers: dict[str, Point]  # points, and the parts that only formulas use
    formulas: dict[str, Formula]  # in the order in which they are worked out
    signs: tuple[Signature, ...]
    sample: str  # what a device without fixed registers might send
    sample_values: dict[str, float]
    mqtt: Mqtt
    topics: dict[str, TopicPoint]  # like `registers`, for a device that reports over MQTT
    sources: str  # how many sources agree on its map
    caution: str  # what a technician must verify by hand
    no_power: str  # why `power_kw` may be missing or useless
    coarse_power: bool  # `power_kw` has a value, but is useless for a load curve

    @property
    def is_modbus(self) -> bool:
        return self.protocol in ("modbus", "sunspec")

    @property
    def other_units(self) -> set[int]:
        return {each.unit for each in self.registers.values() if each.unit is not None}

    def derive(self, found: Mapping[str, float | None]) -> dict[str, float | None]:
        """Return the points, given the value of every register or topic."""
        values = dict(found)
        for name, point in self.registers.items():
            if point.missing_if and parse(point.missing_if).evaluate(found):
                values[name] = None
        for name, formula in self.formulas.items():
            values[name] = formula.evaluate(values)
        return {name: values[name] for name in self.points}

    def meter_advice(self, values: Mapping[str, float | None]) -> tuple[str, str] | None:
        """Return why these readings hold no usable power, and the remedy, if the profile knows."""
        if not self.no_power or (values.get("power_kw") is not None and not self.coarse_power):
            return None
        return f"no usable power: {self.no_power}", METER_REMEDY

    def in_other_table(self) -> "Profile":
        """Return a copy that reads holding registers for input registers, or the reverse."""
        has_input = any(each.table == "input" for each in self.registers.values())
        table = "holding" if has_input else "input"
        registers = {
            name: each if each.table in BIT_TABLES else structs.replace(each, table=table)
            for name, each in self.registers.items()
        }
        return replace(self, registers=registers)

    def of_model_codes(self) -> "Profile":
        """Return a copy whose points are the family's numeric model codes, 1 where one fits."""
        codes: dict[str, Point] = {
            f"code_{number}": sign
            for number, sign in enumerate(self.signs)
            if sign.unique and sign.one_of and self.protocol == "modbus"
        }
        return replace(self, points=tuple(codes), registers=codes, formulas={})

    def with_registers(self, **keys: object) -> "Profile":
        """Return a copy in which every register has the given attributes."""
        registers = {name: structs.replace(each, **keys) for name, each in self.registers.items()}
        return replace(self, registers=registers)

    @property
    def word_order(self) -> WordOrder | None:
        """Return the order of its multi-word values, or None if it has none."""
        return next((each.word_order for each in self.registers.values() if each.size > 1), None)


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """Load a shipped profile by its name, or a user's own by its path relative to `folder`."""
    if name in shipped_profiles() or (
        name.lower() in shipped_profiles() and not (folder / name).is_file()
    ):
        path = SHIPPED / f"{name.lower()}.toml"
    elif "/" in name or name.endswith(".toml") or (folder / name).is_file():
        path = folder / name
    else:
        raise ConfigError(f"unknown profile {name}", suggest(name, shipped_profiles()))
    table = read_toml(path, "name a shipped profile or your own profile's file")
    with prefix_errors(path):
        return parse_profile(path.stem, table)


def parse_profile(name: str, table: dict[str, Any]) -> Profile:
    return _profile(name, convert(table, _ProfileFile, ""))


def check_point_names(names: list[str]) -> None:
    if not 0 < len(names) <= MOST_POINTS:
        raise ConfigError(f"it has {len(names)} points", f"give 1 to {MOST_POINTS}")
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ConfigError(f"bad point name {name!r}", "use letters, digits, - and _")
        if names.count(name) > 1:
            raise ConfigError(f"{name} is both a point and a part", "rename one")


def _profile(name: str, file: _ProfileFile) -> Profile:
    if file.protocol != "mqtt" or file.points:
        check_point_names([*file.points, *file.parts])
    points = {key: _entry(file.protocol, v, f"points.{key}") for key, v in file.points.items()}
    parts = {key: _entry(file.protocol, v, f"parts.{key}") for key, v in file.parts.items()}
    _check_formulas(points, parts)
    registers = {key: each for key, each in (points | parts).items() if isinstance(each, Point)}
    modbus = convert(file.modbus, Modbus, "modbus")
    if file.protocol == "modbus" and not registers:
        raise ConfigError("it has no register", "give a point an address and a type")
    for key, point in registers.items():
        if point.end - point.start > modbus.max_words:
            raise ConfigError(f"{key} is longer than modbus.max_words", "correct one of them")
    return Profile(
        *(name, file.description, file.kind, file.protocol, file.enable, file.notes, modbus),
        points=tuple(points),
        registers=registers,
        formulas={key: v for key, v in (parts | points).items() if isinstance(v, Formula)},
        signs=tuple(convert(each, Signature, f"signs.{n}") for n, each in enumerate(file.signs, 1)),
        sample=file.sample,
        sample_values={key: each.sample.value for key, each in points.items() if each.sample},
        mqtt=convert(file.mqtt, Mqtt, "mqtt"),
        topics={key: v for key, v in (points | parts).items() if isinstance(v, TopicPoint)},
        sources=file.sources,
        caution=" ".join(file.caution.split()),
        no_power=" ".join(file.no_power.split()),
        coarse_power=file.coarse_power,
    )


_Entry = Point | Formula | _ProfileTopic | _ProtocolPoint


def _entry(protocol: Protocol, table: object, where: str) -> _Entry:
    keys = table if isinstance(table, dict) else {}
    if protocol in ("modbus", "mqtt") and "formula" in keys:
        return convert(table, Formula, where)
    if protocol == "mqtt" and keys.keys() - {"sample"} and "address" not in keys:
        return convert(table, _ProfileTopic, where)
    if protocol == "modbus" or where.startswith("parts."):
        return convert(table, Point, where)
    return convert(table, _ProtocolPoint, where)


def _check_formulas(points: dict[str, _Entry], parts: dict[str, _Entry]) -> None:
    """Refuse a formula that names anything but a register, a topic or an earlier formula."""
    entries = parts | points
    read = {key for key, each in entries.items() if isinstance(each, Point | TopicPoint)}
    known = set(read)
    for key, each in entries.items():
        if isinstance(each, Formula):
            used, text, allowed = "formula", each.formula, known
        elif isinstance(each, Point) and each.missing_if:
            used, text, allowed = "missing_if", each.missing_if, read
        else:
            continue
        for unknown in sorted(parse(text).names - allowed):
            where = f"{'points' if key in points else 'parts'}.{key}.{used}"
            cause = f"{where} names the unknown register {unknown}"
            raise ConfigError(cause, suggest(unknown, allowed))
        known.add(key)
