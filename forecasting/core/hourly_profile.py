"""Learns the running mean and spread of a value for each hour of the day, in UTC."""

import numpy as np

from forecasting.core.arrays import Floats, Ints, State
from forecasting.core.time import HOUR_S

AVERAGED_VALUES = 40  # ten days of quarter hours


class HourlyProfile:
    def __init__(self) -> None:
        self._table = np.zeros((3, 24))  # counts, means, variances

    def learn(self, time_s: int, value: float) -> None:
        hour = time_s // HOUR_S % 24
        count, mean, variance = self._table[:, hour].tolist()
        count = min(count + 1, AVERAGED_VALUES)
        moved = mean + (value - mean) / count
        variance += ((value - mean) * (value - moved) - variance) / count
        self._table[:, hour] = count, moved, variance

    def at(self, times_s: Ints | int) -> tuple[Floats, Floats]:
        """Return the means and standard deviations. A mean is NaN for an hour never seen."""
        count, mean, variance = self._table[:, times_s // HOUR_S % 24]
        return np.where(count > 0, mean, np.nan), np.sqrt(np.maximum(variance, 0))

    def state(self) -> State:
        return {"table": self._table.tolist()}

    def restore(self, state: State) -> None:
        self._table = np.array(state["table"])
