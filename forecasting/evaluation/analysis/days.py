"""Assigns each step of a series to its local day, time of day, type of day and season."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints, group_means, known_mean
from forecasting.core.calendar import SATURDAY, Calendar
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S

DAY_TYPES = ("workday", "saturday", "sunday")
# Seasons are named by their months, which holds on both sides of the equator.
SEASONS = ("dec-feb", "mar-may", "jun-aug", "sep-nov")
WHOLE = 0.9  # a span with this share of its values counts as measured


@dataclass(frozen=True)
class Days:
    step_s: int
    first: int  # counted from 1970
    # For each step of the series:
    day: Ints  # counted from the first
    slot: Ints
    # For each day:
    day_type: Ints
    season: Ints
    school_holiday: Flags

    @classmethod
    def of(cls, series: Series, calendar: Calendar) -> "Days":
        local = calendar.local_steps(series.start_s, len(series.values), series.step_s)
        day, slot = np.divmod(local, DAY_S // series.step_s)
        numbers = np.arange(day.min(), day.max() + 1)
        weekday, school = np.array([calendar.describe(each) for each in numbers.tolist()]).T
        month = numbers.astype("datetime64[D]").astype("datetime64[M]").astype(int)
        day_type, season = np.maximum(weekday - SATURDAY + 1, 0), (month + 1) % 12 // 3
        first = int(numbers[0])
        return cls(series.step_s, first, day - first, slot, day_type, season, school > 0)

    @property
    def count(self) -> int:
        return len(self.day_type)

    @property
    def per_day(self) -> int:
        return DAY_S // self.step_s

    @property
    def hour(self) -> Ints:
        return self.slot * self.step_s // HOUR_S

    def grid(self, values: Floats) -> Floats:
        """Return the values as days x slots. The hour that comes twice in autumn is averaged."""
        cells = self.day * self.per_day + self.slot
        return group_means(values, cells, self.count * self.per_day).reshape(self.count, -1)

    def daily_means(self, values: Floats) -> Floats:
        return known_mean(self.grid(values), axis=1, least=WHOLE)
