"""A series of values at even steps, and its gaps."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class Series:
    start_s: int
    step_s: int
    values: Floats  # NaN in gaps

    @property
    def end_s(self) -> int:
        return self.time_s(len(self.values))

    def time_s(self, index: int) -> int:
        return self.start_s + index * self.step_s


@dataclass(frozen=True)
class Gaps:
    count: int
    steps: int
    share: float
    longest_s: int
    longest_from_s: int | None


def find_gaps(series: Series) -> Gaps:
    missing = np.isnan(series.values)
    if not missing.any():
        return Gaps(0, 0, 0.0, 0, None)
    starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    longest = int(np.argmax(ends - starts))
    length_s = int(ends[longest] - starts[longest]) * series.step_s
    from_s = series.time_s(int(starts[longest]))
    return Gaps(len(starts), int(missing.sum()), float(missing.mean()), length_s, from_s)
