"""The Flex+ regression: least squares in which each step counts less than the next."""

import math
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.reference.shared.point_model import PointModel

FORGETTING = 0.999
REMEMBERED_STEPS = math.ceil(math.log(0.01) / math.log(FORGETTING))
LONGEST_WINDOW_DAYS = 365
BLOCK_STEPS = 1024
STIFFNESS = 10.0  # of the starting weights, for values of about 1


class ForgettingModel(PointModel[Floats]):
    """Its window ends where forgetting has left a hundredth."""

    has_window: ClassVar[bool] = False

    @property
    def window_days(self) -> int:
        return min(math.ceil(REMEMBERED_STEPS / self.per_day), LONGEST_WINDOW_DAYS)


def forgetful_weights(rows: Floats, targets: Floats, start: Floats) -> Floats:
    """The recursion from `start`. Updating by blocks ends where updating by rows would."""
    fit = RecursiveLeastSquares(start, STIFFNESS)
    for first in range(0, len(targets), BLOCK_STEPS):
        block, wanted = rows[first : first + BLOCK_STEPS], targets[first : first + BLOCK_STEPS]
        roots = FORGETTING ** (np.arange(len(wanted))[::-1] / 2) * np.isfinite(wanted)
        fit.update(block * roots[:, None], np.nan_to_num(wanted) * roots, FORGETTING ** len(wanted))
    return fit.weights()
