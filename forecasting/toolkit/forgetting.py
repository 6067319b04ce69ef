"""The Flex+ regression: least squares in which each step counts less than the next."""

import math
from typing import ClassVar

import numpy as np

from forecasting.arrays import Floats
from forecasting.least_squares import RecursiveLeastSquares
from forecasting.toolkit.point_model import PointModel

FORGETTING = 0.999
REMEMBERED_STEPS = math.ceil(math.log(0.01) / math.log(FORGETTING))
LONGEST_WINDOW_DAYS = 365
STIFFNESS = 10.0  # of the starting weights, for values of about 1


class ForgettingModel(PointModel[Floats]):
    """Its window ends where forgetting has left a hundredth."""

    has_window: ClassVar[bool] = False

    @property
    def window_days(self) -> int:
        return min(math.ceil(REMEMBERED_STEPS / self.per_day), LONGEST_WINDOW_DAYS)


def forgetful_weights(rows: Floats, targets: Floats, start: Floats) -> Floats:
    """Where the recursion ends, row by row from `start`. One weighted update gets there sooner."""
    known = np.isfinite(targets)
    roots = FORGETTING ** (np.arange(len(targets))[::-1][known] / 2)
    fit = RecursiveLeastSquares(start, STIFFNESS)
    fit.update(rows[known] * roots[:, None], targets[known] * roots, keep=1.0)
    return fit.weights()
