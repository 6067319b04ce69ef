"""Flex+ 4.2.1: the mean of earlier days at the same time."""

from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.shared.past import Past
from forecasting.reference.shared.point_model import PointModel


class Persistence(PointModel[int]):
    """The mean of the last three same weekdays."""

    name = "persistence"
    usual_window_days = 21
    working_step_s = 0
    stride_days: ClassVar[int] = 7

    def fit(self, past: Past) -> int:
        """Return the number of days to average."""
        return max(self.window_days // self.stride_days, 1)

    def predict(self, fit: int, past: Past, steps: int) -> Floats:
        earlier = past.last_days(fit * self.stride_days)
        return np.resize(known_mean(earlier.reshape(fit, -1)), steps)


class LastDays(Persistence):
    name = "persistence-days"
    usual_window_days = 7
    stride_days = 1


class Yesterday(LastDays):
    name = "persistence-yesterday"
    usual_window_days = 1
    has_window = False
