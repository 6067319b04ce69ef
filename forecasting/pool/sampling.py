"""Draws a sample that stands for a large pool, and says how far its sums may be off."""

import numpy as np

from forecasting.core.arrays import Floats


def systematic_weights(sizes: Floats, count: int) -> Floats:
    """Return for how many each stands in a sample of about `count`, or 0 if it is not drawn.

    Larger ones are drawn more often, and very large ones always. Alike ones should be neighbours,
    since the sample is spread evenly along the list.
    """
    sizes = np.maximum(sizes, 0.1 * sizes.mean() + 1e-6)
    # Half of the sample goes by number, so that a few huge ones cannot take all of it.
    chances = np.minimum(count * (sizes / sizes.sum() + 1 / len(sizes)) / 2, 1)
    is_drawn = np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0
    return np.asarray(is_drawn / chances)


def relative_error(values: Floats, weights: Floats) -> float:
    """Return the standard error of a sample's weighted sum, as a share of that sum.

    It is estimated from the differences between neighbours, as is usual for a systematic sample.
    """
    parts = values * weights
    variance = (np.diff(parts[weights > 1]) ** 2).sum() / 2
    return float(np.sqrt(variance) / max(parts.sum(), 1e-9))
