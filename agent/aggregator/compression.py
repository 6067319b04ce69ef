"""Compresses curves without loss, since they are most of what a large pool keeps in memory.

A gateway rounds what it sends, and a curve seldom moves far in one step. So the difference
between two steps, counted in the unit of that rounding, mostly fits one byte.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats

ESCAPE = -128  # This byte stands for a difference that is too large for one.
MOST_UNITS = 2**23  # Single precision holds the differences of whole numbers up to this exactly.


@dataclass(slots=True)
class Compressed:
    scale: Floats  # the units in 1, for each value; all curves of one kind share this array
    small: bytes  # each difference, or ESCAPE
    large: bytes  # the escaped differences, in single precision


Curves = Compressed | Floats


def compress(rows: Floats, scale: Floats, largest: float) -> Curves:
    """Return rows of single precision compressed, or as they are if they are not whole units.

    `largest` is a bound on the values, in units.
    """
    units = np.rint(rows * scale)
    if largest > MOST_UNITS or (units / scale).tobytes() != rows.tobytes():
        return rows
    differences = units.ravel()
    differences[1:] = differences[1:] - differences[:-1]
    (escaped,) = (np.abs(differences) >= -ESCAPE).nonzero()
    large = differences[escaped]
    differences[escaped] = ESCAPE
    return Compressed(scale, differences.astype(np.int8).tobytes(), large.tobytes())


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
