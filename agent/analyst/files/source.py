"""Opens text, gzip or .xlsx from a file or standard input, as numbered rows of cells."""

import codecs
import csv
import gzip
import io
import re
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, cast

from agent.analyst.files.cells import is_number, is_time
from agent.common.errors import UserError
from drivers.settings import find_encoding

EXAMPLE = "give a table with a header such as time,power_kw"
LARGEST_BYTES = 1 << 30  # unpacked
LARGEST_WORKBOOK_BYTES = 1 << 28
MOST_LINES = 12_000_000
LONGEST_LINE = 64 * 1024
MOST_COLUMNS = 2000
SAMPLE_ROWS = 400  # The layout is judged from this many rows.
BLOCK_CHARACTERS = 1 << 18
TRIED_LINES = 100
SEPARATORS = ";\t|,"
# These split columns that are lined up by spaces. The second keeps a date with its time of day.
SPACINGS = (r" {2,}", r"(?<!\d) +| +(?! |\d\d?:\d\d)", r" +")

Row = tuple[int, list[str]]  # with its line number
# A reader calls this with the share of the work that is done.
Progress = Callable[[float], None]
BLOCK_BYTES = 1 << 20
GZIP, ZIP = b"\x1f\x8b", b"PK\3\4"
REFUSED = {
    b"\xd0\xcf\x11\xe0": ("an old or locked Excel workbook", "save it as .xlsx or CSV"),
    b"%PDF": ("a PDF document", "export the data as CSV or .xlsx"),
}
EXCEL_EPOCH = datetime.fromisoformat("1899-12-31")


@dataclass(frozen=True)
class Rows:
    name: str  # of the file, for messages
    rows: Iterator[Row]
    count: int  # an estimate of the number of rows
    separator: str
    notes: tuple[str, ...] = ()


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Decode stray bytes as Windows-1252. A wrong guess spoils only names, as data is ASCII."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("as_windows", _as_windows)


def read_text(file: IO[bytes], name: str, progress: Progress) -> Rows:
    start = file.read(2 * LONGEST_LINE + 4096)
    encoding = find_encoding(start)
    text = start.decode(encoding, "as_windows")
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 100:
        raise UserError(f"{name} is binary, not text", "give a CSV file or an .xlsx workbook")
    list(_lines(io.StringIO(text, newline=None), name, lambda _: None))  # Refuse a long line early.
    total = _count_lines(file, name)
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding, "as_windows")
    return split_lines(_lines(stream, name, lambda done: progress(done / total)), name, total)


def split_lines(lines: Iterator[str], name: str, count: int) -> Rows:
    first = list(islice(lines, SAMPLE_ROWS))
    tried = [line for line in first if line.strip()][:TRIED_LINES]
    if any(line.count(each) >= MOST_COLUMNS for line in tried for each in SEPARATORS):
        raise _too_wide(name)
    separator = max((*SEPARATORS, *SPACINGS), key=lambda each: _separator_score(tried, each))
    return Rows(name, _split(chain(first, lines), separator, name), count, separator)


def _lines(stream: IO[str], name: str, progress: Progress) -> Iterator[str]:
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


def _separator_score(lines: list[str], separator: str) -> tuple[int, int]:
    """Score a separator by the lines it splits into a time and a number, then by even widths."""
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


@contextmanager
def open_rows(path: Path, progress: Progress) -> Iterator[Rows]:
    """Yield the rows of a file. Its content decides how it is read, never its extension."""
    name = "standard input" if str(path) == "-" else str(path)
    try:
        with ExitStack() as stack:
            file = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            if file.isatty():
                raise UserError(f"{name} is a terminal", "name a file, or pipe one in")
            if str(path) == "-" or not path.is_file():
                spool = stack.enter_context(tempfile.TemporaryFile())
                spool.writelines(_blocks(file, name))
                file = cast("IO[bytes]", spool)
            if file.seek(0, 2) > LARGEST_BYTES:
                raise _too_large(name)
            if _first_bytes(file).startswith(GZIP):
                unpacked = stack.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
                file = cast("IO[bytes]", unpacked)
            yield _rows(file, name, progress)
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise UserError(f"{name} is a damaged gzip file", "fetch it again") from None
    except OSError as error:
        raise UserError(f"cannot read {name}: {error.strerror}", "check the path") from None


def _rows(file: IO[bytes], name: str, progress: Progress) -> Rows:
    start = _first_bytes(file)
    if not start:
        raise UserError(f"{name} is empty", EXAMPLE)
    for magic, (kind, remedy) in REFUSED.items():
        if start.startswith(magic):
            raise UserError(f"{name} is {kind}", remedy)
    if start.startswith(ZIP):
        return read_workbook(file, name, progress)
    return read_text(file, name, progress)


def _count_lines(file: IO[bytes], name: str) -> int:
    """Count the lines before any is parsed, so that a file with too many is refused quickly."""
    feeds = returns = 0
    file.seek(0)
    for block in _blocks(file, name):
        feeds += block.count(b"\n")
        returns += 0 if feeds else block.count(b"\r")
        if max(feeds, returns) > MOST_LINES:
            raise UserError(f"{name} has over {MOST_LINES:,} lines", "split it")
    return max(feeds, returns, 1)


def _blocks(file: IO[bytes], name: str) -> Iterator[bytes]:
    size = 0
    while block := file.read(BLOCK_BYTES):
        if (size := size + len(block)) > LARGEST_BYTES:
            raise _too_large(name)
        yield block


def _first_bytes(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def _too_large(name: str) -> UserError:
    return UserError(f"{name} is larger than {LARGEST_BYTES >> 30} GiB", "split it")


def read_workbook(file: IO[bytes], name: str, progress: Progress) -> Rows:
    import openpyxl  # It is slow to import, and most files are text.

    with _workbook_errors(name):
        parts = zipfile.ZipFile(file).infolist()
        if not any(part.filename.startswith("xl/") for part in parts):
            raise UserError(
                f"{name} is a zip archive, but no .xlsx workbook", "unpack or convert it"
            )
        if sum(part.file_size for part in parts) > LARGEST_WORKBOOK_BYTES:
            limit = f"{LARGEST_WORKBOOK_BYTES >> 20} MiB"
            raise UserError(f"{name} unpacks to over {limit}", "save it as CSV")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        counts = {sheet.title: sheet.max_row or 1 for sheet in sheets}
        timed = {sheet.title: _timed_rows(sheet, name) for sheet in sheets}
        sheet = max(sheets, key=lambda each: timed[each.title])
    others = [title for title, count in timed.items() if count > 1 and title != sheet.title]
    notes = [f"only the sheet {sheet.title} is read, not {', '.join(others)}"] if others else []
    count = counts[sheet.title]
    rows = _sheet_rows(sheet, name, lambda line: progress(line / count))
    first = list(islice(rows, SAMPLE_ROWS))
    found = Rows(name, chain(first, rows), count, ",")
    if not any("".join(cells[1:]) for _, cells in first):  # CSV that was opened as one column
        found = split_lines((",".join(cells).rstrip(",") for _, cells in found.rows), name, count)
    return replace(found, notes=tuple(notes))


def _timed_rows(sheet: Any, name: str) -> int:
    rows = islice(_sheet_rows(sheet, name, lambda _: None), SAMPLE_ROWS // 4)
    return sum(any(map(is_time, cells[:40])) for _, cells in rows)


def _sheet_rows(sheet: Any, name: str, progress: Progress) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _workbook_errors(name):
            batch = [(line, list(map(_cell_text, cells))) for line, cells in islice(rows, 100)]
        if not batch:
            return
        if max(len(cells) for _, cells in batch) > MOST_COLUMNS or batch[-1][0] > MOST_LINES:
            raise UserError(
                f"{name} has over {MOST_COLUMNS:,} columns, or too many rows", "split it"
            )
        progress(batch[-1][0])
        yield from batch


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        text = f"{value:.15g}"
        return text + "0" * (text[-4:-3] == ".")  # so that 1.234 cannot pass for thousands
    if isinstance(value, time):
        value = datetime.combine(EXCEL_EPOCH, value)
    if isinstance(value, datetime) and value.year <= 1900:  # a time of day, or 24:00
        value = value - EXCEL_EPOCH
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):  # Excel stores a fraction of a day, so round to seconds.
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return "" if value is None else str(value)


@contextmanager
def _workbook_errors(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UserError:
        raise
    except Exception:  # Damage shows as almost any error of zip, XML or openpyxl.
        raise UserError(f"{name} is a damaged workbook", "save it again, or as CSV") from None
