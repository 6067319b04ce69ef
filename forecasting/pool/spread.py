"""How far a sum of forecasts may be off.

Each site's error has a part that all sites share, and one of its own. Shared parts add up, and the
others add in squares. What is summed here is additive, so a sum of sums is the sum of all.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS, TOTAL_LEVELS

# These are the rows of the terms. From OFFSETS on, each holds a quantile's distance from the mean.
SD, COMMON, OWN_SQUARED, SKEW, OFFSETS = range(5)
MOST_SKEW = 2.0  # Beyond this, the approximation of the quantiles fails.
USUAL_TAIL = 0.1  # how far beyond the band a normal tail lies, in widths of the band
TINY = 1e-9
# These weigh the line between each two quantiles in the first three moments.
_SHARES = (np.diff(LEVELS) / [[2], [3], [4]]).astype(np.float32)


@dataclass(frozen=True)
class Shape:
    """The spread of errors, as sites x steps. `offsets` is sites x levels x steps."""

    sd: Floats
    skew: Floats  # the skewness times `sd`
    offsets: Floats


def shape_of(mean: Floats, quantiles: Floats) -> Shape:
    """Return the shape of a power's errors, with straight lines between its quantiles at LEVELS.

    A heater that runs in one step of thirty has all its quantiles at zero. Only its mean tells of
    the runs, so what the lines leave of the mean goes into the tail on that side.
    """
    rows = np.subtract(quantiles.transpose(1, 0, 2), mean, order="C")
    low, high, squared = rows[:-1], rows[1:], rows * rows
    both, squares = low + high, squared[:-1] + squared[1:]
    first, second, third = (
        np.einsum("l,l...->...", shares, integrals)
        for shares, integrals in zip(
            _SHARES, (both, squares + low * high, both * squares), strict=True
        )
    )
    tail, width = float(LEVELS[0]), rows[-1] - rows[0]
    lacking, usual = -(first / tail + rows[0] + rows[-1]), USUAL_TAIL * width
    # Up to a band's width of it is put down to the lines being straight.
    below = rows[0] - np.maximum(-lacking - width, usual)
    above = rows[-1] + np.maximum(lacking - width, usual)
    below_squared, above_squared = below * below, above * above
    second += tail * (below_squared + above_squared)
    third += tail * (below_squared * below + above_squared * above)
    return Shape(np.sqrt(second), third / (second + TINY), rows.transpose(1, 0, 2))


def shape_of_total(mean: Floats, quantiles: Floats) -> Shape:
    """Return the shape of an energy's errors. A sum over hours is not far from normal."""
    low, middle, high = quantiles.transpose(1, 0, 2)
    normal = NormalDist().inv_cdf(float(TOTAL_LEVELS[-1]))
    sd = np.maximum(high - low, 0) / (2 * normal)
    skew = np.clip(3 * (high + low - 2 * middle) / normal**2, -MOST_SKEW * sd, MOST_SKEW * sd)
    return Shape(sd, skew, quantiles - mean[:, None])


def terms_of(shape: Shape, correlation: float) -> Floats:
    """Return the additive terms, summed over the sites, as rows x steps."""
    sd = shape.sd.sum(axis=0, dtype=float)
    own_squared = (1 - correlation) * (shape.sd**2).sum(axis=0, dtype=float)
    skew, offsets = shape.skew.sum(axis=0, dtype=float), shape.offsets.sum(axis=0, dtype=float)
    return np.vstack([sd, correlation**0.5 * sd, own_squared, skew, offsets])


def quantiles_of(mean: Floats, terms: Floats, levels: Floats) -> Floats:
    """Return the sum's quantiles, as levels x steps.

    One site, or sites that move as one, keep the sum of their quantiles. The more their errors
    cancel, the nearer the sum comes to a normal distribution with what is left of their skewness.
    """
    sd = np.sqrt(terms[COMMON] ** 2 + terms[OWN_SQUARED])
    left = np.minimum(sd / (terms[SD] + TINY), 1)
    skew = np.clip(left * terms[SKEW] / (terms[SD] + TINY), -MOST_SKEW, MOST_SKEW)
    normal = np.array([NormalDist().inv_cdf(level) for level in levels])[:, None]
    smooth = sd * skewed(normal, skew)
    kept = left**4
    return np.sort(mean + kept * left * terms[OFFSETS:] + (1 - kept) * smooth, axis=0)


def skewed(normal: Floats, skew: Floats) -> Floats:
    """Return Wilson and Hilferty's gamma quantile, in a form that allows a skewness of zero."""
    bent = (normal - skew / 6) * skew / 6
    return np.asarray((normal - skew / 6) * (1 + bent + bent**2 / 3))


def correlation_in(terms: Floats) -> float:
    return min(float(terms[COMMON].sum() / (terms[SD].sum() + TINY)) ** 2, 1.0)
