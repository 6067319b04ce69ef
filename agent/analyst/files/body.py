"""Reads the rows below the header into arrays, and groups them by register or sensor."""

import gc
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import compress, islice

import numpy as np
from numpy.typing import NDArray

from agent.analyst.files import words
from agent.analyst.files.cells import is_number, strip_cell
from agent.analyst.files.layout import Head, Layout, pad
from agent.analyst.files.parsers import Dates, NumberParser, TimeParser
from agent.analyst.files.source import Row, Rows
from agent.common.errors import UserError
from forecasting.core.arrays import Floats, Ints

BATCH_CELLS = 4000
MOST_CELLS = 100_000_000
MOST_REGISTERS = 256
MOST_FOOTERS = 100
# If a label tells apart this share of rows with equal times, it names registers. Fewer such rows
# are conflicts, or the repeated autumn hour.
SHARED_TIMES = 0.2

RowIndex = Ints | slice


class Labels:
    """Stores a column of text as codes, and gives up if it has too many different texts."""

    def __init__(self) -> None:
        self.texts: dict[str, int] = {}
        self._spellings: dict[tuple[str, bool], str] = {}
        self._codes: list[NDArray[np.int32]] = []

    @property
    def is_usable(self) -> bool:
        return len(self.texts) <= MOST_REGISTERS

    def add(self, cells: Sequence[str]) -> None:
        if self.is_usable:
            found = {cell: self._code(strip_cell(cell)) for cell in dict.fromkeys(cells)}
            self._codes.append(np.fromiter(map(found.__getitem__, cells), np.int32, len(cells)))

    def _code(self, text: str) -> int:
        """Return the text's code. Case and punctuation are ignored, but a plus sign is not."""
        key = words.fold(text), "+" in text
        return self.texts.setdefault(self._spellings.setdefault(key, text), len(self.texts))

    def codes(self) -> Ints:
        return np.concatenate(self._codes, dtype=np.int64)


class Body:
    def __init__(self, source: Rows, head: Head, layout: Layout) -> None:
        self.head, self.layout, self.dates = head, layout, Dates()
        self.stamps = [TimeParser(each, self.dates) for each in (layout.time, layout.end) if each]
        self.numbers = {at: NumberParser(source.name) for at in layout.values}
        self.labels = {at: Labels() for at in layout.labels}
        self.left_out: Counter[str] = Counter()
        self._file, self._width = source.name, len(layout.names)
        self._heads = {"".join(row) for row in (*head.titles, head.names, head.units)}
        # In a comma-separated file, digits beyond the header come from an unquoted decimal comma.
        named = max((at + 1 for at, name in enumerate(head.names) if name), default=self._width)
        self._named = named if source.separator == "," else None
        self._lines: list[Ints] = []
        self._footers: list[tuple[int, UserError]] = []  # A footer is an error if data follows it.
        self._cells = 0
        self._check_size(source.count * len(layout.values))

    def read(self, rows: Iterable[Row]) -> Ints:
        """Parse all rows, and return the line number of each one that is kept."""
        rows = iter(rows)
        gc.disable()  # Rows hold no cycles, and looking for them takes a fifth of the time.
        try:
            while batch := list(islice(rows, max(100, BATCH_CELLS // self._width))):
                self._take(*zip(*batch, strict=True))
        finally:
            gc.enable()
        if not any(map(len, self._lines)):
            no_rows = UserError(f"{self._file} has no rows of data", "export a period with data")
            raise self._footers[0][1] if self._footers else no_rows
        self.left_out["below the table"] += len(self._footers)
        return np.concatenate(self._lines)

    def _take(self, lines: Sequence[int], rows: Sequence[list[str]]) -> None:
        widths = set(map(len, rows))
        if len(widths) > 1 and self._named is not None:
            self._check_shifts(lines, rows)
        if widths != {self._width}:
            rows = [pad(cells, max(self._width, *widths)) for cells in rows]
        columns: list[Sequence[str]] = list(zip(*rows, strict=True))
        read = [each.read(columns) for each in self.stamps]
        timed = ~np.isnan(read[0][1])
        for at in np.flatnonzero(~timed).tolist():
            self._skip_row(lines[at], rows[at])
        if not timed.any():
            return
        if not timed.all():
            columns = [list(compress(cells, timed)) for cells in columns]
            lines = list(compress(lines, timed))
        if self._footers and (self._footers[0][0] < lines[-1]):
            raise self._footers[0][1]
        self._check_width(lines, columns)
        for stamps, found in zip(self.stamps, read, strict=True):
            stamps.keep(found, timed)
        for at, numbers in self.numbers.items():
            numbers.add(columns[at], lines)
        for at, labels in self.labels.items():
            labels.add(columns[at])
        self._lines.append(np.array(lines))
        self._cells += len(lines) * len(self.numbers)
        self._check_size(self._cells)

    def _check_size(self, cells: int) -> None:
        if cells > MOST_CELLS:
            cause = f"{self._file} has over {MOST_CELLS:,} numbers"
            raise UserError(cause, "name one --column, or split it")

    def _skip_row(self, line: int, cells: list[str]) -> None:
        """Leave out a row that has no time, or refuse the file if the row looks like data."""
        time = self.stamps[0]
        text, stamp = "".join(map(strip_cell, cells)), strip_cell(cells[time.point.date])
        has_values = any(cells[at].strip() for at in self.numbers)
        if not text or not (stamp or has_values or cells[0].strip()):
            return
        if text in self._heads:
            self.left_out["repeating the header"] += 1
        elif not stamp and not has_values and time.point.date:
            pass  # The row belongs to a longer table beside this one.
        elif text.startswith("#"):
            self.left_out["of comment"] += 1
        elif words.TOTAL(stamp) or (not stamp and any(map(words.TOTAL, cells))):
            self.left_out["of totals"] += 1
        else:
            fault = time.fault(self._file, line, cells)
            self._footers.append((line, fault))
            is_data = stamp[:1].isdigit() and not re.search(r"[^\W\d]{4}", stamp)
            has_number = any(is_number(cells[at]) for at in self.numbers)
            is_data |= has_number and bool(re.search(r"\d:\d\d", stamp))
            if is_data or len(self._footers) > MOST_FOOTERS:
                raise self._footers[0][1]

    def _check_width(self, lines: Sequence[int], columns: list[Sequence[str]]) -> None:
        if self._named is None or len(columns) <= self._named:
            return
        for line, cell in zip(lines, columns[self._named], strict=True):
            if cell and re.match(r"\d+(?!\d|[-:/])", cell):
                raise self._split_number(line)

    def _check_shifts(self, lines: Sequence[int], rows: Sequence[list[str]]) -> None:
        """Refuse a row in which an unquoted comma has pushed digits into the next column."""
        usual = max(len(self.head.names), Counter(map(len, rows)).most_common(1)[0][0])
        for line, cells in zip(lines, rows, strict=True):
            if len(cells) > usual and any(
                re.fullmatch(r"-?\d+,[\d.]+", ",".join(cells[at : at + 2])) for at in self.numbers
            ):
                raise self._split_number(line)

    def _split_number(self, line: int) -> UserError:
        cause = f"{self._file} line {line}: it has more cells than the header"
        return UserError(cause, "is a decimal or thousands comma not in quotes?")


def find_registers(
    file: str, labels: dict[str, Labels], local: Floats
) -> list[tuple[dict[str, str], RowIndex]]:
    """Return each register's labels, by column name, and the rows that belong to it."""
    usable = {name: each for name, each in labels.items() if each.is_usable}
    naming = [name for name, each in usable.items() if _names_register(name, list(each.texts))]
    for name in labels.keys() - usable.keys():
        if words.REGISTER(name):
            raise _too_many(file)
    keys = np.zeros(len(local), np.int64)
    for name in naming:
        keys = _split_keys(keys, usable[name])
    others = [name for name in usable if name not in naming and len(usable[name].texts) > 1]
    for name in others:
        finer = _split_keys(keys, usable[name])
        told_apart = _count_distinct(finer, local) - _count_distinct(keys, local)
        if told_apart > SHARED_TIMES * len(local) > 1:
            keys = finer
            naming.append(name)
    if keys.max() >= MOST_REGISTERS:
        raise _too_many(file)
    groups = [np.flatnonzero(keys == key) for key in range(keys.max() + 1)]
    groups.sort(key=lambda rows: rows[0])
    firsts = [rows[0] for rows in groups]
    texts = {
        name: [list(usable[name].texts)[code] for code in usable[name].codes()[firsts]]
        for name in naming
    }
    return [
        ({name: texts[name][at] for name in naming}, rows if len(groups) > 1 else slice(None))
        for at, rows in enumerate(groups)
    ]


def is_unit_column(name: str, texts: list[str]) -> bool:
    return words.UNIT(name) or any(text.lower() in words.UNITS for text in texts)


def _names_register(name: str, texts: list[str]) -> bool:
    """Return whether a column of text says what its rows measure, and not their quality."""
    directions = set(map(words.direction, texts))
    if words.REGISTER(name) or {"import", "export"} <= directions:
        return True
    if is_unit_column(name, texts):
        return any(texts)
    return words.KIND(name) and any(directions) and not words.FOREIGN(name)


def _split_keys(keys: Ints, labels: Labels) -> Ints:
    if len(labels.texts) == 1:
        return keys
    return np.unique(keys * len(labels.texts) + labels.codes(), return_inverse=True)[1]


def _count_distinct(keys: Ints, local: Floats) -> int:
    order = np.lexsort((local, keys))
    return int(((np.diff(local[order]) != 0) | (np.diff(keys[order]) != 0)).sum())


def _too_many(file: str) -> UserError:
    return UserError(f"{file} has over {MOST_REGISTERS} registers or sensors", "export fewer")
