"""Where a table begins: the titles above it, its header, and a row of units below that."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from agent.analyst.files import words
from agent.analyst.files.cells import bare, counted_time, is_date, is_number, is_time, read_clock
from agent.analyst.files.text import EXAMPLE, Row
from agent.common.errors import UserError

SEARCHED_COLUMNS = 64
LONGEST_PREAMBLE_RUN = 3  # of rows that hold a date, such as the period's start and end


@dataclass(frozen=True)
class Head:
    titles: list[list[str]]
    names: list[str]  # empty if there is no header
    units: list[str]
    first: int  # the place of the first row of data in the sample


def find_head(file: str, sample: list[Row]) -> Head:
    rows = [[bare(cell) for cell in cells] for _, cells in sample]
    if not rows:
        raise UserError(f"{file} is empty", EXAMPLE)
    column, is_timed = _time_column(rows)
    timed = [len(row) > column and is_timed(row[column]) for row in rows]
    if not any(timed):
        raise _no_times(file, sample)
    first = _first_data(rows, timed, column)
    above = rows[:first]
    # A row with a damaged time is data all the same, and is refused as such.
    while above and _is_damaged(above[-1], rows[first:], column):
        above.pop()
    first = len(above)
    if not above or not any(above[-1][1:]):
        return Head(above, [], [], first)
    if len(above) > 1 and _is_units(above[-1], above[-2], column):
        return Head(above[:-2], above[-2], above[-1], first)
    return Head(above[:-1], [above[-1][0].lstrip("# "), *above[-1][1:]], [], first)


def _time_column(rows: list[list[str]]) -> tuple[int, Callable[[str], bool]]:
    """Written dates come before counted ones, which an account's number may resemble."""

    def is_counted(cell: str) -> bool:
        return len(cell) > 4 and counted_time(cell) is not None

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
    """A few dated rows are titles if a header follows them, with more dated rows below it."""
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
    """Whether it has numbers where the data has, and is no header of numbered columns."""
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
            return unreadable(file, line, stamps[0])
    if any(is_number(cell) for _, cells in sample[1:] for cell in cells):
        return UserError(f"{file} has no column of dates and times", EXAMPLE)
    if len(sample[-1][1]) > 1 and len(sample) < 20:
        return UserError(
            f"{file} has no rows of data below its header", "export a period with data"
        )
    return UserError(f"{file} holds no table of times and values", EXAMPLE)


def unreadable(file: str, line: int, cell: str) -> UserError:
    what = f"{cell.strip()[:40]!r} is not a date and time" if cell.strip() else "it has no time"
    remedy = "write it as 2026-01-31 07:00, in the years 1980 to 2199, or remove the row"
    return UserError(f"{file} line {line}: {what}", remedy)
