"""A run at one time of every week, such as a tank's against legionella."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.controllers.fixed_hours import clock_time
from forecasting.controllers.rule import Override, Past, Rule, Signals
from forecasting.core.arrays import Floats
from forecasting.core.calendar import plain_weekday
from forecasting.core.time import STEPS_PER_DAY

WEEK_STEPS = 7 * STEPS_PER_DAY
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
SPARE_STEPS = 4  # It may go on this much longer than was ever needed, unless the log denies that.


@dataclass(frozen=True)
class WeeklyRun(Override):
    name = "weekly"
    first: int  # a local step at which it starts, within the first week of 1970
    steps: int

    @classmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        gains, slots = past.gains(base.power_kw(past)), past.local_steps % WEEK_STEPS
        by_slot = np.bincount(slots, gains, WEEK_STEPS)
        # Once is chance, so the run has to include a step that gained in two weeks.
        repeated = by_slot * (np.bincount(slots, gains > 0, WEEK_STEPS) >= 2)
        if repeated.max() <= 0:
            return None
        peak = int(repeated.argmax())
        onwards = np.roll(by_slot, -peak)
        before = int(np.append(0, onwards[::-1][:STEPS_PER_DAY].cumsum()).argmax())
        after = int(onwards[:STEPS_PER_DAY].cumsum().argmax()) + 1
        after += int(np.logical_and.accumulate(onwards[after : after + SPARE_STEPS] >= 0).sum())
        return cls(base, past.full_kw, (peak - before) % WEEK_STEPS, before + after)

    def active(self, signals: Signals) -> Floats:
        return ((signals.local_steps - self.first) % WEEK_STEPS < self.steps).astype(float)

    def describe(self) -> str:
        day, slot = divmod(self.first, STEPS_PER_DAY)
        weekday = WEEKDAYS[int(plain_weekday(np.array(day)))]
        return f"on {weekday}s from {clock_time(slot)}"

    @property
    def parameters(self) -> int:
        return self.base.parameters + 2
