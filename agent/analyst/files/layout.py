"""Which column is what, judged by the header and a sample of the rows."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

from agent.analyst.files import words
from agent.analyst.files.cells import counted_time, cut, is_number, read_clock, read_number
from agent.analyst.files.head import Head
from agent.analyst.files.reshape import padded
from agent.analyst.files.text import EXAMPLE, Row
from agent.common.errors import UserError

JUDGED_ROWS = 60


@dataclass(frozen=True)
class Point:
    """Where a row gives a point in time: in one cell, or as a date and a time of day."""

    name: str
    date: int
    clock: int | None = None
    zone: int | None = None  # a column of offsets
    counted: tuple[float, float] | None = None  # as from `counted_time`
    offset_s: float = math.nan  # if the header gives it

    @property
    def side(self) -> str:
        starts, ends = words.START(self.name), words.END(self.name)
        return "start" if starts and not ends else "end" if ends and not starts else ""


@dataclass(frozen=True)
class Layout:
    names: list[str]  # none is empty, and no two are alike
    time: Point
    end: Point | None
    values: list[int]
    labels: list[int]  # columns of text
    notes: list[str]


def find_layout(file: str, head: Head, sample: list[Row], wanted: str | None) -> Layout:
    width = max(len(head.names), *(len(cells) for _, cells in sample))
    given = padded(head.names, width)
    # From both ends, so that a column which starts empty is judged by its values.
    judged = sample if len(sample) <= JUDGED_ROWS else sample[: JUDGED_ROWS - 20] + sample[-20:]
    rows = [padded([cell.strip() for cell in cells], width) for _, cells in judged]
    columns = list(zip(*rows, strict=True))
    kinds = {at: _kind(given[at], columns[at]) for at in range(width)}
    names, notes = _distinct(given), []
    blocks = _blocks(given, kinds)
    if len(blocks) > 1:
        block = _finest(file, blocks, names, kinds, wanted)
        kinds = {at: kinds[at] for at in block}
        notes.append(f"of the tables side by side, that from {names[block[0]]} on is read")
    points = _points(head, given, kinds, columns)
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
    filled = [cell for cell in cells if is_number(cell) or read_number(cell) is None]

    def mostly(found: Callable[[str], object]) -> bool:
        return sum(map(bool, map(found, filled))) > len(filled) / 2

    has_unit = bool(words.unit_in(name))
    if words.is_series(name) and mostly(is_number) and not words.TIME(name.partition(".")[2]):
        return "number"
    if not has_unit and not words.IDENTITY(name) and mostly(cut):
        clocks = [read_clock(parts[1]) for parts in map(cut, filled) if parts]
        return "stamp" if any(clock and clock[0] for clock in clocks) else "date"
    if words.ZONE(name) and mostly(lambda cell: read_clock(f"00:00 {cell}")):
        return "zone"
    is_compact = words.TIME(name) and mostly(lambda cell: re.fullmatch(r"[0-2]\d[0-5]\d", cell))
    if mostly(read_clock) or (is_compact and not has_unit):
        return "clock"
    if not has_unit and (words.IDENTITY(name) or words.REGISTER(name) or words.UNIT(name)):
        varies = len(set(filled)) > 0.8 * len(filled) > 2 or any(
            re.fullmatch(r"-?\d+[.,]\d+", c) for c in filled
        )
        return "number" if mostly(is_number) and (words.VALUE(name) or varies) else "text"
    if not has_unit and len(set(filled)) == 1 < len(filled) and _is_long_number(filled[0]):
        return "text"  # a meter's number, under a header in another language
    if words.HOUR(name) and mostly(lambda cell: cell.isdecimal() and int(cell[:9]) <= 25):
        return "hour"
    if not has_unit and mostly(counted_time):
        return "counted"
    return (
        "number"
        if has_unit or not filled or sum(map(is_number, filled)) >= len(filled) / 2
        else "text"
    )


def _is_long_number(cell: str) -> bool:
    return cell.isdecimal() and len(cell) >= 10


def _points(
    head: Head, names: list[str], kinds: dict[int, str], columns: list[tuple[str, ...]]
) -> list[Point]:
    def of(*wanted: str) -> list[int]:
        return [at for at, kind in kinds.items() if kind in wanted]

    def point(date: int, clock: int | None = None) -> Point:
        places = [date] if clock is None else [date, clock]
        name = " ".join(dict.fromkeys(names[at] for at in places))
        if clock is not None and Point(names[clock], clock).side:
            name = names[clock]
        said = " ".join([names[date], name, *(padded(head.units, at + 1)[at] for at in places)])
        offset_s = _stated_offset(said, head.titles)
        return Point(name, date, clock, next(iter(of("zone")), None), None, offset_s)

    points = [point(at) for at in of("stamp")]
    dates = of("date") or of("stamp")
    for clock in (of("clock") or of("hour") * (not points)) if dates else ():
        side = Point(names[clock], clock).side
        alike = [at for at in dates if side and Point(names[at], at).side == side]
        before = [at for at in dates if at < clock]
        if of("date") or side == "end":
            points.append(point((alike or before[-1:] or dates)[0], clock))
    counted = of("counted")
    counted = [at for at in counted if words.TIME(names[at])] or counted[:1] * (not dates)
    for at in counted if not points else ():
        scale = next(filter(None, map(counted_time, columns[at])))
        if scale[1] == 0:
            points.append(Point(names[at], at, counted=scale, offset_s=0))
            continue
        is_whole = all(cell.isdecimal() for cell in columns[at] if counted_time(cell))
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
    points: list[Point], columns: list[tuple[str, ...]]
) -> tuple[Point, Point | None]:
    def cells(point: Point) -> list[tuple[str, str]]:
        clocks = columns[point.date if point.clock is None else point.clock]
        return list(zip(columns[point.date], clocks, strict=True))

    def is_placed(point: Point) -> bool:
        clock = read_clock((cut(cells(point)[0][1]) or cells(point)[0])[1])
        return not math.isnan(point.offset_s) or (clock is not None and not math.isnan(clock[1]))

    # Columns that hardly change are the export's period, or when it was made.
    most = max(len(set(cells(each))) for each in points)
    points = [each for each in points if len(set(cells(each))) > most / 2]
    points.sort(key=lambda each: (not is_placed(each), each.side != "start"))
    ends = [each for each in points if each.side == "end"]
    others = [each for each in points if each.side != "end"]
    if not others:
        return ends[0], None
    start = others[0]
    for each in others[1:]:
        follows = sum(a[1] == b[1] for a, b in zip(cells(each), cells(start)[1:], strict=False))
        if follows > most / 2 and is_placed(each) == is_placed(start):
            ends.append(each)
    return start, next((e for e in ends if is_placed(e) == is_placed(start) or e.clock), None)


def _distinct(names: list[str]) -> list[str]:
    found: dict[str, None] = {}
    for at, name in enumerate(names, 1):
        name = " ".join(name.split()) or f"column {at}"
        found[f"{name} (column {at})" if name in found else name] = None
    return list(found)


def _blocks(names: list[str], kinds: dict[int, str]) -> list[range]:
    """Tables that stand side by side repeat the name of their time."""
    timed = [at for at, kind in kinds.items() if kind in ("stamp", "date") and names[at]]
    starts = [at for at in timed if names[at] == names[timed[0]]]
    blocks = [range(*ends) for ends in pairwise([*starts, len(names)])]
    return [block for block in blocks if any(kinds[at] == "number" for at in block)]


def _finest(
    file: str,
    blocks: list[range],
    names: list[str],
    kinds: dict[int, str],
    wanted: str | None,
) -> range:
    named = [block for block in blocks if wanted in names[block.start : block.stop]]
    fine = [
        block
        for block in blocks
        if any(kinds[at] == "clock" for at in block) or kinds[block[0]] == "stamp"
    ]
    if len(named or fine) != 1:
        choices = ", ".join(names[at] for each in blocks for at in each if kinds[at] == "number")
        raise UserError(f"{file} has tables side by side", f"choose with --column: {choices}")
    return (named or fine)[0]
