"""Moves curves to another start. Time runs along the last axis."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import STEPS_PER_DAY


def shift_repeating(values: Floats, late: int, steps: int | None = None) -> Floats:
    """Return curves from `late` steps after their start. Past an end, the nearest day repeats."""
    known = values.shape[-1]
    at = np.arange(steps or known) + late
    at = np.where(at >= known, known - STEPS_PER_DAY + (at - known) % STEPS_PER_DAY, at)
    return values[..., np.where(at < 0, at % STEPS_PER_DAY, at)]


def shift_with_zeros(values: Floats, late: int) -> Floats:
    """Return curves from `late` steps on, with zeros past the ends: an offer is not repeated."""
    at = np.arange(values.shape[-1]) + late
    return np.where((at >= 0) & (at < values.shape[-1]), shift_repeating(values, late), 0)
