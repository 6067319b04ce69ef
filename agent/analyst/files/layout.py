"""Finds a table's header, and tells from a sample of its rows what each column holds."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise

from agent.analyst.files import words
from agent.analyst.files.cells import (
    is_date,
    is_number,
    is_time,
    numeric_time_scale,
    read_clock,
    read_number,
    split_span,
    split_stamp,
    strip_cell,
)
from agent.analyst.files.source import EXAMPLE, SAMPLE_ROWS, Row, Rows
from agent.common.errors import UserError

SEARCHED_COLUMNS = 64
LONGEST_PREAMBLE_RUN = 3  # Titles may hold this many dated rows, such as the export's period.
FEWEST_SLOTS = 4
NUMBERED_SLOTS = (24, 48, 96, 144, 288)
_SLOT = re.compile(r"\d\d?[:h]\d\d.*\d|\d\d?[:h]\d\d(?: ?[ap]m)?|\d\d? ?[ap]m", re.IGNORECASE)
JUDGED_ROWS = 60


@dataclass(frozen=True)
class Head:
    titles: list[list[str]]
    names: list[str]  # empty if there is no header
    units: list[str]
    first: int  # the place of the first row of data in the sample


def find_head(file: str, sample: list[Row]) -> Head:
    rows = [[strip_cell(cell) for cell in cells] for _, cells in sample]
    if not rows:
        raise UserError(f"{file} is empty", EXAMPLE)
    column, is_timed = _time_column(rows)
    timed = [len(row) > column and is_timed(row[column]) for row in rows]
    if not any(timed):
        raise _no_times(file, sample)
    first = _first_data(rows, timed, column)
    above = rows[:first]
    # A row with a damaged time counts as data, so that it is refused and not skipped.
    while above and _is_damaged(above[-1], rows[first:], column):
        above.pop()
    first = len(above)
    if not above or not any(above[-1][1:]):
        return Head(above, [], [], first)
    if len(above) > 1 and _is_units(above[-1], above[-2], column):
        return Head(above[:-2], above[-2], above[-1], first)
    return Head(above[:-1], [above[-1][0].lstrip("# "), *above[-1][1:]], [], first)


def _time_column(rows: list[list[str]]) -> tuple[int, Callable[[str], bool]]:
    """Return the column of times and a test for its cells. Dates win, as ids resemble Unix time."""

    def is_counted(cell: str) -> bool:
        return len(cell) > 4 and numeric_time_scale(cell) is not None

    cells = [(at, cell) for row in rows for at, cell in enumerate(row[:SEARCHED_COLUMNS])]
    dated = Counter(at for at, cell in cells if is_date(cell))
    column = max(sorted(dated), key=dated.__getitem__, default=0)
    if 2 * dated[column] < len(rows):
        named = {at for at, cell in cells if words.TIME(cell)}
        likely = (each for each in set(cells) if each[0] in named or len(each[1]) > 8)
        counted = Counter(at for at, cell in likely if is_counted(cell))
        if max(counted.values(), default=0) > 2 * dated[column]:
            return max(sorted(counted), key=lambda at: (at in named, counted[at])), is_counted
    return column, is_date


def _first_data(rows: list[list[str]], timed: list[bool], column: int) -> int:
    """Return the first row of data. A few dated rows above a header count as titles."""
    start = timed.index(True)
    while True:
        end = [*timed[start:], False].index(False) + start
        if end - start > LONGEST_PREAMBLE_RUN or True not in timed[end:]:
            return start
        later = timed.index(True, end)
        header = rows[later - 1]
        is_header = (
            header not in rows[:start]
            and not any(map(is_time, header))
            and bool("".join(header[column : column + 1]))
            and not _is_damaged(header, rows[later:], column)
            and sum(map(bool, header)) > 1
        )
        if not is_header or sum(timed[later:]) < end - start:
            return start
        start = later


def _is_damaged(row: list[str], data: list[list[str]], column: int) -> bool:
    """Return whether a row without a valid time is data: it has numbers where the data has."""
    places = {at for below in data[:20] for at, cell in enumerate(below) if is_number(cell)}
    both = [cell for at, cell in enumerate(row) if at in places and cell]
    time = "".join(row[column : column + 1])
    if not both:
        return bool(re.match(r"\d+[-./]\d+[-./]\d+.\d+:\d\d", time)) and len(row) > 1
    return all(map(is_number, both)) and not (words.TIME(time) and len(both) > 3)


def _is_units(row: list[str], above: list[str], column: int) -> bool:
    time, name = ("".join(each[column : column + 1]) for each in (row, above))
    rest = [cell for at, cell in enumerate(row) if at != column and not read_clock(cell)]
    is_bracketed = any(rest) and all(re.fullmatch(r"|[(\[].*[)\]]", cell) for cell in rest)
    is_short = all(len(cell) <= 8 for cell in rest) and not words.TIME(time)
    return words.TIME(name) and sum(map(bool, above)) > 1 and (is_bracketed or is_short)


def _no_times(file: str, sample: list[Row]) -> UserError:
    if "".join(sample[0][1]).lstrip().startswith(("{", "[{", "<")):
        return UserError(f"{file} is JSON, XML or a web page", "export the data as CSV or .xlsx")
    for line, cells in sample:
        stamps = [cell for cell in cells if re.search(r"\d[-./:]\d+[-./:]\d|\d:\d\d", cell)]
        if stamps and len(cells) > 1:
            return unreadable_time(file, line, stamps[0])
    if any(is_number(cell) for _, cells in sample[1:] for cell in cells):
        return UserError(f"{file} has no column of dates and times", EXAMPLE)
    if len(sample[-1][1]) > 1 and len(sample) < 20:
        return UserError(
            f"{file} has no rows of data below its header", "export a period with data"
        )
    return UserError(f"{file} holds no table of times and values", EXAMPLE)


def unreadable_time(file: str, line: int, cell: str) -> UserError:
    what = f"{cell.strip()[:40]!r} is not a date and time" if cell.strip() else "it has no time"
    remedy = "write it as 2026-01-31 07:00, in the years 1980 to 2199, or remove the row"
    return UserError(f"{file} line {line}: {what}", remedy)


def pad(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def unpivot_intervals(file: str, head: Head, rows: Iterable[Row]) -> tuple[Head, Iterable[Row]]:
    """Turn a row for each day, with a column for each interval, into a row for each interval."""
    slots = _timed_slots(head.names) or _numbered_slots(file, head.names)
    if not slots:
        return head, rows
    names, first = head.names, min(slots)
    # What follows the intervals is the day's total or quality, and its unit may be theirs.
    rest = [at for at in range(len(names)) if at not in slots]
    kept = [at for at in rest if not (words.TOTAL(names[at]) or words.unit_in(names[at]))]
    said = " ".join([names[first], *head.units[first : first + 1]])
    unit = words.unit_in(said) or words.unit_in(" ".join(filter(words.TOTAL, names)))
    side = "end" if words.END(said) else "of day"
    name = f"value {words.direction(said)} {unit}"
    header = [*(names[at] for at in kept), f"time {side}", " ".join(name.split())]

    def long() -> Iterator[Row]:
        for line, cells in rows:
            cells = pad(cells, len(names))
            start = [cells[at] for at in kept]
            if cells[: len(names)] != names:
                yield from ((line, [*start, slot, cells[at]]) for at, slot in slots.items())

    return replace(head, names=header, units=[]), long()


def _timed_slots(names: list[str]) -> dict[int, str]:
    found = {at: _SLOT.search(name) for at, name in enumerate(names)}
    slots = {at: each[0] for at, each in found.items() if each}
    slots = {at: slot for at, slot in slots.items() if split_span(slot) or read_clock(slot)}
    if len(slots) < FEWEST_SLOTS:
        return {}
    last = max(slots)
    if not split_span(slots[last]) and (read_clock(slots[last]) or [1])[0] == 0:
        slots[last] = "24:00"
    return slots


def _numbered_slots(file: str, names: list[str]) -> dict[int, str]:
    found = {at: re.fullmatch(r"\D{0,12}(\d{1,3})\D{0,8}", name) for at, name in enumerate(names)}
    numbers = {at: int(each[1]) for at, each in found.items() if each}
    count = len(numbers)
    if count < 24 or any(b != a + 1 for a, b in pairwise(numbers.values())):
        return {}
    if min(numbers.values()) > 1 or count not in (*NUMBERED_SLOTS, 25, 50, 100):
        return {}
    if count not in NUMBERED_SLOTS:
        cause = f"{file} numbers {count} intervals a day, so their times are not known"
        raise UserError(cause, "put each one's time of day into the header")
    edges = ["{:02}:{:02}".format(*divmod(n * 1440 // count, 60)) for n in range(count + 1)]
    return dict(zip(numbers, map(" - ".join, pairwise(edges)), strict=True))


def span_column(sample: list[Row]) -> int | None:
    """Return the column of spans such as 00:00-00:15. A constant second part is a UTC offset."""
    for at in range(min(len(sample[0][1]), SEARCHED_COLUMNS)):
        cells = [row[at] for _, row in sample[:20] if len(row) > at]
        spans = [span for cell in cells if (span := split_span(cell))]
        is_offset = split_stamp(cells[0]) and len({end for _, end in spans}) < min(3, len(spans))
        if len(spans) > len(cells) / 2 and not is_offset:
            return at
    return None


def split_span_column(head: Head, rows: Iterable[Row], at: int) -> tuple[Head, Iterable[Row]]:
    def widened(cells: list[str], *parts: str) -> list[str]:
        return [*pad(cells, at)[:at], *parts, *cells[at + 1 :]]

    def cut_rows() -> Iterator[Row]:
        known: dict[str, tuple[str, str]] = {}
        for line, cells in rows:
            cell = pad(cells, at + 1)[at]
            if cell not in known:
                known = known if len(known) < 2000 else {}
                known[cell] = split_span(cell) or (cell, "")
            if cells != head.names:
                yield line, widened(cells, *known[cell])

    name = words.END.remove(words.START.remove(pad(head.names, at + 1)[at]))
    zone = "".join(re.findall(r"(?i)(?:utc|gmt)[-+\d:]*", pad(head.names, at + 1)[at]))
    names = widened(head.names, f"start {zone or name}", f"end {zone or name}")
    return replace(head, names=names, units=widened(head.units, "", "")), cut_rows()


@dataclass(frozen=True)
class TimeColumns:
    """Says where a row gives a time: in one cell, or as a date and a time of day."""

    name: str
    date: int
    clock: int | None = None
    zone: int | None = None  # a column of offsets
    counted: tuple[float, float] | None = None  # the result of `numeric_time_scale`
    offset_s: float = math.nan  # the UTC offset, if the header gives it

    @property
    def side(self) -> str:
        starts, ends = words.START(self.name), words.END(self.name)
        return "start" if starts and not ends else "end" if ends and not starts else ""


@dataclass(frozen=True)
class Layout:
    names: list[str]  # unique, and never empty
    time: TimeColumns
    end: TimeColumns | None
    values: list[int]
    labels: list[int]  # columns of text
    notes: list[str]


def find_layout(file: str, head: Head, sample: list[Row], wanted: str | None) -> Layout:
    width = max(len(head.names), *(len(cells) for _, cells in sample))
    given = pad(head.names, width)
    # Rows come from both ends, so that a column which starts empty is judged by its values.
    judged = sample if len(sample) <= JUDGED_ROWS else sample[: JUDGED_ROWS - 20] + sample[-20:]
    rows = [pad([cell.strip() for cell in cells], width) for _, cells in judged]
    columns = list(zip(*rows, strict=True))
    kinds = {at: _kind(given[at], columns[at]) for at in range(width)}
    names, notes = _distinct(given), []
    blocks = _blocks(given, kinds)
    if len(blocks) > 1:
        block = _choose_block(file, blocks, names, kinds, wanted)
        kinds = {at: kinds[at] for at in block}
        notes.append(f"of the tables side by side, that from {names[block[0]]} on is read")
    points = _find_times(head, given, kinds, columns)
    if not points:
        raise UserError(f"{file} has no column of dates and times", EXAMPLE)
    time, end = _start_and_end(points, columns)
    used = {at for each in points for at in (each.date, each.clock, each.zone)}
    free = {at: kind for at, kind in kinds.items() if at not in used}
    values = [at for at, kind in free.items() if kind in ("number", "counted", "hour")]
    values = [at for at in values if given[at] or any(columns[at])]
    if not values:
        raise UserError(f"{file} has times, but no column of numbers", EXAMPLE)
    return Layout(names, time, end, values, [at for at in free if free[at] == "text"], notes)


def _kind(name: str, cells: tuple[str, ...]) -> str:
    """Return what a column holds: number, stamp, date, clock, hour, zone, counted or text."""
    filled = [cell for cell in cells if is_number(cell) or read_number(cell) is None]

    def mostly(found: Callable[[str], object]) -> bool:
        return sum(map(bool, map(found, filled))) > len(filled) / 2

    has_unit = bool(words.unit_in(name))
    if words.is_series(name) and mostly(is_number) and not words.TIME(name.partition(".")[2]):
        return "number"
    if not has_unit and not words.IDENTITY(name) and mostly(split_stamp):
        clocks = [read_clock(parts[1]) for parts in map(split_stamp, filled) if parts]
        return "stamp" if any(clock and clock[0] for clock in clocks) else "date"
    if words.ZONE(name) and mostly(lambda cell: read_clock(f"00:00 {cell}")):
        return "zone"
    is_compact = words.TIME(name) and mostly(lambda cell: re.fullmatch(r"[0-2]\d[0-5]\d", cell))
    if mostly(read_clock) or (is_compact and not has_unit):
        return "clock"
    if not has_unit and (words.IDENTITY(name) or words.REGISTER(name) or words.UNIT(name)):
        varies = len(set(filled)) > 0.8 * len(filled) > 2
        varies |= any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in filled)
        return "number" if mostly(is_number) and (words.VALUE(name) or varies) else "text"
    if not has_unit and len(set(filled)) == 1 < len(filled) and re.fullmatch(r"\d{10,}", filled[0]):
        return "text"  # a meter's number, under a header in another language
    if words.HOUR(name) and mostly(lambda cell: cell.isdecimal() and int(cell[:9]) <= 25):
        return "hour"
    if not has_unit and mostly(numeric_time_scale):
        return "counted"
    is_numeric = has_unit or not filled or sum(map(is_number, filled)) >= len(filled) / 2
    return "number" if is_numeric else "text"


def _find_times(
    head: Head, names: list[str], kinds: dict[int, str], columns: list[tuple[str, ...]]
) -> list[TimeColumns]:
    def of(*wanted: str) -> list[int]:
        return [at for at, kind in kinds.items() if kind in wanted]

    def point(date: int, clock: int | None = None) -> TimeColumns:
        places = [date] if clock is None else [date, clock]
        name = " ".join(dict.fromkeys(names[at] for at in places))
        if clock is not None and TimeColumns(names[clock], clock).side:
            name = names[clock]
        said = " ".join([names[date], name, *(pad(head.units, at + 1)[at] for at in places)])
        offset_s = _stated_offset(said, head.titles)
        return TimeColumns(name, date, clock, next(iter(of("zone")), None), None, offset_s)

    points = [point(at) for at in of("stamp")]
    dates = of("date") or of("stamp")
    for clock in (of("clock") or of("hour") * (not points)) if dates else ():
        side = TimeColumns(names[clock], clock).side
        alike = [at for at in dates if side and TimeColumns(names[at], at).side == side]
        before = [at for at in dates if at < clock]
        if of("date") or side == "end":
            points.append(point((alike or before[-1:] or dates)[0], clock))
    counted = of("counted")
    counted = [at for at in counted if words.TIME(names[at])] or counted[:1] * (not dates)
    for at in counted if not points else ():
        scale = next(filter(None, map(numeric_time_scale, columns[at])))
        if scale[1] == 0:
            points.append(TimeColumns(names[at], at, counted=scale, offset_s=0))
            continue
        is_whole = all(cell.isdecimal() for cell in columns[at] if numeric_time_scale(cell))
        clocks = [each for each in of("clock") if each > at] or of("clock")
        points.append(replace(point(at, clocks[0] if clocks and is_whole else None), counted=scale))
    return points or [point(at) for at in dates]


def _stated_offset(header: str, titles: list[list[str]]) -> float:
    lines = [" ".join(row) for row in titles]
    for text in (header, *filter(words.ZONE, lines)):
        found = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]|/| ?[-+]\d+/) ?([-+][\d:]+)?", text)
        if found and (clock := read_clock(f"00:00{found[1] or 'z'}")):
            return clock[1]
    return math.nan


def _start_and_end(
    points: list[TimeColumns], columns: list[tuple[str, ...]]
) -> tuple[TimeColumns, TimeColumns | None]:
    def cells(point: TimeColumns) -> list[tuple[str, str]]:
        clocks = columns[point.date if point.clock is None else point.clock]
        return list(zip(columns[point.date], clocks, strict=True))

    def has_offset(point: TimeColumns) -> bool:
        clock = read_clock((split_stamp(cells(point)[0][1]) or cells(point)[0])[1])
        return not math.isnan(point.offset_s) or (clock is not None and not math.isnan(clock[1]))

    # Columns that hardly change are the export's period, or when it was made.
    most = max(len(set(cells(each))) for each in points)
    points = [each for each in points if len(set(cells(each))) > most / 2]
    points.sort(key=lambda each: (not has_offset(each), each.side != "start"))
    ends = [each for each in points if each.side == "end"]
    others = [each for each in points if each.side != "end"]
    if not others:
        return ends[0], None
    start = others[0]
    for each in others[1:]:
        follows = sum(a[1] == b[1] for a, b in zip(cells(each), cells(start)[1:], strict=False))
        if follows > most / 2 and has_offset(each) == has_offset(start):
            ends.append(each)
    return start, next((e for e in ends if has_offset(e) == has_offset(start) or e.clock), None)


def _distinct(names: list[str]) -> list[str]:
    found: dict[str, None] = {}
    for at, name in enumerate(names, 1):
        name = " ".join(name.split()) or f"column {at}"
        found[f"{name} (column {at})" if name in found else name] = None
    return list(found)


def _blocks(names: list[str], kinds: dict[int, str]) -> list[range]:
    """Return the columns of each table. Tables side by side repeat their time column's name."""
    timed = [at for at, kind in kinds.items() if kind in ("stamp", "date") and names[at]]
    starts = [at for at in timed if names[at] == names[timed[0]]]
    blocks = [range(*ends) for ends in pairwise([*starts, len(names)])]
    return [block for block in blocks if any(kinds[at] == "number" for at in block)]


def _choose_block(
    file: str, blocks: list[range], names: list[str], kinds: dict[int, str], wanted: str | None
) -> range:
    named = [block for block in blocks if wanted in names[block.start : block.stop]]
    fine = [each for each in blocks if kinds[each[0]] == "stamp" or "clock" in map(kinds.get, each)]
    if len(named or fine) != 1:
        choices = ", ".join(names[at] for each in blocks for at in each if kinds[at] == "number")
        raise UserError(f"{file} has tables side by side", f"choose with --column: {choices}")
    return (named or fine)[0]


def find_structure(source: Rows, wanted: Sequence[str]) -> tuple[Head, Layout, Iterable[Row]]:
    """Return the header, what each column holds, and the data with one interval in each row."""

    def sampled(rows: Iterable[Row]) -> tuple[list[Row], Iterable[Row]]:
        rows = iter(rows)
        sample = list(islice((row for row in rows if "".join(row[1]).strip()), SAMPLE_ROWS))
        return sample, chain(sample, rows)

    sample, rows = sampled(source.rows)
    head = find_head(source.name, sample)
    head, rows = unpivot_intervals(source.name, head, islice(rows, head.first, None))
    sample, rows = sampled(rows)
    if (at := span_column(sample)) is not None:
        head, rows = split_span_column(head, rows, at)
        sample, rows = sampled(rows)
    return head, find_layout(source.name, head, sample, next(iter(wanted), None)), rows
