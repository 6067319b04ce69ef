"""The household's time zone and holidays. People's routines follow these, not UTC."""

from bisect import bisect_left
from collections.abc import Container
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np

from forecasting.core.arrays import Ints
from forecasting.core.time import DAY_S

SATURDAY, SUNDAY = 5, 6
EPOCH, ONE_DAY = date(1970, 1, 1), timedelta(days=1)


@dataclass(frozen=True, eq=False, repr=False)
class Calendar:
    zone: tzinfo = UTC
    holidays: Container[date] = ()
    school_holidays: Container[date] = ()

    def offset_s(self, time_s: float) -> int:
        all_day_s = _steady_offset_s(self, time_s // DAY_S)
        return _offset_s(self.zone, time_s) if all_day_s is None else all_day_s

    def standard_time(self) -> "Calendar":
        """Return a calendar of the same zone without summer time or holidays."""
        seasons = (datetime(2025, month, 1, tzinfo=UTC).timestamp() for month in (1, 7))
        return Calendar(timezone(timedelta(seconds=min(map(self.offset_s, seasons)))))

    def local_steps(self, start_s: int, count: int, step_s: int) -> Ints:
        """Number each step by the local clock, so that 07:00 is one slot of the day all year."""
        times = start_s + step_s * np.arange(count)
        # No zone changes its clocks twice in a week, so weekly probes find every change.
        week = max(7 * DAY_S // step_s, 1)
        for first in range(0, count, week):
            part = times[first : first + week]
            before, after = self.offset_s(int(part[0])), self.offset_s(int(part[-1]))
            if before != after:
                part[self._first_with(after, part.tolist()) :] += after - before
            part += before
        return times // step_s

    def describe(self, day: int) -> tuple[int, bool]:
        """Return the weekday that a day acts like (Monday is 0), and whether schools are closed.

        A public holiday counts as a Sunday, and a bridge day as a Saturday. Days count from 1970.
        """
        on = EPOCH + timedelta(days=day)
        weekday = on.weekday()
        if on in self.holidays:
            weekday = SUNDAY
        elif weekday < SATURDAY and self._free(on - ONE_DAY) and self._free(on + ONE_DAY):
            weekday = SATURDAY
        return weekday, on in self.school_holidays

    def _first_with(self, offset_s: int, times: list[int]) -> int:
        return bisect_left(times, True, key=lambda time_s: self.offset_s(time_s) == offset_s)

    def _free(self, on: date) -> bool:
        return on.weekday() >= SATURDAY or on in self.holidays


def _offset_s(zone: tzinfo, time_s: float) -> int:
    offset = datetime.fromtimestamp(time_s, zone).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@lru_cache(maxsize=64)
def _steady_offset_s(calendar: Calendar, day: float) -> int | None:
    """Return the offset of a whole day of UTC, or None if the clocks change in it."""
    first_s, last_s = (_offset_s(calendar.zone, day * DAY_S + each) for each in (0, DAY_S - 1))
    return first_s if first_s == last_s else None


def plain_weekday(days: Ints) -> Ints:
    """Return the weekday of each day (Monday is 0), ignoring holidays."""
    return (days + EPOCH.weekday()) % 7
