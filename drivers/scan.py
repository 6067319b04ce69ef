"""Finds the devices at one host or serial port, by trying the usual units and settings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache

from drivers.device import Framing, Keys, SerialLink, TcpLink
from drivers.errors import DeviceError
from drivers.meters.parsers import AnyParser
from drivers.meters.port import Line, MeterPort
from drivers.meters.telegram import LOCKED
from drivers.modbus.connection import Connection, ConnectionBroken, NoReply
from drivers.modbus.sunspec import timeout_at
from drivers.modbus.tolerant import TolerantConnection
from drivers.profile import Parity, Profile, Table, load_profile, shipped_profiles
from drivers.recognition import Match, recognise

PORTS = (502, 1502)
FRAMINGS: tuple[Framing, ...] = ("tcp", "rtu")
LINES: tuple[tuple[int, Parity], ...] = (
    *((9600, "N"), (2400, "N"), (19200, "E"), (9600, "E")),
    *((19200, "N"), (38400, "N"), (115_200, "N"), (4800, "N")),
)
METER_LINES = (Line(9600), Line(115_200), Line(2400), Line(2400, "E"))
SERIAL_UNITS = (1, 2, 3, 247, *range(4, 33))
TCP_UNITS = (1, 255, 247, 126, 71, 3, 40, 2, *range(4, 11), *range(200, 205), 240)
LIKELY_SERIAL, LIKELY_TCP = 4, 7  # how many of these are tried at every setting first
# An LG Therma V that was once polled may halt when the polling stops, so no list has its unit.
LG_UNIT = 33
UNUSED_UNIT = 173
PROBES: tuple[tuple[Table, int], ...] = (("holding", 0), ("input", 0))
SERIAL_PAUSE_S = 0.06  # Eastron's meters need this pause between requests.
FIRST_LISTEN_S, METER_PERIOD_S = 2.5, 11.0
MOST_SILENCES = 100  # from one unit, before it is left unrecognised
MOST_RETRIES, SLOW_PAUSE_S, SLOW_TIMEOUT_S = 2, 0.1, 3.0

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
                results = results or self._find_slow(links[0], units[0])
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

    def _find_slow(self, link: TcpLink, unit: int) -> list[ScanResult]:
        """Look for the families that reply slowly, or not at all on a fresh connection."""
        slow = [each for each in self._profiles if each.modbus.timeout_s > 1]
        wait_s = max(each.modbus.connect_wait_s for each in slow)
        timeout_s = max(self._timeout_s, SLOW_TIMEOUT_S)
        self._progress(f"{link}: waiting for a slow device at unit {unit}")
        with closing(TolerantConnection(link, wait_s)) as connection:
            try:
                _read(connection, unit, *PROBES[0], 2, timeout_s, SLOW_PAUSE_S)
            except NoReply:
                return []
            ask = _Questioner(connection, unit, timeout_s, SLOW_PAUSE_S)
            match = recognise(ask, slow) or recognise(ask, self._profiles_for(unit))
            return [ScanResult(link, unit, match)]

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
            with closing(TolerantConnection(link)) as connection:
                present = cache(lambda unit, at=connection: self._is_present(at, unit))
                if any(map(present, tried)):
                    return list(self._identify_all(connection, filter(present, units)))
        return []

    def _identify_all(self, connection: Connection, units: Iterator[int]) -> Iterator[ScanResult]:
        link, seen = connection.link, []
        covered: set[int] = set()  # units that belong to a device already found
        # Some devices answer to every unit: with the same data, or with a refusal.
        answers_all = isinstance(link, TcpLink) and self._is_present(connection, UNUSED_UNIT)
        catch_all = self._recognise(connection, UNUSED_UNIT) if answers_all else None
        for unit in (unit for unit in units if unit not in covered):
            match = self._recognise(connection, unit)
            if match and catch_all and match.profile is catch_all.profile:
                unit = unit if self._units else match.profile.modbus.unit
                if match.profile in seen:
                    continue
            if match or not answers_all:
                seen.append(match and match.profile)
                covered |= match.profile.other_units if match else set()
                yield ScanResult(link, unit, match)
        if not seen:
            yield ScanResult(link, (self._units or TCP_UNITS)[0], None)

    def _is_present(self, connection: Connection, unit: int) -> bool:
        """Return whether the unit answers or refuses. Common units get a try in each table."""
        self._progress(f"{describe(connection.link)}: trying unit {unit}")
        for table, address in PROBES if unit in (1, 247, 255) else PROBES[:1]:
            with suppress(NoReply):
                _read(connection, unit, table, address, 2, self._timeout_s)
                return True
        return False

    def _recognise(self, connection: Connection, unit: int) -> Match | None:
        self._progress(f"{describe(connection.link)}: recognising unit {unit}")
        return recognise(_Questioner(connection, unit, self._timeout_s), self._profiles_for(unit))

    def _profiles_for(self, unit: int) -> list[Profile]:
        """Return the possible profiles. A family that spans several units has fixed numbers."""
        return [p for p in self._profiles if not p.other_units or p.modbus.unit == unit]


class _Questioner:
    """Asks one unit each question once. It slows down if the unit drops quick requests."""

    def __init__(
        self, connection: Connection, unit: int, timeout_s: float, pause_s: float = 0.0
    ) -> None:
        self._connection = connection
        self._unit = unit
        self._timeout_s = timeout_s
        self._pause_s = pause_s
        self._silences = 0
        self._answers: dict[tuple[int, Table, int, int], list[int] | None] = {}

    def __call__(
        self, table: Table, address: int, count: int, unit: int | None = None, /
    ) -> list[int] | None:
        question = (self._unit if unit is None else unit, table, address, count)
        if question not in self._answers:
            self._answers[question] = self._send(question)
        return self._answers[question]

    def _send(self, question: tuple[int, Table, int, int]) -> list[int] | None:
        if self._silences >= MOST_SILENCES:
            return None
        with suppress(NoReply):
            return _read(self._connection, *question, self._timeout_s, self._pause_s)
        self._silences += 1
        if self._silences <= MOST_RETRIES:
            with suppress(NoReply):
                words = _read(self._connection, *question, self._timeout_s, SLOW_PAUSE_S)
                self._pause_s = SLOW_PAUSE_S
                return words
        return None


def _read(
    connection: Connection,
    unit: int,
    table: Table,
    address: int,
    count: int,
    timeout_s: float,
    pause_s: float = 0.0,
) -> list[int] | None:
    link, timeout_s = connection.link, timeout_at(address, timeout_s)
    if isinstance(link, SerialLink):
        timeout_s += 11 * (13 + 2 * count) / link.baud  # the time to transmit the frames
    if isinstance(link, SerialLink) or link.framing == "rtu":
        pause_s = max(pause_s, SERIAL_PAUSE_S)
    try:
        return connection.read(unit, table, address, count, timeout_s, pause_s)
    except ConnectionBroken as fault:  # Some devices hang up on a wrong unit or framing.
        raise NoReply(fault.cause, fault.remedy) from None


def describe(link: TcpLink | SerialLink) -> str:
    if isinstance(link, SerialLink):
        return f"{link} at {link.baud} baud 8{link.parity}{link.stop_bits}"
    return f"{link} with RTU framing" if link.framing == "rtu" else str(link)
