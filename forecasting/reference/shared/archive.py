"""The latest days of a series, by steps of the local clock."""

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain


class Archive:
    """It ends with its last value, so that no gap, however long, makes it forget.

    Of the repeated autumn hour it keeps the second; the skipped spring hour is a gap.
    """

    def __init__(self, per_day: int, days: int) -> None:
        self._per_day, self._length = per_day, days * per_day
        self._values: Floats = np.empty(0)
        self._first = 0
        self.end = 0  # the step after the last value

    @property
    def days(self) -> float:
        """How much is known, gaps not counted."""
        return float(np.isfinite(self._values).sum() / self._per_day)

    def write(self, steps: Ints, values: Floats) -> None:
        known = np.isfinite(values)
        if not known.any():
            return
        steps, values, empty = steps[known], values[known], not len(self._values)
        self.end = int(steps.max()) + 1 if empty else max(self.end, int(steps.max()) + 1)
        if empty or self.end > self._first + len(self._values):
            stop = self.end + -self.end % self._per_day
            first = max(int(steps.min()) if empty else self._first, stop - self._length)
            self._values, self._first = self.read(first, stop - first), first
        kept = steps >= self._first
        self._values[steps[kept] - self._first] = values[kept]

    def read(self, first: int, count: int) -> Floats:
        return cut(self._values, first - self._first, count)

    def state(self) -> State:
        return {"first": self._first, "end": self.end, "values": to_plain(self._values)}

    def restore(self, state: State) -> None:
        self._first, self.end = state["first"], state["end"]
        self._values = from_plain(state["values"])


def cut(values: Floats, first: int, count: int) -> Floats:
    """A copy of a stretch, with NaN where it lies outside."""
    result = np.full(count, np.nan)
    low, high = max(first, 0), min(first + count, len(values))
    if low < high:
        result[low - first : high - first] = values[low:high]
    return result


def known_mean(values: Floats, axis: int = 0) -> Floats:
    """NaN, without a warning, where nothing is known."""
    known = np.isfinite(values)
    counts = known.sum(axis=axis)
    return np.asarray(np.where(known, values, 0).sum(axis=axis) / np.where(counts, counts, np.nan))
