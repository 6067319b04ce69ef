"""Array types, and the few helpers that several subjects need."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Plain numbers, None, lists and dicts: what JSON can hold.
State = dict[str, Any]


def to_plain(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in values.ravel().tolist()]


def from_plain(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float)


def weighted_quantiles(samples: Floats, weights: Floats, levels: Floats) -> Floats:
    """For each level, the least sample with that share of the weight at or below it.

    `samples` is cases x samples, with a weight for each column. The result is cases x levels.
    """
    order = np.argsort(samples, axis=-1)
    mass, rows = weights[order].cumsum(axis=1), np.arange(len(samples))[:, None]
    ranks = (mass[:, None] >= levels[:, None] * mass[:, -1, None, None]).argmax(axis=2)
    return np.asarray(samples[rows, order[rows, ranks]])


def group_means(values: Floats, groups: Ints, count: int) -> Floats:
    """NaN for a group without a value."""
    known = np.isfinite(values)
    sizes = np.bincount(groups[known], minlength=count)
    return np.asarray(
        np.bincount(groups[known], values[known], count) / np.where(sizes, sizes, np.nan)
    )


def known_mean(values: Floats, axis: int = 0, least: float = 0.0) -> Floats:
    """NaN where nothing is known, or less than the share `least`."""
    known = np.isfinite(values)
    count = known.sum(axis=axis)
    enough = (count > 0) & (count >= least * values.shape[axis])
    return np.asarray(np.where(known, values, 0).sum(axis=axis) / np.where(enough, count, np.nan))


def cut(values: Floats, first: int, count: int) -> Floats:
    """A copy of a stretch, with NaN where it lies outside."""
    result = np.full(count, np.nan)
    low, high = max(first, 0), min(first + count, len(values))
    if low < high:
        result[low - first : high - first] = values[low:high]
    return result


def run_on(history: Floats, weights: Floats, pushes: Floats) -> Floats:
    """Each new value is its push plus the weighted values before it; both are oldest first."""
    order = len(weights)
    series = np.concatenate([history[len(history) - order :], pushes])
    for step in range(len(pushes)):
        series[order + step] += weights @ series[step : step + order]
    return series[order:]
