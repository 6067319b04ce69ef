"""The household's clock and calendar: habits follow these, not UTC."""

from collections.abc import Container
from datetime import UTC, date, datetime, timedelta, tzinfo

import numpy as np

from forecasting.arrays import DAY_S, Ints

SATURDAY, SUNDAY = 5, 6
EPOCH = date(1970, 1, 1)


class Calendar:
    def __init__(self, zone: tzinfo = UTC, holidays: Container[date] = ()) -> None:
        self.zone = zone
        self._holidays = holidays

    def offset_s(self, time_s: float) -> int:
        offset = datetime.fromtimestamp(time_s, self.zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    def local_steps(self, start_s: int, count: int, step_s: int) -> Ints:
        """Number each step by the local clock, so that 07:00 is one slot of the day all year."""
        times = start_s + step_s * np.arange(count)
        end_s = start_s + step_s * count
        # No zone changes its clocks twice in a week, so weekly probes find every change.
        offsets = {self.offset_s(probe) for probe in (*range(start_s, end_s, 7 * DAY_S), end_s)}
        if len(offsets) == 1:
            times += offsets.pop()
        else:
            times += np.array([self.offset_s(time) for time in times.tolist()])
        return times // step_s

    def weekday(self, day: int) -> int:
        """Monday is 0, and a public holiday counts as a Sunday. Days count from 1970."""
        on = EPOCH + timedelta(days=day)
        return SUNDAY if on in self._holidays else on.weekday()
