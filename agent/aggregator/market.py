"""The market on which a pool sells: its clock, its blocks' length and its step of size."""

import math
from dataclasses import dataclass, field

import numpy as np

from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S, STEP_S

STEP_KW = 0.1


@dataclass(frozen=True)
class Market:
    calendar: Calendar = field(default_factory=Calendar)
    block_s: int = 4 * HOUR_S  # It divides a day.
    step_kw: float = STEP_KW

    def edges(self, start_s: int, steps: int) -> list[int]:
        """Return the steps from `start_s` at which a block begins, by the local clock."""
        local = self.calendar.local_steps(start_s - STEP_S, steps + 2, STEP_S)
        length = self.block_s // STEP_S
        begins = np.diff(local // length) != 0
        if self.block_s <= HOUR_S:  # The hour that repeats in autumn has blocks of its own.
            begins |= local[1:] % length == 0
        return [int(each) for each in np.flatnonzero(begins)]

    def rounded_kw(self, power_kw: float) -> float:
        return round(math.floor(power_kw / self.step_kw + 1e-9) * self.step_kw, 3)
