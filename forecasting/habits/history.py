"""The last weeks of a series, as a table of local days by time of day."""

from dataclasses import dataclass

import numpy as np

from forecasting.arrays import DAY_S, Floats, Ints, State, from_plain, to_plain
from forecasting.calendar import Calendar

WINDOW_DAYS = 112
# Training looks at the window as it stood two days ago.
KEPT_DAYS = WINDOW_DAYS + 4


@dataclass(frozen=True)
class Window:
    """What was known at an origin, and where the steps after it fall on the local clock."""

    values: Floats  # days x slots, today last; NaN in gaps and from the origin on
    weekdays: Ints  # of each row
    slot: int  # of the origin
    coming_weekdays: Ints  # of today and each later day that the steps reach
    step_days: Ints  # of each step, as an index into `coming_weekdays`
    step_slots: Ints

    @property
    def per_day(self) -> int:
        return int(self.values.shape[1])

    @property
    def ages(self) -> Floats:
        return np.arange(len(self.values) - 1.0, -1.0, -1.0)

    @property
    def origin(self) -> int:
        """Index of the origin among the flattened values."""
        return self.values.size - self.per_day + self.slot


class History:
    """Of the repeated autumn hour it keeps the second; the skipped spring hour is a gap."""

    def __init__(self, step_s: int, calendar: Calendar) -> None:
        self._step_s = step_s
        self._per_day = DAY_S // step_s
        self._calendar = calendar
        self._last_day = 0
        self._values = np.full(KEPT_DAYS * self._per_day, np.nan)
        self._weekdays: dict[int, int] = {}

    @property
    def days(self) -> float:
        """How much is known, gaps not counted."""
        return float(np.isfinite(self._values).sum() / self._per_day)

    def write(self, start_s: int, values: Floats) -> None:
        steps = self._calendar.local_steps(start_s, len(values), self._step_s)
        last_day = int(steps.max()) // self._per_day
        if last_day > self._last_day:
            self._values = self._days_until(last_day, KEPT_DAYS)
            self._last_day = last_day
        at = steps - self._first_step
        self._values[at[at >= 0]] = values[at >= 0]

    def read(self, start_s: int, count: int) -> Floats:
        at = self._calendar.local_steps(start_s, count, self._step_s) - self._first_step
        inside = (at >= 0) & (at < len(self._values))
        return np.where(inside, self._values[at * inside], np.nan)

    def window(self, origin_s: int, count: int) -> Window:
        steps = self._calendar.local_steps(origin_s, count, self._step_s)
        today, slot = divmod(int(steps[0]), self._per_day)
        values = self._days_until(today, WINDOW_DAYS).reshape(WINDOW_DAYS, self._per_day)
        values[-1, slot:] = np.nan
        # Where clocks go back at midnight, a step can fall on the day before the origin's.
        step_days = np.maximum(steps // self._per_day - today, 0)
        weekdays = self._weekdays_of(range(today - WINDOW_DAYS + 1, today + step_days.max() + 1))
        return Window(
            values=values,
            weekdays=weekdays[:WINDOW_DAYS],
            slot=slot,
            coming_weekdays=weekdays[WINDOW_DAYS - 1 :],
            step_days=step_days,
            step_slots=steps % self._per_day,
        )

    def state(self) -> State:
        return {"last_day": self._last_day, "values": to_plain(self._values)}

    def restore(self, state: State) -> None:
        self._last_day, self._values = state["last_day"], from_plain(state["values"])

    @property
    def _first_step(self) -> int:
        return (self._last_day + 1 - KEPT_DAYS) * self._per_day

    def _days_until(self, last_day: int, days: int) -> Floats:
        result = np.full(days * self._per_day, np.nan)
        shift = (last_day + 1 - days) * self._per_day - self._first_step
        low, high = max(shift, 0), min(shift + len(result), len(self._values))
        if low < high:
            result[low - shift : high - shift] = self._values[low:high]
        return result

    def _weekdays_of(self, days: range) -> Ints:
        known = self._weekdays
        if len(known) > 4 * KEPT_DAYS:
            known.clear()
        for day in days:
            if day not in known:
                known[day] = self._calendar.weekday(day)
        return np.array([known[day] for day in days])
