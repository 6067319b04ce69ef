"""An .xlsx workbook as rows of text, as if it had been saved as CSV."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import chain, islice
from typing import IO, Any

import openpyxl

from agent.analyst.files.cells import is_time
from agent.analyst.files.hints import Progress
from agent.analyst.files.limits import LARGEST_WORKBOOK_BYTES, MOST_COLUMNS, MOST_LINES, SAMPLE_ROWS
from agent.analyst.files.text import Row, Rows, split_lines
from agent.common.errors import UserError

EXCEL_EPOCH = datetime.fromisoformat("1899-12-31")


def read_workbook(file: IO[bytes], name: str, progress: Progress) -> Rows:
    with _blaming(name):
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
    rows = _rows(sheet, name, lambda line: progress(line / count))
    first = list(islice(rows, SAMPLE_ROWS))
    found = Rows(name, chain(first, rows), count, ",")
    if not any("".join(cells[1:]) for _, cells in first):  # CSV that was opened as one column
        found = split_lines((",".join(cells).rstrip(",") for _, cells in found.rows), name, count)
    return replace(found, notes=tuple(notes))


def _timed_rows(sheet: Any, name: str) -> int:
    rows = islice(_rows(sheet, name, lambda _: None), SAMPLE_ROWS // 4)
    return sum(any(map(is_time, cells[:40])) for _, cells in rows)


def _rows(sheet: Any, name: str, progress: Progress) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers state them wrongly
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        with _blaming(name):
            batch = [(line, list(map(_text, cells))) for line, cells in islice(rows, 100)]
        if not batch:
            return
        if max(len(cells) for _, cells in batch) > MOST_COLUMNS or batch[-1][0] > MOST_LINES:
            raise UserError(
                f"{name} has over {MOST_COLUMNS:,} columns, or too many rows", "split it"
            )
        progress(batch[-1][0])
        yield from batch


def _text(value: object) -> str:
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
    if isinstance(value, datetime):  # stored as a fraction of a day, so a hair off
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return "" if value is None else str(value)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except UserError:
        raise
    except Exception:  # damage shows as almost any error of zip, XML or openpyxl
        raise UserError(f"{name} is a damaged workbook", "save it again, or as CSV") from None
