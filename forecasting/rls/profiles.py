"""Daily profiles: weighted means of past days, smoothed around the clock."""

from functools import lru_cache
from typing import Literal

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY
from forecasting.rls.history import Window

BASE_BLUR_HOURS = 0.6
RECENT_DAYS = 6

# Which past days count for a coming one.
Alike = Literal["all", "type", "school", "weekday"]


class Profiles:
    """Of a table of days x slots, in which each cell counts as much as `counts` says."""

    def __init__(
        self, window: Window, values: Floats, counts: Floats, usual: Floats, half_life: float
    ) -> None:
        """`usual` stands in for each slot while nothing is known."""
        self.window, self.counts = window, counts
        weights = ageing(window, half_life)
        total, count = weights @ (values * counts), weights @ counts
        # Over the first half day, real values take over from the guess.
        doubt = max(0.0, 1 - count.sum() / window.per_day * 2)
        level = total.sum() / count.sum() if count.any() else 0.0
        unseen = doubt**2 * usual + (1 - doubt**2) * level
        blurred = blur(total - unseen * count, BASE_BLUR_HOURS)
        self.by_slot: Floats = unseen + blurred / (blur(count, BASE_BLUR_HOURS) + 0.01)
        self.base: Floats = self.by_slot[window.step_slots]
        self.excess: Floats = (values - self.by_slot) * counts
        self.spread = float(np.sqrt((self.excess**2).sum() / max(counts.sum(), 1.0)))
        # Without its peaks, which are mostly chance.
        self.calm: Floats = np.clip(self.excess, -1.5 * self.spread, 1.5 * self.spread)

    def profile(self, table: Floats, days: Alike, half_life: float, blur_hours: float) -> Floats:
        """For each step, the mean of `table` at its time of day. Few days shrink it to zero."""
        window, lean = self.window, 2.0 if days == "weekday" else 0.5
        weights = ageing(window, half_life)
        if days != "all":
            weights = weights * alike(window, days)
        means = blur(weights @ table, blur_hours) / (blur(weights @ self.counts, blur_hours) + lean)
        return means[window.step_slots] if days == "all" else window.pick(means)

    def surprise(self, table: Floats, memory_hours: float, fade_hours: float) -> Floats:
        """The latest mean of `table`, fading with the horizon. In a gap it fades too."""
        recent = self.window.recent(table, RECENT_DAYS)
        weights = decay(len(recent), self.window.step_hours / memory_hours)
        return np.asarray(weights @ recent / weights.sum() * fading(self.window, fade_hours))


def alike(window: Window, days: Alike) -> Floats:
    """Coming days x past days: 1 where the past day counts for the coming one."""
    if days not in window.likeness:
        weekdays, past = window.weekdays, len(window.values)
        labels = weekdays if days == "weekday" else 1 * (weekdays >= SATURDAY)
        if days == "school":
            labels = np.where(labels, 2, window.school_holidays)
        window.likeness[days] = (labels[past - 1 :, None] == labels[:past]).astype(float)
    return window.likeness[days]


def ageing(window: Window, half_life_days: float) -> Floats:
    """A weight for each past day."""
    return _ageing(len(window.values), half_life_days)


@lru_cache(maxsize=64)
def _ageing(days: int, half_life_days: float) -> Floats:
    return decay(days, np.log(2) / half_life_days)[::-1].copy()


@lru_cache(maxsize=2)
def nearness(days: int, half_life_days: float) -> Floats:
    """Days x days: a weight for each day's neighbours."""
    numbers = np.arange(days)
    return np.asarray(0.5 ** (np.abs(numbers[:, None] - numbers) / half_life_days))


def fading(window: Window, hours: float) -> Floats:
    return decay(window.steps, window.step_hours / hours)


@lru_cache(maxsize=128)
def decay(length: int, rate: float) -> Floats:
    # Cut off before the numbers get so small that arithmetic on them is slow.
    exponents = rate * np.arange(length, dtype=np.float64)
    return np.where(exponents < 50, np.exp(-np.minimum(exponents, 50)), 0.0)


def blur(profiles: Floats, hours: float) -> Floats:
    """Smooth along the last axis, around the clock: a habit at 07:00 says something about 07:15."""
    return profiles if hours == 0 else profiles @ _kernel(profiles.shape[-1], hours)


@lru_cache(maxsize=16)
def _kernel(per_day: int, hours: float) -> Floats:
    slots: Ints = np.arange(per_day)
    apart = np.abs(slots[:, None] - slots)
    widths = np.minimum(apart, per_day - apart) * 24 / per_day / hours
    kernel = np.exp(-0.5 * np.minimum(widths, 4) ** 2) * (widths < 4)
    return np.asarray(kernel / kernel.sum(axis=0))
