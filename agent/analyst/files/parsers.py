"""Parses columns of times and of numbers, in batches.

The order of day and month, and the meaning of a comma, are settled once all rows are read.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
from operator import itemgetter

import numpy as np

from agent.analyst.files.cells import (
    NO_DAY,
    Date,
    numeric_time_scale,
    read_clock,
    read_date,
    read_number,
    split_stamp,
)
from agent.analyst.files.layout import TimeColumns, unreadable_time
from agent.analyst.files.words import ENERGIES, FACTORS
from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import DAY_S

LARGEST_VALUE = 1e15
MOST_CACHED = 200_000  # The same dates and times of day recur in many rows, so they are cached.
ORDERS = ("day first", "month first", "year first")
FRACTION = re.compile(r"(?<=:\d\d:)([0-5]\d\.\d+)")
UNREAD = complex(math.nan, math.nan)
# If the unambiguous numbers are this large, 1,234 is more likely to be over a thousand.
LARGE = 50


class Dates:
    """Gives each date of a file a code. Code 0 stands for times that are counted from 1970."""

    def __init__(self) -> None:
        self.code_of = lru_cache(MOST_CACHED)(self._code)
        self._known = {Date(0, 0, 0): 0}
        self._texts = [""]

    def days(self, file: str, codes: Ints, lines: Ints, day_first: bool | None) -> tuple[Ints, str]:
        """Return the day of each code, and the name of the date order if one had to be chosen."""
        table = np.array([date[:3] for date in self._known], dtype=np.int64)
        used = table[np.unique(codes)]
        if (used == used[:, :1]).all():
            return table[:, 0], ""
        if day_first is not None:
            order = 0 if day_first else 1
        elif any(date.is_dotted for date in self._known):
            order = 0
        else:
            order = self._most_even(file, used, codes[0])
        if (wrong := table[codes, order] == NO_DAY).any():
            at = int(wrong.argmax())
            cause = f"{file} line {lines[at]}: {self._texts[codes[at]]} is no date, {ORDERS[order]}"
            raise UserError(cause, f"correct it, or give --{'day' if order else 'month'}-first")
        return table[:, order], ORDERS[order]

    def _most_even(self, file: str, used: Ints, first: int) -> int:
        """Return the order of day, month and year that gives the most consecutive days."""
        scores = []
        for days in used.T:
            valid = np.unique(days[days != NO_DAY])
            scores.append((int((np.diff(valid) == 1).sum()), int((days != NO_DAY).sum())))
        order = scores.index(max(scores))
        if order == 0 and scores[0] == scores[1] and (used[:, 0] != used[:, 1]).any():
            cause = f"{file}: in {self._texts[first]}, the day or the month may come first"
            raise UserError(cause, "give --day-first or --month-first")
        return order

    def _code(self, text: str) -> int:
        at = text.find(":")  # a spreadsheet gives a date the time 00:00
        date = read_date(text) or (read_date(text[: at - 2]) if at > 2 else None)
        if date is None:
            return -1
        if date not in self._known:
            self._known[date] = len(self._texts)
            self._texts.append(text.strip(" T"))
        return self._known[date]


class TimeParser:
    def __init__(self, point: TimeColumns, dates: Dates) -> None:
        self.point = point
        self._dates = dates
        self._clock_of = lru_cache(MOST_CACHED)(self._clock)
        self._parts: list[tuple[Ints, Floats, Floats]] = []

    def read(self, columns: Sequence[Sequence[str]]) -> tuple[Ints, Floats, Floats]:
        """Return each row's date code, time of day (NaN if unreadable) and UTC offset."""
        point, cells = self.point, columns[self.point.date]
        if point.counted:
            codes, clocks = np.zeros(len(cells), np.int64), self._counted(cells, point.counted)
            if point.clock is None:
                return codes, clocks, np.full(len(cells), point.offset_s)
            both = np.array([self._clock_of(cell) for cell in columns[point.clock]])
            offsets = np.where(np.isnan(both.imag), point.offset_s, both.imag)
            return codes, clocks + both.real, offsets
        dates, times = _halves(cells) if point.clock is None else (cells, columns[point.clock])
        if point.zone is not None:
            times = [
                f"{a.strip()} {b.strip()}" for a, b in zip(times, columns[point.zone], strict=True)
            ]
        codes = np.fromiter(map(self._dates.code_of, dates), np.int64, len(cells))
        times, seconds = _without_fractions(times)
        both = np.fromiter(map(self._clock_of, times), complex, len(cells)) + seconds
        both[codes < 0] = UNREAD
        for at in np.flatnonzero(np.isnan(both.real)).tolist() if point.clock is None else ():
            if parts := split_stamp(cells[at]):
                codes[at], both[at] = self._dates.code_of(parts[0]), self._clock_of(parts[1])
        return codes, both.real, np.where(np.isnan(both.imag), point.offset_s, both.imag)

    def keep(self, read: tuple[Ints, Floats, Floats], rows: Flags) -> None:
        self._parts.append((read[0][rows], read[1][rows], read[2][rows]))

    def finish(self) -> tuple[Ints, Floats, Floats]:
        codes, clocks, offsets = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        return codes, clocks, offsets

    def fault(self, file: str, line: int, cells: Sequence[str]) -> UserError:
        places = [at for at in (self.point.date, self.point.clock) if at is not None]
        return unreadable_time(file, line, " ".join(cells[at] for at in places))

    def _clock(self, text: str) -> complex:
        """Return the time of day and the offset as one complex number, which numpy reads fast."""
        if self.point.clock is not None and (digits := text.strip()).isdecimal():
            text = f"{digits[:2]}:{digits[2:] or '00'}"  # an hour, or such as 0715
        found = read_clock(text)
        return complex(*found) if found else UNREAD

    def _counted(self, cells: Sequence[str], scale: tuple[float, float]) -> Floats:
        try:
            numbers = np.array(cells, dtype=float)
        except ValueError:
            numbers = np.array([(read_number(cell) or [math.nan])[0] for cell in cells])
        unit_s, zero_s = scale
        ends = [numeric_time_scale(repr(float(each(numbers)))) for each in (np.min, np.max)]
        if ends != [scale, scale]:
            numbers[[numeric_time_scale(cell) != scale for cell in cells]] = math.nan
        return np.asarray(np.round(numbers * unit_s + zero_s, 0 if unit_s == DAY_S else 3))


def _halves(cells: Sequence[str]) -> tuple[Iterable[str], Sequence[str]]:
    """Split timestamps into dates and times, two characters before the first colon."""
    colons = list(map(str.find, cells, repeat(":")))
    if len(set(colons)) == 1:
        date, clock = itemgetter(slice(colons[0] - 2)), itemgetter(slice(colons[0] - 2, None))
        return map(date, cells), list(map(clock, cells))
    pairs = list(zip(cells, colons, strict=True))
    return [cell[: at - 2] for cell, at in pairs], [cell[at - 2 :] for cell, at in pairs]


def _without_fractions(times: Sequence[str]) -> tuple[Sequence[str], Floats | float]:
    """Split off fractional seconds, so that the rest of each time recurs and can be cached."""
    if FRACTION.search(times[0]):
        parts = FRACTION.split("\n".join(times))
        minutes = "00".join(parts[::2]).split("\n")
        if len(parts) // 2 == len(minutes) == len(times):
            return minutes, np.array(list(map(float, parts[1::2])))
    return times, 0.0


class NumberParser:
    def __init__(self, file: str) -> None:
        self.decimals: set[str] = set()  # the marks that some cell proves to be decimal
        self.fault: UserError | None = None  # raised only if the column is used
        self.unit = ""  # if the cells name one
        self._file = file
        self._values: list[Floats] = []
        self._count = 0
        self._is_grouped = False
        self._ambiguous: dict[str, list[Ints]] = {}
        self._examples: dict[str, str] = {}
        self._suffixes: dict[str, list[Ints]] = {}

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        values = self._parse_fast(cells)
        if values is None:
            values = self._parse_each(cells, lines)
        values[np.isinf(values)] = np.nan
        if (huge := np.abs(values) > LARGEST_VALUE).any():
            self._refuse(lines, cells, int(huge.argmax()), f"is beyond {LARGEST_VALUE:g}")
        self._values.append(values)
        self._count += len(values)

    def finish(self, separator: str, unit: str, elsewhere: set[str]) -> Floats:
        """Return the column's values. `elsewhere` holds the other columns' decimal marks."""
        values = np.concatenate(self._values)
        self._values.clear()
        plain = np.abs(values) > 0
        ambiguous = {mark: np.concatenate(places) for mark, places in self._ambiguous.items()}
        for places in ambiguous.values():
            plain[places] = False
        sizes = np.abs(values[plain]) if ambiguous else values[:0]
        unit = next(iter(self._suffixes), unit)
        for mark, places in ambiguous.items():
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
        """Return 1 if the mark in 1,234 is decimal, 1000 if it groups, or None if unclear."""
        is_usual = mark == "." and separator != ";"
        is_large = len(sizes) > 0 and np.median(sizes) >= LARGE
        if self.decimals:
            if mark in self.decimals:
                return 1 if len(self.decimals) == 1 else None
            return 1000 if self._is_grouped or is_large else None
        if len(self._ambiguous) > 1:
            return None
        if is_large and sizes.max() < 1000 and (mark, separator) != (".", ","):
            return 1000
        is_small_unit = unit in ("W", "Wh", "MW")
        if elsewhere and mark not in elsewhere:
            return 1000 if is_small_unit else None
        if elsewhere or is_usual or (separator != "," and not is_small_unit):
            return 1
        return 1 if (mark, separator) == (",", ";") else None

    def _parse_fast(self, cells: Sequence[str]) -> Floats | None:
        """Return the values if all cells are plain numbers with a known mark, else None."""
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

    def _parse_each(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        codes = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        places = np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
        values = np.full(len(codes), np.nan)
        ambiguous, suffixes = np.full(len(codes), "", "U1"), np.full(len(codes), "", "U3")
        for cell, code in codes.items():
            if (number := read_number(cell)) is None:
                if not self.fault:
                    self._refuse(lines, cells, cells.index(cell), "is not a number")
                continue
            values[code] = number.value
            ambiguous[code], suffixes[code] = number.ambiguous, number.unit
            self.decimals.update(number.decimal)
            self._is_grouped |= number.is_grouped
            if number.ambiguous and number.ambiguous not in self._examples:
                where = f"{self._file} line {lines[cells.index(cell)]}"
                self._examples[number.ambiguous] = f"{where}: {cell.strip()}"
        for found, notes in ((ambiguous, self._ambiguous), (suffixes, self._suffixes)):
            for each in set(found.tolist()) - {""}:
                rows = self._count + np.flatnonzero(found[places] == each)
                notes.setdefault(each, []).append(rows)
        return values[places]

    def _apply_suffixes(self, values: Floats) -> None:
        """Convert to one unit, since dashboards write 950 W in one row and 1.2 kW in the next."""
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
