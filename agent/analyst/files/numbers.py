"""A column of numbers. Whether 1,234 is about one or about a thousand is settled at its end."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from agent.analyst.files.cells import read_number
from agent.analyst.files.limits import LARGEST_VALUE
from agent.analyst.files.words import ENERGIES, FACTORS
from agent.common.errors import UserError
from forecasting.core.arrays import Floats, Ints

# A column whose plain numbers are this large can be expected to pass a thousand.
LARGE = 50


class Numbers:
    def __init__(self, file: str) -> None:
        self.decimals: set[str] = set()  # the marks that some cell proves to be decimal
        self.fault: UserError | None = None  # it matters only if the column is used
        self.unit = ""  # if the cells name one
        self._file = file
        self._values: list[Floats] = []
        self._count = 0
        self._is_grouped = False
        self._doubts: dict[str, list[Ints]] = {}
        self._examples: dict[str, str] = {}
        self._suffixes: dict[str, list[Ints]] = {}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        values = self._plain(cells)
        if values is None:
            values = self._careful(cells, lines)
        values[np.isinf(values)] = np.nan
        if (huge := np.abs(values) > LARGEST_VALUE).any():
            self._refuse(lines, cells, int(huge.argmax()), f"is beyond {LARGEST_VALUE:g}")
        self._values.append(values)
        self._count += len(values)

    def finish(self, separator: str, unit: str, elsewhere: set[str]) -> Floats:
        """`elsewhere` are the decimal marks of the file's other columns."""
        values = np.concatenate(self._values)
        self._values.clear()
        plain = np.abs(values) > 0
        doubts = {mark: np.concatenate(places) for mark, places in self._doubts.items()}
        for places in doubts.values():
            plain[places] = False
        sizes = np.abs(values[plain]) if doubts else values[:0]
        unit = next(iter(self._suffixes), unit)
        for mark, places in doubts.items():
            factor = self._factor(mark, sizes, separator, unit, elsewhere)
            if factor is None:
                cause = f"{self._examples[mark]} may have a decimal or a thousands mark"
                remedy = "save it with decimal points and without thousands marks"
                self.fault = self.fault or UserError(cause, remedy)
            elif factor != 1:
                values[places] = np.round(values[places] * factor)
        self._apply_suffixes(values)
        return values

    def _factor(
        self, mark: str, sizes: Floats, separator: str, unit: str, elsewhere: set[str]
    ) -> int | None:
        is_usual = mark == "." and separator != ";"
        is_large = len(sizes) > 0 and np.median(sizes) >= LARGE
        if self.decimals:
            if mark in self.decimals:
                return 1 if len(self.decimals) == 1 else None
            return 1000 if self._is_grouped or is_large else None
        if len(self._doubts) > 1:
            return None
        if is_large and sizes.max() < 1000 and (mark, separator) != (".", ","):
            return 1000
        is_small_unit = unit in ("W", "Wh", "MW")
        if elsewhere and mark not in elsewhere:
            return 1000 if is_small_unit else None
        if elsewhere or is_usual or (separator != "," and not is_small_unit):
            return 1
        return 1 if (mark, separator) == (",", ";") else None

    def _plain(self, cells: Sequence[str]) -> Floats | None:
        """The quick way, for cells that cannot tell anything new."""
        text = "\n".join(cells)
        if "_" in text or any(mark in text and {mark} != self.decimals for mark in ".,"):
            return None
        if "," in text:
            cells = text.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells])
        return None

    def _careful(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        places = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        values = np.full(len(codes), np.nan)
        doubts, suffixes = np.full(len(codes), "", "U1"), np.full(len(codes), "", "U3")
        for cell, code in codes.items():
            if (number := read_number(cell)) is None:
                if not self.fault:
                    self._refuse(lines, cells, cells.index(cell), "is not a number")
                continue
            values[code], doubts[code], suffixes[code] = number.value, number.doubtful, number.unit
            self.decimals.update(number.decimal)
            self._is_grouped |= number.is_grouped
            if number.doubtful and number.doubtful not in self._examples:
                where = f"{self._file} line {lines[cells.index(cell)]}"
                self._examples[number.doubtful] = f"{where}: {cell.strip()}"
        for found, notes in ((doubts, self._doubts), (suffixes, self._suffixes)):
            for each in set(found.tolist()) - {""}:
                notes.setdefault(each, []).append(
                    self._count + np.flatnonzero(found[places] == each)
                )
        return values[places]

    def _apply_suffixes(self, values: Floats) -> None:
        """Dashboards write 950 W in one row, and 1.2 kW in the next."""
        self.unit = min(self._suffixes, key=FACTORS.__getitem__, default="")
        if len(self._suffixes) < 2:
            return
        is_bare = np.abs(values) > 0
        for unit, places in self._suffixes.items():
            values[np.concatenate(places)] *= FACTORS[unit] / FACTORS[self.unit]
            is_bare[np.concatenate(places)] = False
        if is_bare.any() or len({unit in ENERGIES for unit in self._suffixes}) > 1:
            cause = f"{self._file} mixes {' and '.join(self._suffixes)} in one column"
            self.fault = self.fault or UserError(cause, "give all its values one unit")

    def _refuse(self, lines: Sequence[int], cells: Sequence[str], at: int, why: str) -> None:
        cause = f"{self._file} line {lines[at]}: {cells[at].strip()[:40]!r} {why}"
        self.fault = self.fault or UserError(cause, "correct it, or leave it empty")
