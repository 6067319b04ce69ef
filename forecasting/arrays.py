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

HOUR_S = 3600
DAY_S = 86400


def to_plain(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in values.ravel().tolist()]


def from_plain(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float)


def weighted_quantiles(samples: Floats, weights: Floats, levels: Floats) -> Floats:
    """For each level, the least sample with that share of the weight at or below it.

    Samples lie along the last axis, which the levels replace. `weights` broadcasts against them.
    """
    order = np.argsort(samples, axis=-1)
    ordered = np.take_along_axis(samples, order, axis=-1)
    mass = np.take_along_axis(np.broadcast_to(weights, samples.shape), order, axis=-1).cumsum(-1)
    ranks = np.stack([(mass < level * mass[..., -1:]).sum(axis=-1) for level in levels], axis=-1)
    return np.take_along_axis(ordered, np.minimum(ranks, samples.shape[-1] - 1), axis=-1)
