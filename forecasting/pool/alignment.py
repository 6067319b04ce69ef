"""Moves curves to another start. Time runs along the last axis."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.pool.correlation import STEPS_A_DAY


def repeated(values: Floats, late: int, steps: int | None = None) -> Floats:
    """From `late` steps after their start. Beyond either end, the nearest day repeats."""
    known = values.shape[-1]
    at = np.arange(steps or known) + late
    at = np.where(at >= known, known - STEPS_A_DAY + (at - known) % STEPS_A_DAY, at)
    return values[..., np.where(at < 0, at % STEPS_A_DAY, at)]


def padded(values: Floats, late: int) -> Floats:
    """Likewise, with zeros beyond the ends: a promise is not repeated."""
    at = np.arange(values.shape[-1]) + late
    return np.where((at >= 0) & (at < values.shape[-1]), repeated(values, late), 0)
