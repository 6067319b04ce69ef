"""What keeps offers honest where the past has shown little, or where there is little to gain."""

from dataclasses import astuple

import numpy as np

from forecasting.core.arrays import Flags, Floats
from forecasting.flexibility.offer import Shift

ENOUGH_FUTURES = 20
SMALLEST_KW = 0.05


def lots(count: int, stride: float = 0.6180339887) -> Floats:
    """Evenly spread numbers between 0 and 1. Those of unrelated strides are independent."""
    return (np.argsort(np.argsort(np.arange(count) * stride % 1)) + 0.5) / count


def filled_up(paths: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The paths that have weight, repeated if they are few, their shares, and a doubt for each.

    Doubts spread from -1 to 1 without any history, and shrink to 0 as real paths come in.
    """
    real = np.flatnonzero(weights > 0)
    lacking = max(1 - len(real) / ENOUGH_FUTURES, 0)
    rows = np.resize(real, max(len(real), ENOUGH_FUTURES))
    shares = np.ones(len(rows)) if lacking else weights[rows]
    spread = (2 * lots(len(rows)) - 1) * len(rows) / (len(rows) - 1)
    return paths[rows], shares / shares.sum(), lacking**2 * spread


def only(shift: Shift, allowed: Flags | bool = True) -> Shift:
    """Without the steps that are not allowed, or that would move next to nothing."""
    kept = allowed & (shift.power_kw >= SMALLEST_KW)
    return Shift(*(values * kept for values in astuple(shift)))
