"""Values that each last from a start to an end, and their means over even steps."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from agent.analyst.files.limits import MOST_STEPS
from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

# So many equal spacings in a row are a step of their own, and not rows that are missing.
# A longer step in the midst of a file takes more, since chance drops every other row too.
SHORTEST_RUN, SHORTEST_COARSE_RUN = 6, 20
LARGEST_JITTER_S = 30


@dataclass(frozen=True)
class Spans:
    file: str
    starts: Floats  # rising
    ends: Floats  # none past the next start
    values: Floats  # NaN in gaps
    step_s: int | None  # None if the rows are irregular

    def even(self, step_s: int, *, on_clock: bool = False) -> Series:
        """A step needs values over half of its length. `on_clock` aligns the steps with UTC."""
        first_s = self.starts[0] - self.starts[0] % (step_s if on_clock else 1)
        count = int(np.ceil((self.ends[-1] - first_s) / step_s))
        if count > MOST_STEPS:
            cause = f"{self.file} spans over {MOST_STEPS:,} steps of {duration(step_s)}"
            raise UserError(cause, "check its first and last times, or split it")
        return Series(int(first_s), step_s, self.on(first_s, step_s, count))

    def on(self, start_s: float, step_s: int, count: int) -> Floats:
        firsts, lasts = (
            np.clip((at - start_s) / step_s, 0, count) for at in (self.starts, self.ends)
        )
        values = np.full(count, np.nan)
        if not (firsts % 1).any() and not (lasts % 1).any():  # nothing to average: keep every digit
            sizes = (lasts - firsts).astype(int)
            places = np.repeat(firsts.astype(int) - sizes.cumsum() + sizes, sizes)
            values[places + np.arange(len(places))] = np.repeat(self.values, sizes)
        else:
            known = ~np.isnan(self.values)
            cover = _integrate(firsts, lasts, 1.0 * known, count)
            sums = _integrate(firsts, lasts, np.where(known, self.values, 0), count)
            np.divide(sums, cover, out=values, where=cover >= 0.5 - 1e-9)
        return values

    def is_spread(self, series: Series) -> Flags:
        """For each step, whether its value is the mean of a longer time."""
        middles = series.start_s + (np.arange(len(series.values)) + 0.5) * series.step_s
        rows = np.maximum(np.searchsorted(self.starts, middles, side="right") - 1, 0)
        return (self.ends - self.starts)[rows] > series.step_s

    @cached_property
    def common_step_s(self) -> int | None:
        """The longest step on whose edges all rows begin and end, if it is of any use."""
        if self.step_s is None:
            return None
        edges = (
            (each - self.starts[0]).round().astype(np.int64) for each in (self.starts, self.ends)
        )
        common = math.gcd(*(int(np.gcd.reduce(each)) for each in edges))
        return common if common >= min(self.step_s, 300) else None


def _integrate(firsts: Floats, lasts: Floats, rates: Floats, count: int) -> Floats:
    edges = np.arange(count + 1)
    rows = np.maximum(np.searchsorted(firsts, edges, side="right") - 1, 0)
    before: Floats = np.concatenate([[0], (rates * (lasts - firsts)).cumsum()])[rows]
    inside: Floats = rates[rows] * (np.clip(edges, firsts[rows], lasts[rows]) - firsts[rows])
    return np.diff(inside + before)


def snap_to_grid(times: Floats) -> Floats:
    """A logger that means to write each quarter hour does so a few seconds early or late."""
    step_s = 60 * round(float(np.median(np.diff(times))) / 60)
    if step_s:
        grid = min(step_s, STEP_S if step_s % STEP_S == 0 else 60)
        near = np.round(times / grid) * grid
        if np.abs(near - times).max() <= min(step_s / 20, LARGEST_JITTER_S) and np.diff(near).all():
            return near
    return times


def find_steps(times: Floats, *, marks_ends: bool = False) -> Floats | None:
    """Each row's step, which may change within a file. None if the rows are irregular."""
    gaps = np.diff(times)[::-1] if marks_ends else np.diff(times)
    days = np.round(gaps / DAY_S) * DAY_S
    nominal = np.where((days > 0) & (np.abs(gaps - days) <= HOUR_S), days, gaps)
    firsts = np.flatnonzero(np.diff(nominal, prepend=np.nan) != 0)
    sizes, counts = np.unique(nominal, return_counts=True)
    usual = sizes[counts.argmax()]
    lengths = np.diff(firsts, append=len(gaps))
    is_inner = (firsts > 0) & (firsts + lengths < len(gaps)) & (nominal[firsts] > usual)
    runs = firsts[lengths >= np.where(is_inner, SHORTEST_COARSE_RUN, SHORTEST_RUN)]
    if not len(runs) and sizes[0] >= 300 and not (sizes % sizes[0]).any():
        usual = sizes[0]
    steps = np.full(len(times), usual)
    if len(runs):
        latest = np.searchsorted(runs, np.arange(len(times)), side="right") - 1
        steps = nominal[runs[np.maximum(latest, 0)]]
    finest = min(usual, steps.min())
    unit = np.gcd.reduce(np.unique([finest, *np.unique(steps)]).astype(np.int64))
    fits = nominal == steps[:-1]
    if finest < 1 or (sizes % unit).any() or (fits.mean() < 0.5 and finest < STEP_S):
        return None
    # Rows that are closer than their run says belong to a finer step.
    steps[:-1] = np.where(fits, gaps, np.minimum(steps[:-1], gaps))
    return steps[::-1] if marks_ends else steps


def most_common_length(lengths: Floats) -> int:
    sizes, counts = np.unique(lengths.round(), return_counts=True)
    return max(1, int(sizes[counts.argmax()]))


def duration(seconds: float) -> str:
    for name, size in (("d", DAY_S), ("h", HOUR_S), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g} {name}"
    return f"{seconds:g} s"
