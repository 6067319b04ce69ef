"""The last weeks of a series, as a table of local days by slots. A slot is a step of the day."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, cut, from_plain, to_plain
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S

WINDOW_DAYS = 112
# Training looks at the window as it stood up to three days ago.
KEPT_DAYS = WINDOW_DAYS + 4
NO_FORECAST = np.empty(0)
# A value is wild if it is this many times the size that at least this many values reach.
WILD_FACTOR, FEWEST_ALIKE = 2.5, 3


@dataclass(frozen=True)
class Window:
    """The history as it was at a forecast's origin, and the local times of the steps after it."""

    values: Floats  # days x slots, today last; NaN in gaps and from the origin on
    weekdays: Ints  # of each row, and then of each later day that the steps reach
    school_holidays: Ints  # 1 or 0 for the same days
    today: int  # days since 1970
    slot: int  # of the origin
    step_days: Ints  # of each step, counted from today
    step_slots: Ints
    coming: Floats  # for each step: an input's forecast, or in training the measured value
    fine_steps: int = 10**9  # steps since the last value that was spread from a coarser step
    likeness: dict[str, Floats] = field(default_factory=dict)  # a cache for `matching_days`

    @cached_property
    def per_day(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def steps(self) -> int:
        return len(self.step_slots)

    @cached_property
    def step_hours(self) -> float:
        return 24 / self.per_day

    @property
    def slot_hours(self) -> Floats:
        """Return the hour of the day at the middle of each slot."""
        return (np.arange(self.per_day) + 0.5) * self.step_hours

    @cached_property
    def known(self) -> Floats:
        """Return 1 where there is a value, and 0 elsewhere."""
        return np.isfinite(self.values).astype(float)

    @cached_property
    def fine(self) -> Floats:
        """Return `known`, but 0 where values may come from a coarser step and be too smooth."""
        fine = self.known.copy()
        fine.ravel()[: max(self.origin - self.fine_steps, 0)] = 0
        return fine

    @property
    def fine_days(self) -> float:
        return float(self.fine.sum() / self.per_day)

    @cached_property
    def filled(self) -> Floats:
        """Return the values with 0 in the gaps."""
        return np.where(np.isfinite(self.values), self.values, 0.0)

    @cached_property
    def origin(self) -> int:
        """Return the index of the origin among the flattened values."""
        return self.values.size - self.per_day + self.slot

    def recent(self, table: Floats, days: int) -> Floats:
        """Return the days before the origin from a table shaped like `values`, newest first."""
        return table.ravel()[self.origin - days * self.per_day : self.origin][::-1]

    def stretches(self, count: int) -> tuple[Ints, Ints]:
        """Return the indices of past stretches at the steps' times of day, and their ages."""
        ahead = self.step_days * self.per_day + self.step_slots - self.slot
        nearest = int(ahead.max()) // self.per_day + 1
        back = np.minimum(np.arange(nearest, nearest + count), len(self.values) - 3)
        return self.origin - back[:, None] * self.per_day + ahead, back

    def pick(self, table: Floats) -> Floats:
        """Return each step's value from a table of coming days x slots."""
        return table[self.step_days, self.step_slots]

    def without_wild_values(self, plausible: float = 0.0) -> "Window":
        """Return the window with gaps in place of lone values far larger than all others.

        Sizes up to `plausible` always pass. A new level passes too, whole, from its third step.
        """
        sizes = np.abs(np.concatenate([self.values.ravel(), self.coming]))
        largest = np.fmax.reduce(sizes)
        alike = np.count_nonzero(sizes >= largest / WILD_FACTOR)
        if not largest > plausible or alike >= FEWEST_ALIKE:
            return self
        reached = np.sort(sizes[np.isfinite(sizes)])[-FEWEST_ALIKE:][0]
        limit = max(WILD_FACTOR * reached, plausible)
        values, coming = (np.where(abs(a) <= limit, a, np.nan) for a in (self.values, self.coming))
        return replace(self, values=values, coming=coming)


class History:
    """A series by local time. The repeated autumn hour overwrites; the spring hour is a gap."""

    def __init__(self, step_s: int, calendar: Calendar) -> None:
        self._step_s = step_s
        self._per_day = DAY_S // step_s
        self._calendar = calendar
        self._last_day = 0
        self._values = np.full(KEPT_DAYS * self._per_day, np.nan)
        self._described = range(0), np.empty((2, 0), dtype=np.int64)

    @property
    def days(self) -> float:
        """Return how many days of values are known, not counting gaps."""
        return float(np.isfinite(self._values).sum() / self._per_day)

    def write(self, start_s: int, values: Floats) -> None:
        if len(values) == 1:  # The agent writes one at a time, which is far quicker without arrays.
            step = (start_s + self._calendar.offset_s(start_s)) // self._step_s
            self._extend_to(step // self._per_day)
            if step >= self._first_step:
                self._values[step - self._first_step] = values[0]
            return
        steps = self._calendar.local_steps(start_s, len(values), self._step_s)
        self._extend_to(int(steps.max()) // self._per_day)
        at = steps - self._first_step
        self._values[at[at >= 0]] = values[at >= 0]

    def read(self, start_s: int, count: int) -> Floats:
        at = self._calendar.local_steps(start_s, count, self._step_s) - self._first_step
        inside = (at >= 0) & (at < len(self._values))
        return np.where(inside, self._values[at * inside], np.nan)

    def window(self, origin_s: int, count: int, coming: Floats = NO_FORECAST) -> Window:
        steps = self._calendar.local_steps(origin_s, count, self._step_s)
        today, slot = divmod(int(steps[0]), self._per_day)
        values = self._days_until(today, WINDOW_DAYS).reshape(WINDOW_DAYS, self._per_day)
        values[-1, slot:] = np.nan
        # Where clocks go back at midnight, a step can fall on the day before the origin's.
        step_days = np.maximum(steps // self._per_day - today, 0)
        days = range(today - WINDOW_DAYS + 1, today + step_days.max() + 1)
        weekdays, school_holidays = self._describe(days)
        step_slots = steps % self._per_day
        return Window(values, weekdays, school_holidays, today, slot, step_days, step_slots, coming)

    def state(self) -> State:
        return {"last_day": self._last_day, "values": to_plain(self._values)}

    def restore(self, state: State) -> None:
        self._last_day, self._values = state["last_day"], from_plain(state["values"])

    @property
    def _first_step(self) -> int:
        return (self._last_day + 1 - KEPT_DAYS) * self._per_day

    def _extend_to(self, day: int) -> None:
        if day > self._last_day:
            self._values, self._last_day = self._days_until(day, KEPT_DAYS), day

    def _days_until(self, last_day: int, days: int) -> Floats:
        first = (last_day + 1 - days) * self._per_day - self._first_step
        return cut(self._values, first, days * self._per_day)

    def _describe(self, days: range) -> Ints:
        known, table = self._described
        if days[0] not in known or days[-1] not in known:
            known = range(days[0] - 7, days[-1] + 60)
            table = np.array([self._calendar.describe(day) for day in known]).T
            self._described = known, table
        return table[:, days.start - known.start : days.stop - known.start]
