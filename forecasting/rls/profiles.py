"""Daily profiles: weighted means of past days, smoothed around the clock."""

from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY
from forecasting.rls.history import Window

BASE_SMOOTHING_HOURS = 0.6
RECENT_DAYS = 6

# This selects the past days that a profile averages for a coming day.
DayMatch = Literal["all", "type", "school", "weekday"]


class Profiles:
    """The mean day of a table of days x slots, weighted by `counts`, and the residuals from it."""

    def __init__(
        self, window: Window, values: Floats, counts: Floats, usual: Floats, half_life: float
    ) -> None:
        """Compute the mean day. `usual` is a guess at it, for as long as nothing is known."""
        self.window, self.counts = window, counts
        weights = age_weights(window, half_life)
        total, count = weights @ (values * counts), weights @ counts
        # Over the first half day, real values take over from the guess.
        guess_share = max(0.0, 1 - count.sum() / window.per_day * 2)
        level = total.sum() / count.sum() if count.any() else 0.0
        unseen = guess_share**2 * usual + (1 - guess_share**2) * level
        smoothed = smooth(total - unseen * count, BASE_SMOOTHING_HOURS)
        self.by_slot: Floats = unseen + smoothed / (smooth(count, BASE_SMOOTHING_HOURS) + 0.01)
        self.base: Floats = self.by_slot[window.step_slots]
        self.residuals: Floats = (values - self.by_slot) * counts
        self.spread = float(np.sqrt((self.residuals**2).sum() / max(counts.sum(), 1.0)))
        # Peaks are mostly chance, so some features use residuals without them.
        self.clipped: Floats = np.clip(self.residuals, -1.5 * self.spread, 1.5 * self.spread)

    def profile(self, table: Floats, days: DayMatch, half_life: float, width_h: float) -> Floats:
        """Return the mean of `table` at each step's time of day, shrunk to zero if days are few."""
        window, shrinkage = self.window, 2.0 if days == "weekday" else 0.5
        weights = age_weights(window, half_life)
        if days != "all":
            weights = weights * matching_days(window, days)
        count = smooth(weights @ self.counts, width_h) + shrinkage
        means = smooth(weights @ table, width_h) / count
        return means[window.step_slots] if days == "all" else window.pick(means)

    def recent_mean(self, table: Floats, memory_hours: float, fade_hours: float) -> Floats:
        """Return the recent mean of `table`, decaying with the lead time and during a gap."""
        recent = self.window.recent(table, RECENT_DAYS)
        weights = decay(len(recent), self.window.step_hours / memory_hours)
        return np.asarray(weights @ recent / weights.sum() * lead_decay(self.window, fade_hours))


def matching_days(window: Window, days: DayMatch) -> Floats:
    """Return coming days x past days, with 1 where the two days are of the same class."""
    if days not in window.likeness:
        weekdays, past = window.weekdays, len(window.values)
        labels = weekdays if days == "weekday" else 1 * (weekdays >= SATURDAY)
        if days == "school":
            labels = np.where(labels, 2, window.school_holidays)
        window.likeness[days] = (labels[past - 1 :, None] == labels[:past]).astype(float)
    return window.likeness[days]


def age_weights(window: Window, half_life_days: float) -> Floats:
    """Return a weight for each past day, which halves with every half-life of age."""
    return _age_weights(len(window.values), half_life_days)


@lru_cache(maxsize=64)
def _age_weights(days: int, half_life_days: float) -> Floats:
    return decay(days, np.log(2) / half_life_days)[::-1].copy()


@lru_cache(maxsize=2)
def neighbour_weights(days: int, half_life_days: float) -> Floats:
    """Return days x days of weights, which halve with every half-life between two days."""
    numbers = np.arange(days)
    return np.asarray(0.5 ** (np.abs(numbers[:, None] - numbers) / half_life_days))


def lead_decay(window: Window, hours: float) -> Floats:
    return decay(window.steps, window.step_hours / hours)


@lru_cache(maxsize=128)
def decay(length: int, rate: float) -> Floats:
    # Cut off before the numbers get so small that arithmetic on them is slow.
    exponents = rate * np.arange(length, dtype=np.float64)
    return np.where(exponents < 50, np.exp(-np.minimum(exponents, 50)), 0.0)


def smooth(profiles: Floats, hours: float) -> Floats:
    """Return profiles smoothed around the clock, as use at 07:00 says something about 07:15."""
    return profiles if hours == 0 else profiles @ _kernel(profiles.shape[-1], hours).copy()


@lru_cache(maxsize=16)
def _kernel(per_day: int, hours: float) -> Floats:
    """Return slots x slots of weights. Each row is the one before, turned, so they share memory."""
    slots: Ints = np.arange(per_day)
    widths = np.minimum(slots, per_day - slots) * 24 / per_day / hours
    row = np.exp(-0.5 * np.minimum(widths, 4) ** 2) * (widths < 4)
    return sliding_window_view(np.tile(row / row.sum(), 2), per_day)[:0:-1]
