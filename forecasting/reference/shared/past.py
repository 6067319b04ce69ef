"""All that a method may see from an origin."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, cut, from_plain, known_mean, to_plain
from forecasting.core.model import Inputs

PROFILE_DAYS = 28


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


@dataclass(frozen=True)
class Past:
    """Steps count on the local clock from 1970. Each is the mean of `merged` of the series' own."""

    archive: Archive
    input_archives: Mapping[str, Archive]
    describe: Callable[[int], tuple[int, bool]]  # as `Calendar.describe`
    per_day: int
    merged: int
    origin: int  # in the series' own steps
    coming: Inputs = field(default_factory=dict)  # likewise, from the origin on

    @property
    def end(self) -> int:
        """The first step to forecast."""
        return self.origin // self.merged

    @property
    def today(self) -> int:
        return self.end // self.per_day

    def until(self, day: int) -> "Past":
        """As it stood when an earlier day began."""
        return replace(self, origin=day * self.per_day * self.merged, coming={})

    def steps_in(self, hours: float) -> int:
        return max(1, round(hours * self.per_day / 24))

    def values(self, first: int, count: int) -> Floats:
        """NaN in gaps, and from the origin on."""
        own = self.archive.read(first * self.merged, count * self.merged)
        own[max(self.end - first, 0) * self.merged :] = np.nan
        return self._merge(own)

    def filled(self, first: int, count: int) -> Floats:
        """With the usual value for the time of day wherever none is known."""
        values = self.values(first, count)
        gaps = np.flatnonzero(np.isnan(values))
        values[gaps] = self.profile[(first + gaps) % self.per_day]
        return values

    def input(self, name: str, first: int, count: int) -> Floats:
        """What was recorded before the origin, and then what is announced."""
        first, count = first * self.merged, count * self.merged
        own = cut(self.coming.get(name, np.empty(0)), first - self.origin, count)
        recorded = min(max(self.origin - first, 0), count)
        own[:recorded] = self.input_archives[name].read(first, recorded)
        return self._merge(own)

    def weekdays(self, first_day: int, count: int) -> Ints:
        """A public holiday counts as a Sunday, and a bridge day as a Saturday."""
        return np.array([self.describe(first_day + n)[0] for n in range(count)], dtype=np.int64)

    def known_days(self, days: int) -> int:
        """How many of the last days have passed since the first value among them."""
        known = np.isfinite(self.values(self.end - days * self.per_day, days * self.per_day))
        return days - int(known.argmax()) // self.per_day if known.any() else 0

    @cached_property
    def latest(self) -> Floats:
        """The last weeks that have values, as days x time of day."""
        last_day = (min(self.origin, self.archive.end) - 1) // self.merged // self.per_day
        first = (last_day + 1 - PROFILE_DAYS) * self.per_day
        return self.values(first, PROFILE_DAYS * self.per_day).reshape(PROFILE_DAYS, -1)

    @cached_property
    def profile(self) -> Floats:
        """The mean for each time of day. NaN only if nothing at all is known."""
        means = known_mean(self.latest)
        return np.where(np.isnan(means), known_mean(means), means)

    def tamed(self, forecast: Floats) -> Floats:
        """Within reach of the latest values: an unstable fit must not run away."""
        known = self.latest[np.isfinite(self.latest)]
        if not known.size:
            return forecast
        reach = known.max() - known.min()
        return np.asarray(np.clip(forecast, known.min() - reach, known.max() + reach))

    def _merge(self, own: Floats) -> Floats:
        return own if self.merged == 1 else known_mean(own.reshape(-1, self.merged), axis=1)


def size_of(values: Floats) -> float:
    """What to divide by, so that a fit comes out the same in any unit."""
    size = float(known_mean(np.abs(values).ravel()))
    return size if size > 1e-30 else 1.0
