"""Learns the running mean and spread of a value for each hour of the local day."""

import numpy as np

from forecasting.core.arrays import Floats, State
from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S, STEP_S

AVERAGED_VALUES = 40  # ten days of quarter hours


class HourlyProfile:
    state_version = 2

    def __init__(self) -> None:
        self._table = np.zeros((3, 24))  # counts, means, variances
        self._is_utc = False  # A table of version 1 is by UTC, until the next value turns it.

    def learn(self, calendar: Calendar, time_s: int, value: float) -> None:
        offset_s = calendar.offset_s(time_s)
        if self._is_utc:
            self._table, self._is_utc = np.roll(self._table, round(offset_s / HOUR_S), 1), False
        hour = (time_s + offset_s) // HOUR_S % 24
        count, mean, variance = self._table[:, hour].tolist()
        count = min(count + 1, AVERAGED_VALUES)
        moved = mean + (value - mean) / count
        variance += ((value - mean) * (value - moved) - variance) / count
        self._table[:, hour] = count, moved, variance

    def at(self, calendar: Calendar, start_s: int, steps: int = 1) -> tuple[Floats, Floats]:
        """Return each step's mean and standard deviation. A mean is NaN for an hour never seen."""
        clock = Calendar() if self._is_utc else calendar
        hours = clock.local_steps(start_s, steps, STEP_S) * STEP_S // HOUR_S % 24
        count, mean, variance = self._table[:, hours]
        return np.where(count > 0, mean, np.nan), np.sqrt(np.maximum(variance, 0))

    def mean_at(self, calendar: Calendar, time_s: int) -> float:
        """Return one step's mean, which is far quicker than `at`."""
        offset_s = 0 if self._is_utc else calendar.offset_s(time_s)
        count, mean, _ = self._table[:, (time_s + offset_s) // HOUR_S % 24].tolist()
        return float(mean) if count else np.nan

    @property
    def mean(self) -> float:
        counts = self._table[0]
        return float(counts.dot(self._table[1])) / max(sum(counts.tolist()), 1.0)

    def state(self) -> State:
        return {"table": self._table.tolist(), "is_utc": self._is_utc}

    def restore(self, state: State) -> None:
        self._table, self._is_utc = np.array(state["table"]), state["is_utc"]

    @staticmethod
    def upgrade_state(_version: int, state: State) -> State:
        return state | {"is_utc": True}
