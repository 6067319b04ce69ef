"""Compresses curves without loss, since they are most of what a large pool keeps in memory.

A gateway rounds what it sends, and a curve seldom moves far in one step. So the difference
between two steps, counted in the unit of that rounding, mostly fits one byte.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from forecasting.core.arrays import Floats

ESCAPE = -128  # This byte stands for a difference that is too large for one.
MOST_UNITS = 2**23  # Single precision holds the differences of whole numbers up to this exactly.
BATCH = 16


@dataclass(slots=True)
class Compressed:
    scale: Floats  # the units in 1, for each value; all curves of one kind share this array
    small: bytes  # each difference, or ESCAPE
    large: bytes  # the escaped differences, in single precision


Curves = Compressed | Floats


class HasCurves(Protocol):
    curves: Curves


class Compressor:
    """Compresses curves of one kind a batch at a time, which is far quicker than one by one.

    Until their batch is full they stay as they are, so nobody has to wait for it.
    """

    def __init__(self, scale: Floats) -> None:
        self._scale = scale
        self._waiting: list[tuple[HasCurves, Floats]] = []

    def add(self, owner: HasCurves) -> None:
        if not isinstance(owner.curves, Compressed):
            self._waiting.append((owner, owner.curves))
        if len(self._waiting) >= BATCH:
            owners, many = zip(*self._waiting, strict=True)
            for each, curves in zip(owners, compress(many, self._scale), strict=True):
                each.curves = curves
            self._waiting.clear()


def compress(many: Sequence[Floats], scale: Floats) -> Iterator[Curves]:
    """Yield each site's rows compressed, or as they are if they are not whole units."""
    rows = np.array(many, np.float32)
    units = np.rint(rows * scale)
    is_exact = ((units / scale == rows) & (np.abs(units) <= MOST_UNITS)).all(axis=(1, 2))
    units = units.reshape(len(many), -1)
    differences = units.copy()
    differences[:, 1:] -= units[:, :-1]
    escaped = np.flatnonzero(np.abs(differences) >= -ESCAPE)
    large = differences.take(escaped)
    differences.put(escaped, ESCAPE)
    bounds = pairwise(escaped.searchsorted(scale.size * np.arange(len(many) + 1)).tolist())
    for own, fits, small, (first, end) in zip(
        many, is_exact.tolist(), differences.astype(np.int8), bounds, strict=True
    ):
        yield Compressed(scale, small.tobytes(), large[first:end].tobytes()) if fits else own


def expand(many: Sequence[Curves]) -> Floats:
    """Return curves of one kind as one array of sites x rows x steps."""
    compressed = [each for each in many if isinstance(each, Compressed)]
    if not compressed:
        return np.array(many)
    small = np.frombuffer(b"".join([each.small for each in compressed]), np.int8)
    large = np.frombuffer(b"".join([each.large for each in compressed]), np.float32)
    units, scale = small.astype(np.int32).reshape(len(compressed), -1), compressed[0].scale
    units.put(np.flatnonzero(small == ESCAPE), large)
    units.cumsum(axis=1, out=units)
    rows: Floats = np.divide(units.reshape(-1, *scale.shape), scale, dtype=np.float32)
    if len(compressed) == len(many):
        return rows
    expanded = iter(rows)
    return np.array([next(expanded) if isinstance(each, Compressed) else each for each in many])
