"""Stores a reference model's series, and shows it as it was at a forecast's origin."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, cut, from_plain, known_mean, to_plain
from forecasting.core.model import Inputs

PROFILE_DAYS = 28


class Archive:
    """The latest days of a series by local time. It ends at the last value, so gaps evict nothing.

    The repeated autumn hour overwrites the first, and the skipped spring hour is a gap.
    """

    def __init__(self, per_day: int, days: int) -> None:
        self._per_day, self._length = per_day, days * per_day
        self._values: Floats = np.empty(0)
        self._first = 0
        self.end = 0  # the step after the last value

    @property
    def days(self) -> float:
        """Return how many days of values are known, not counting gaps."""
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


@dataclass(frozen=True)
class Past:
    """What a model may see at an origin. Each step is the mean of `merged` steps of the series."""

    archive: Archive
    input_archives: Mapping[str, Archive]
    describe: Callable[[int], tuple[int, bool]]  # as `Calendar.describe`
    per_day: int
    merged: int
    origin: int  # in the series' own steps, which count local time from 1970
    coming: Inputs = field(default_factory=dict)  # the inputs from the origin on, in those steps

    @property
    def end(self) -> int:
        """Return the first step to forecast."""
        return self.origin // self.merged

    @property
    def today(self) -> int:
        return self.end // self.per_day

    def until(self, day: int) -> "Past":
        """Return the past as it was when an earlier day began."""
        return replace(self, origin=day * self.per_day * self.merged, coming={})

    def steps_in(self, hours: float) -> int:
        return max(1, round(hours * self.per_day / 24))

    def values(self, first: int, count: int) -> Floats:
        """Return `count` values from step `first`, with NaN in gaps and from the origin on."""
        own = self.archive.read(first * self.merged, count * self.merged)
        own[max(self.end - first, 0) * self.merged :] = np.nan
        return self._merge(own)

    def last_days(self, days: int) -> Floats:
        return self.values(self.end - days * self.per_day, days * self.per_day)

    def filled(self, first: int, count: int) -> Floats:
        """Return the values with each gap filled by the mean for its time of day."""
        values = self.values(first, count)
        gaps = np.flatnonzero(np.isnan(values))
        values[gaps] = self.profile[(first + gaps) % self.per_day]
        return values

    def input(self, name: str, first: int, count: int) -> Floats:
        """Return an input as it was recorded before the origin, and as it is forecast after it."""
        first, count = first * self.merged, count * self.merged
        own = cut(self.coming.get(name, np.empty(0)), first - self.origin, count)
        recorded = min(max(self.origin - first, 0), count)
        own[:recorded] = self.input_archives[name].read(first, recorded)
        return self._merge(own)

    def weekdays(self, first_day: int, count: int) -> Ints:
        """Return the weekdays, with a public holiday as a Sunday and a bridge day as a Saturday."""
        return np.array([self.describe(first_day + n)[0] for n in range(count)], dtype=np.int64)

    def known_days(self, days: int) -> int:
        """Return how many of the last `days` have passed since the first value among them."""
        known = np.isfinite(self.last_days(days))
        return days - int(known.argmax()) // self.per_day if known.any() else 0

    @cached_property
    def latest(self) -> Floats:
        """Return the last weeks that have values, as days x time of day."""
        last_day = (min(self.origin, self.archive.end) - 1) // self.merged // self.per_day
        first = (last_day + 1 - PROFILE_DAYS) * self.per_day
        return self.values(first, PROFILE_DAYS * self.per_day).reshape(PROFILE_DAYS, -1)

    @cached_property
    def profile(self) -> Floats:
        """Return the mean for each time of day, which is NaN only if nothing at all is known."""
        means = known_mean(self.latest)
        return np.where(np.isnan(means), known_mean(means), means)

    def clip(self, forecast: Floats) -> Floats:
        """Return the forecast limited to about the recent range, in case a fit is unstable."""
        known = self.latest[np.isfinite(self.latest)]
        if not known.size:
            return forecast
        reach = known.max() - known.min()
        return np.asarray(np.clip(forecast, known.min() - reach, known.max() + reach))

    def _merge(self, own: Floats) -> Floats:
        return own if self.merged == 1 else known_mean(own.reshape(-1, self.merged), axis=1)


def scale_of(values: Floats) -> float:
    """Return the mean absolute value, by which a fit divides to be the same in any unit."""
    size = float(known_mean(np.abs(values).ravel()))
    return size if size > 1e-30 else 1.0
