"""Flex+ 4.2.1: the mean of earlier days at the same time."""

from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.shared.past import Past
from forecasting.reference.shared.point_model import PointModel


class Persistence(PointModel[int]):
    """The last three same weekdays."""

    name: ClassVar[str] = "persistence"
    usual_window_days: ClassVar[int] = 21
    working_step_s: ClassVar[int] = 0
    stride_days: ClassVar[int] = 7

    def fit(self, past: Past) -> int:
        """The number of days to average."""
        return max(self.window_days // self.stride_days, 1)

    def predict(self, fit: int, past: Past, steps: int) -> Floats:
        stride = self.stride_days * past.per_day
        earlier = past.values(past.end - fit * stride, fit * stride)
        return np.resize(known_mean(earlier.reshape(fit, stride)), steps)


class LastDays(Persistence):
    name: ClassVar[str] = "persistence-days"
    usual_window_days: ClassVar[int] = 7
    stride_days: ClassVar[int] = 1


class Yesterday(LastDays):
    name: ClassVar[str] = "persistence-yesterday"
    usual_window_days: ClassVar[int] = 1
    has_window: ClassVar[bool] = False
