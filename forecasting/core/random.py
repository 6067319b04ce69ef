"""Random numbers that depend on a seed alone, so that the same log gives the same output.

numpy.random would do, but importing it costs the agent 3 MiB.
"""

import numpy as np

from forecasting.core.arrays import Floats


def uniform(seed: int, rows: int, columns: int) -> Floats:
    """Return numbers strictly between 0 and 1, by applying the SplitMix64 mixer to a counter."""
    counter = np.arange(1, rows * columns + 1, dtype=np.uint64) + np.uint64(seed % 2**40 << 20)
    bits = counter * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    mantissas = (bits >> np.uint64(12)).astype(float).reshape(rows, columns)
    return np.asarray((mantissas + 0.5) / 2.0**52)
