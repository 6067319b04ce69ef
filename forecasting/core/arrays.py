"""Array types, and the array helpers that several models need. NaN marks a gap throughout."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# A saved state holds only what JSON can: numbers, None, lists and dicts.
State = dict[str, Any]
LARGEST_VALUE = 1e30  # The square of anything much larger would overflow in a fit.


def to_plain(values: Floats) -> list[float | None]:
    """Return the values as a flat list for JSON, with None in place of NaN."""
    plain: list[Any] = values.ravel().tolist()
    for gap in np.flatnonzero(values != values).tolist():
        plain[gap] = None
    return plain


def from_plain(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float)


def weighted_quantiles(samples: Floats, weights: Floats, levels: Floats) -> Floats:
    """Return, for each level, the least sample with that share of the weight at or below it.

    `samples` is cases x samples, with a weight for each column. The result is cases x levels.
    """
    order = np.argsort(samples, axis=-1)
    mass, rows = weights[order].cumsum(axis=1), np.arange(len(samples))[:, None]
    ranks = (mass[:, None] >= levels[:, None] * mass[:, -1, None, None]).argmax(axis=2)
    return np.asarray(samples[rows, order[rows, ranks]])


def group_means(values: Floats, groups: Ints, count: int) -> Floats:
    """Return the mean of the known values in each group, or NaN for a group that has none."""
    known = np.isfinite(values)
    sizes = np.bincount(groups[known], minlength=count)
    sums = np.bincount(groups[known], values[known], count)
    return np.asarray(sums / np.where(sizes, sizes, np.nan))


def known_mean(values: Floats, axis: int = 0, least: float = 0.0) -> Floats:
    """Return the mean of the known values, or NaN if none or under the share `least` is known."""
    known = np.isfinite(values)
    count = known.sum(axis=axis)
    enough = (count > 0) & (count >= least * values.shape[axis])
    return np.asarray(np.where(known, values, 0).sum(axis=axis) / np.where(enough, count, np.nan))


def cut(values: Floats, first: int, count: int) -> Floats:
    """Return a copy of `count` values from index `first`, with NaN outside the array."""
    result = np.full(count, np.nan)
    low, high = max(first, 0), min(first + count, len(values))
    if low < high:
        result[low - first : high - first] = values[low:high]
    return result


def next_false(flags: Flags) -> Ints:
    """Return, for each cell, the first place from there on along the last axis that is not set."""
    count = flags.shape[-1]
    unset = np.where(flags, count, np.arange(count))
    return np.minimum.accumulate(unset[..., ::-1], axis=-1)[..., ::-1]


def extend_autoregression(history: Floats, weights: Floats, increments: Floats) -> Floats:
    """Return the values that follow `history`, each its increment plus the weighted lags."""
    order = len(weights)
    series = np.concatenate([history[len(history) - order :], increments])
    for step in range(len(increments)):
        series[order + step] += weights @ series[step : step + order]
    return series[order:]


def drop_extremes(values: Floats) -> Floats:
    """Return the values with NaN in place of those too large to fit to."""
    return np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan)
