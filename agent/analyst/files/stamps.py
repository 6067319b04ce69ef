"""A column of times as the clock on the wall showed them. The dates' order is settled last."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from operator import itemgetter
from typing import TypeVar

import numpy as np

from agent.analyst.files.cells import (
    NO_DAY,
    Date,
    counted_time,
    cut,
    read_clock,
    read_date,
    read_number,
)
from agent.analyst.files.head import unreadable
from agent.analyst.files.layout import Point
from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import DAY_S

MOST_REMEMBERED = 200_000
ORDERS = ("day first", "month first", "year first")
FRACTION = re.compile(r"(?<=:\d\d:)([0-5]\d\.\d+)")
UNREAD = complex(math.nan, math.nan)

T = TypeVar("T")


class _Memo(dict[str, T]):
    """Dates and times of day recur, so each is parsed once."""

    def __init__(self, parse: Callable[[str], T]) -> None:
        self._parse = parse

    def __missing__(self, text: str) -> T:
        if len(self) > MOST_REMEMBERED:
            self.clear()
        self[text] = value = self._parse(text)
        return value


class Dates:
    """The dates of a file, each with a code. Code 0 is for times that count from 1970."""

    def __init__(self) -> None:
        self.codes = _Memo(self._code)
        self._known = {Date(0, 0, 0): 0}
        self._texts = [""]

    def days(self, file: str, codes: Ints, lines: Ints, day_first: bool | None) -> tuple[Ints, str]:
        """The day of each code, and the order's name if there was a choice."""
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


class Stamps:
    def __init__(self, point: Point, dates: Dates) -> None:
        self.point = point
        self._dates = dates
        self._clocks = _Memo(self._clock)
        self._parts: list[tuple[Ints, Floats, Floats]] = []

    def read(self, columns: Sequence[Sequence[str]]) -> tuple[Ints, Floats, Floats]:
        """Each row's date code, time of day (NaN if the time is unreadable) and offset."""
        point, cells = self.point, columns[self.point.date]
        if point.counted:
            codes, clocks = np.zeros(len(cells), np.int64), self._counted(cells, point.counted)
            if point.clock is None:
                return codes, clocks, np.full(len(cells), point.offset_s)
            both = np.array([self._clocks[cell] for cell in columns[point.clock]])
            offsets = np.where(np.isnan(both.imag), point.offset_s, both.imag)
            return codes, clocks + both.real, offsets
        dates, times = _halves(cells) if point.clock is None else (cells, columns[point.clock])
        if point.zone is not None:
            times = [
                f"{a.strip()} {b.strip()}" for a, b in zip(times, columns[point.zone], strict=True)
            ]
        codes = np.fromiter(map(self._dates.codes.__getitem__, dates), np.int64, len(cells))
        times, seconds = _without_fractions(times)
        both = np.fromiter(map(self._clocks.__getitem__, times), complex, len(cells)) + seconds
        both[codes < 0] = UNREAD
        for at in np.flatnonzero(np.isnan(both.real)).tolist() if point.clock is None else ():
            if parts := cut(cells[at]):
                codes[at], both[at] = self._dates.codes[parts[0]], self._clocks[parts[1]]
        return codes, both.real, np.where(np.isnan(both.imag), point.offset_s, both.imag)

    def keep(self, read: tuple[Ints, Floats, Floats], rows: Flags) -> None:
        self._parts.append((read[0][rows], read[1][rows], read[2][rows]))

    def finish(self) -> tuple[Ints, Floats, Floats]:
        codes, clocks, offsets = map(np.concatenate, zip(*self._parts, strict=True))
        self._parts.clear()
        return codes, clocks, offsets

    def fault(self, file: str, line: int, cells: Sequence[str]) -> UserError:
        places = [at for at in (self.point.date, self.point.clock) if at is not None]
        return unreadable(file, line, " ".join(cells[at] for at in places))

    def _clock(self, text: str) -> complex:
        """The time of day and the offset as one number, which numpy takes quickly."""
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
        ends = [counted_time(repr(float(each(numbers)))) for each in (np.min, np.max)]
        if ends != [scale, scale]:
            numbers[[counted_time(cell) != scale for cell in cells]] = math.nan
        return np.asarray(np.round(numbers * unit_s + zero_s, 0 if unit_s == DAY_S else 3))


def _halves(cells: Sequence[str]) -> tuple[Iterable[str], Sequence[str]]:
    """Cut two characters before the first colon, which is where the hour begins."""
    colons = list(map(str.find, cells, repeat(":")))
    if len(set(colons)) == 1:
        date, clock = (
            itemgetter(part) for part in (slice(colons[0] - 2), slice(colons[0] - 2, None))
        )
        return map(date, cells), list(map(clock, cells))
    pairs = list(zip(cells, colons, strict=True))
    return [cell[: at - 2] for cell, at in pairs], [cell[at - 2 :] for cell, at in pairs]


def _without_fractions(times: Sequence[str]) -> tuple[Sequence[str], Floats | float]:
    """Times to the millisecond do not recur, but their minutes do. The seconds come apart."""
    if FRACTION.search(times[0]):
        parts = FRACTION.split("\n".join(times))
        minutes = "00".join(parts[::2]).split("\n")
        if len(parts) // 2 == len(minutes) == len(times):
            return minutes, np.array(list(map(float, parts[1::2])))
    return times, 0.0
