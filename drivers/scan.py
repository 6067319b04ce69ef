"""Finds the devices at one host or serial port, and recognises which profile fits each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import cache

from drivers.device import Framing, Keys, Raw, SerialLink, TcpLink, Values
from drivers.errors import DeviceError
from drivers.meters.parsers import AnyParser
from drivers.meters.port import Line, MeterPort
from drivers.meters.telegram import LOCKED
from drivers.modbus.codec import better_order, decode, decode_values, is_usual, text_of
from drivers.modbus.connection import Connection, ConnectionBroken, NoReply
from drivers.modbus.sunspec import discover, timeout_at
from drivers.profile import (
    Parity,
    Profile,
    Signature,
    Table,
    WordOrder,
    load_profile,
    shipped_profiles,
)

Ask = Callable[[Table, int, int], list[int] | None]


@dataclass(frozen=True)
class Match:
    profile: Profile
    values: Values
    is_certain: bool  # the device names its model
    word_order: WordOrder | None = None  # set if it differs from the profile's
    alike: list[str] = field(default_factory=list)  # other profiles that fit equally well


def recognise(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    if sunspec := _match_sunspec(ask, profiles):
        return sunspec
    fixed = [profile for profile in profiles if profile.protocol == "modbus"]
    named = [p for p in fixed if any(sign.unique and _matches(ask, sign) for sign in p.signs)]
    ranked = [found for profile in named or fixed if (found := _rank(ask, profile, bool(named)))]
    if not ranked:
        return None
    rank, best = max(ranked, key=lambda found: found[0])
    alike = [match.profile.name for other, match in ranked if other == rank and match is not best]
    return replace(best, alike=alike)


def _match_sunspec(ask: Ask, profiles: Sequence[Profile]) -> Match | None:
    layout = discover(lambda address, count: ask("holding", address, count))
    if layout is None:
        return None
    general, *makers = (profile for profile in profiles if profile.protocol == "sunspec")
    profile = next((p for p in makers if layout.is_by(p.name.removeprefix("sunspec-"))), general)
    found: Values = {}
    for name, point in layout.registers.items():
        words = ask("holding", point.start, point.end - point.start)
        found[name] = decode(point, words) if words else None
    return Match(profile, layout.values(found) or {}, is_certain=True)


def _rank(ask: Ask, profile: Profile, is_named: bool) -> tuple[tuple[int, int], Match] | None:
    verdicts = [_matches(ask, sign) for sign in profile.signs]
    if False in verdicts and not is_named:
        return None
    raw = {}
    for name, point in profile.registers.items():
        words = ask(point.table, point.start, point.end - point.start)
        if words is None and profile.modbus.either_table:
            words = ask("holding", point.start, point.end - point.start)
        if words:
            raw[name] = Raw(point.table, point.start, words)
        elif not raw and not any(verdicts):
            return None
    order = (better_order(profile, raw) or (None,))[0]
    values = decode_values(profile.with_registers(word_order=order) if order else profile, raw)
    given = {name: value for name, value in values.items() if value}
    if not is_named:
        is_partial = 2 * len(raw) <= len(profile.registers)
        if is_partial or not given or not all(map(is_usual, given, given.values())):
            return None
    return (verdicts.count(True), len(given)), Match(profile, values, is_named, order)


def _matches(ask: Ask, sign: Signature) -> bool | None:
    """Return whether a signature matches. Zeros give None, as devices send them for any address."""
    count = (max(map(len, sign.text)) + 1) // 2 if sign.text else sign.size
    words = ask(sign.table, sign.address, count)
    if not words or not any(words):
        return None
    if sign.text:
        texts = (text_of(words, low_byte_first=order) for order in (False, True))
        return any(text.startswith(sign.text) for text in texts)
    value = decode(sign, words)
    return bool(value) if sign.one_of else value is not None


PORTS = (502, 1502)
FRAMINGS: tuple[Framing, ...] = ("tcp", "rtu")
LINES: tuple[tuple[int, Parity], ...] = (
    *((9600, "N"), (2400, "N"), (19200, "E"), (9600, "E")),
    *((19200, "N"), (38400, "N"), (115_200, "N"), (4800, "N")),
)
METER_LINES = (Line(9600), Line(115_200), Line(2400), Line(2400, "E"))
SERIAL_UNITS = (1, 2, 3, 247, *range(4, 33))
TCP_UNITS = (1, 255, 247, 126, 71, 3, 2, *range(4, 11), *range(200, 205), 240)
LIKELY_SERIAL, LIKELY_TCP = 4, 6  # how many of these are tried at every setting first
UNUSED_UNIT = 173
PROBES: tuple[tuple[Table, int], ...] = (("holding", 0), ("input", 0))
SERIAL_PAUSE_S = 0.06  # Eastron's meters need this pause between requests.
FIRST_LISTEN_S, METER_PERIOD_S = 2.5, 11.0
MOST_SILENCES = 100  # from one unit, before it is left unrecognised

Progress = Callable[[str], None]


@dataclass(frozen=True)
class ScanResult:
    link: TcpLink | SerialLink
    unit: int | None  # None for a utility meter
    match: Match | None  # None if it answers, but fits no profile
    note: tuple[str, str] | None = None


class Scanner:
    """Tries the units, ports and line settings that devices usually have."""

    def __init__(self, units: Sequence[int] | None, timeout_s: float, progress: Progress) -> None:
        self._units = units
        self._timeout_s = timeout_s
        self._progress = progress
        self._profiles = sorted(map(load_profile, shipped_profiles()), key=lambda p: p.name)

    def host(self, host: str, port: int | None) -> list[ScanResult]:
        results: list[ScanResult] = []
        faults = []
        ports = [port] if port else PORTS
        for each in ports:
            links = [TcpLink(host, each, framing) for framing in FRAMINGS]
            try:
                units = self._units or TCP_UNITS
                results += self._scan_first_answering(links, units[:LIKELY_TCP], units)
                results = results or self._scan_first_answering(links, units[LIKELY_TCP:], units)
            except DeviceError as fault:
                faults.append(fault)
        if len(faults) == len(ports):
            raise faults[0]
        return results

    def serial(self, path: str, keys: Keys | None) -> list[ScanResult]:
        """Return the devices on a serial port. The quickest tries come first."""
        links = [SerialLink(path, baud, parity, 1) for baud, parity in LINES]
        units = self._units or SERIAL_UNITS
        return (
            self._find_meter(links[0], keys, METER_LINES[0], FIRST_LISTEN_S)
            or self._scan_first_answering(links, units[:LIKELY_SERIAL], units)
            or self._find_meter(links[0], keys, Line(300, asks=True), 0)
            or self._find_meter(links[0], keys, METER_LINES[1], METER_PERIOD_S)
            or self._scan_first_answering(links, units[LIKELY_SERIAL:], units)
        )

    def _find_meter(
        self, link: SerialLink, keys: Keys | None, first: Line, wait_s: float
    ) -> list[ScanResult]:
        """Look for a utility meter. Other speeds are tried only if some bytes arrive at `first`."""
        with closing(MeterPort(link)) as port:
            for line in (first, *METER_LINES):
                doing = "asking" if line.asks else "listening"
                self._progress(f"{link}: {doing} for a utility meter at {line.baud} baud")
                parser = AnyParser(keys)
                telegrams = port.listen(line, parser, wait_s)
                found_at = SerialLink(link.path, line.baud, line.parity, 1)
                if telegrams:
                    last = telegrams[-1]
                    profile = load_profile("iec62056" if line.asks else last.protocol)
                    match = Match(profile, last.values, is_certain=True)
                    return [ScanResult(found_at, None, match, LOCKED if last.locked else None)]
                if fault := parser.fault:
                    match = Match(load_profile("dlms"), {}, is_certain=True)
                    return [ScanResult(found_at, None, match, (fault.cause, fault.remedy))]
                if not port.heard:
                    break
                wait_s = METER_PERIOD_S
        return []

    def _scan_first_answering(
        self, links: Sequence[TcpLink | SerialLink], tried: Sequence[int], units: Sequence[int]
    ) -> list[ScanResult]:
        """Return all the `units` found on the first link on which one of `tried` answers."""
        for link in links if tried else ():
            with closing(Connection(link)) as connection:
                present = cache(lambda unit, at=connection: self._is_present(at, unit))
                if any(map(present, tried)):
                    return list(self._identify_all(connection, filter(present, units)))
        return []

    def _identify_all(self, connection: Connection, units: Iterator[int]) -> Iterator[ScanResult]:
        link, seen = connection.link, []
        # Some devices answer to every unit: with the same data, or with a refusal.
        answers_all = isinstance(link, TcpLink) and self._is_present(connection, UNUSED_UNIT)
        catch_all = self._recognise(connection, UNUSED_UNIT) if answers_all else None
        for unit in units:
            match = self._recognise(connection, unit)
            if match and catch_all and match.profile is catch_all.profile:
                unit = unit if self._units else match.profile.modbus.unit
                if match.profile in seen:
                    continue
            if match or not answers_all:
                seen.append(match and match.profile)
                yield ScanResult(link, unit, match)
        if not seen:
            yield ScanResult(link, (self._units or TCP_UNITS)[0], None)

    def _is_present(self, connection: Connection, unit: int) -> bool:
        """Return whether the unit answers or refuses. Common units get a try in each table."""
        self._progress(f"{describe(connection.link)}: trying unit {unit}")
        for table, address in PROBES if unit in (1, 247, 255) else PROBES[:1]:
            with suppress(NoReply):
                self._read(connection, unit, table, address, 2)
                return True
        return False

    def _recognise(self, connection: Connection, unit: int) -> Match | None:
        self._progress(f"{describe(connection.link)}: recognising unit {unit}")
        silences = 0

        @cache
        def ask(table: Table, address: int, count: int) -> list[int] | None:
            nonlocal silences
            try:
                if silences < MOST_SILENCES:
                    return self._read(connection, unit, table, address, count)
            except NoReply:
                silences += 1
            return None

        return recognise(ask, self._profiles)

    def _read(
        self, connection: Connection, unit: int, table: Table, address: int, count: int
    ) -> list[int] | None:
        link, timeout_s, pause_s = connection.link, timeout_at(address, self._timeout_s), 0.0
        if isinstance(link, SerialLink):
            timeout_s += 11 * (13 + 2 * count) / link.baud  # the time to transmit the frames
        if isinstance(link, SerialLink) or link.framing == "rtu":
            pause_s = SERIAL_PAUSE_S
        try:
            return connection.read(unit, table, address, count, timeout_s, pause_s)
        except ConnectionBroken as fault:  # Some devices hang up on a wrong unit or framing.
            raise NoReply(fault.cause, fault.remedy) from None


def describe(link: TcpLink | SerialLink) -> str:
    if isinstance(link, SerialLink):
        return f"{link} at {link.baud} baud 8{link.parity}{link.stop_bits}"
    return f"{link} with RTU framing" if link.framing == "rtu" else str(link)
