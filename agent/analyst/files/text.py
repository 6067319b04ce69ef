"""Delimited text as rows of cells, whatever its encoding, separator and line ends."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO

from agent.analyst.files.cells import is_number, is_time
from agent.analyst.files.hints import Progress
from agent.analyst.files.limits import LONGEST_LINE, MOST_COLUMNS, SAMPLE_ROWS
from agent.common.errors import UserError
from drivers.settings import find_encoding

EXAMPLE = "give a table with a header such as time,power_kw"
BLOCK_CHARACTERS = 1 << 18
TRIED_LINES = 100
SEPARATORS = ";\t|,"
# For columns that are lined up by spaces. The second keeps a date with its time of day.
SPACINGS = (r" {2,}", r"(?<!\d) +| +(?! |\d\d?:\d\d)", r" +")

Row = tuple[int, list[str]]  # with its line number


@dataclass(frozen=True)
class Rows:
    name: str  # of the file, for messages
    rows: Iterator[Row]
    count: int  # about
    separator: str
    notes: tuple[str, ...] = ()


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Times and numbers are ASCII, so mistaking the code page can spoil names only."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("as_windows", _as_windows)


def read_text(file: IO[bytes], name: str, count: Callable[[], int], progress: Progress) -> Rows:
    start = file.read(2 * LONGEST_LINE + 4096)
    encoding = find_encoding(start)
    text = start.decode(encoding, "as_windows")
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 100:
        raise UserError(f"{name} is binary, not text", "give a CSV file or an .xlsx workbook")
    list(_lines(io.StringIO(text, newline=None), name, lambda _: None))  # refuses a long line
    total = count()
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, "as_windows")
    return split_lines(_lines(stream, name, lambda done: progress(done / total)), name, total)


def split_lines(lines: Iterator[str], name: str, count: int) -> Rows:
    first = list(islice(lines, SAMPLE_ROWS))
    tried = [line for line in first if line.strip()][:TRIED_LINES]
    if any(line.count(each) >= MOST_COLUMNS for line in tried for each in SEPARATORS):
        raise _too_wide(name)
    separator = max((*SEPARATORS, *SPACINGS), key=lambda each: _fit(tried, each))
    return Rows(name, _split(chain(first, lines), separator, name), count, separator)


def _lines(stream: IO[str], name: str, progress: Callable[[int], None]) -> Iterator[str]:
    def blocks() -> Iterator[list[str]]:
        done, rest = 0, ""
        while block := stream.read(BLOCK_CHARACTERS):
            lines = (rest + block.replace("\ufeff", "")).split("\n")
            if max(map(len, lines)) > LONGEST_LINE:
                number = done + 1 + lines.index(max(lines, key=len))
                cause = f"{name} line {number} is over {LONGEST_LINE:,} characters long"
                raise UserError(cause, EXAMPLE)
            rest = lines.pop()
            done += len(lines)
            progress(done)
            yield lines
        yield [rest.rstrip("\x1a")]

    return chain.from_iterable(blocks())


def _fit(lines: list[str], separator: str) -> tuple[int, int]:
    """How many lines become a time and a number, and how many fall into as many cells."""
    rows: list[list[str]] = []
    with suppress(UserError):
        rows.extend(cells for _, cells in _split(lines, separator, ""))
    timed = [row for row in rows if len(row) > 1 and any(map(is_time, row[:40]))]
    timed = timed or [row for row in rows if len(row) > 1 and separator in SEPARATORS]
    data = [row for row in timed if any(map(is_number, row[:40]))]
    if separator in SEPARATORS:
        return len(timed) + len(data), TRIED_LINES
    return 2 * len(data), sum(len(row) == len(data[0]) for row in rows) - 1 if data else 0


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    if separator not in SEPARATORS:
        spacing, separator = re.compile(separator), "\t"
        lines = (spacing.sub("\t", line.strip()) for line in lines)
    reader, before = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if len(cells) > MOST_COLUMNS:
                raise _too_wide(name)
            line = reader.line_num
            if line > before + 1 and any(_holds_rows(cell, separator) for cell in cells):
                raise csv.Error
            before = line
            yield line, cells
    except csv.Error:
        cause = f"{name} line {before + 1}: a quotation mark is never closed"
        raise UserError(cause, "close or remove it") from None


def _too_wide(name: str) -> UserError:
    return UserError(f"{name} has over {MOST_COLUMNS:,} columns", "remove some")


def _holds_rows(cell: str, separator: str) -> bool:
    return separator in cell and bool(re.search(r"\d:\d\d|\d{9}|\d[-./]\d+[-./]\d", cell))
