"""Daily profiles: weighted means of past days, smoothed around the clock."""

from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY
from forecasting.rls.history import Window

BASE_SMOOTHING_HOURS = 0.6
RECENT_DAYS = 6

# This selects the past days that a profile averages for a coming day.
DayMatch = Literal["all", "type", "school", "weekday"]


class Average(NamedTuple):
    """Which past days a profile of residuals averages, and how."""

    days: DayMatch
    half_life: float
    width_h: float
    calm: bool = False  # whether the residuals' peaks are cut off


class Profiles:
    """The mean day of a table of days x slots, weighted by `counts`, and the residuals from it."""

    def __init__(
        self,
        window: Window,
        values: Floats,
        counts: Floats,
        usual: Floats,
        half_life: float,
        *,
        sharp: bool = False,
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
        if sharp:
            self.by_slot += _real_detail(values - self.by_slot, counts, weights)
        self.base: Floats = self.by_slot[window.step_slots]
        self.residuals: Floats = (values - self.by_slot) * counts
        self.spread = float(np.linalg.norm(self.residuals) / np.sqrt(max(counts.sum(), 1.0)))
        # Peaks are mostly chance, so some features use residuals without them.
        self.clipped: Floats = self.residuals.clip(-1.5 * self.spread, 1.5 * self.spread)

    def averages(self, wanted: dict[str, Average]) -> dict[str, Floats]:
        """Return mean residuals at each step's time of day, shrunk to zero if days are few."""
        window = self.window
        found: dict[str, Floats] = {}
        cells = window.step_days * window.per_day + window.step_slots
        for batch in _batches(len(self.counts), (*wanted.items(),)):
            weights = batch.ages
            if batch.matches:
                weights = weights * np.array(
                    [matching_days(window, days) for days in batch.matches]
                )
            sums = np.empty((len(weights), 2, weights.shape[1], window.per_day))
            sums[: batch.plain, 0] = _product(weights[: batch.plain], self.residuals)
            sums[batch.plain :, 0] = _product(weights[batch.plain :], self.clipped)
            sums[:, 1] = _product(weights, self.counts)
            for width_h, rows in batch.widths_h.items():
                sums[rows] = _product(sums[rows], kernel(window.per_day, width_h))
            means = (sums[:, 0] / (sums[:, 1] + batch.shrinkage)).reshape(len(weights), -1)
            picked = means.take(cells if batch.matches else window.step_slots, axis=1)
            found |= dict(zip(batch.names, picked, strict=True))
        return {name: found[name] for name in wanted}

    @cached_property
    def likeness(self) -> Floats:
        """Return slots x slots: 1 where a row's mean is within a column's noise, and less beyond.

        Smoothing that is weighted by this does not blur the edges of a timer.
        """
        age = age_weights(self.window, 10)
        count = age @ self.counts
        noise = (age @ self.residuals**2 + 0.1 * self.spread**2) / (count + 0.1) + 1e-60
        apart = (self.by_slot[:, None] - self.by_slot) ** 2
        return np.asarray((noise / (noise + apart)) ** 2)

    def recent_mean(self, table: Floats, memory_hours: float, fade_hours: float) -> Floats:
        """Return the recent mean of `table`, decaying with the lead time and during a gap."""
        recent = self.window.recent(table, RECENT_DAYS)
        weights = decay(len(recent), self.window.step_hours / memory_hours)
        return np.asarray(weights @ recent / weights.sum() * lead_decay(self.window, fade_hours))


def _real_detail(residuals: Floats, counts: Floats, weights: Floats) -> Floats:
    """Return what smoothing took from the mean day, as far as that stands out from the noise.

    So a timer keeps its edges, while a habit that varies stays smooth.
    """
    count, counted = weights @ counts + 1e-9, residuals * counts
    detail = weights @ counted / count
    # The second term stands for the noise that a few days cannot show.
    variance = weights @ (counted * residuals) / count - detail**2 + detail**2 / (1 + count**2)
    noise, size = smooth(np.array([variance / (count + 1), detail**2]), BASE_SMOOTHING_HOURS)
    return np.asarray(detail * np.maximum(1 - noise / (size + 1e-300), 0) * (count > 1))


class _Batch(NamedTuple):
    """The settings of several averages, arranged so that a few products compute them all."""

    names: list[str]
    plain: int  # how many come before the calm ones
    matches: list[DayMatch]  # empty if all days count, so that one profile serves each coming day
    ages: Floats  # averages x 1 x past days
    shrinkage: Floats
    widths_h: dict[float, Ints]  # which averages have each width


@lru_cache(maxsize=4)
def _batches(days: int, wanted: tuple[tuple[str, Average], ...]) -> list[_Batch]:
    batches, ordered = [], sorted(wanted, key=lambda item: item[1].calm)
    for is_matched in (False, True):
        chosen = {name: each for name, each in ordered if (each.days != "all") == is_matched}
        matches, half_lives, widths_h, calm = zip(*chosen.values(), strict=True)
        batch = _Batch(
            [*chosen],
            calm.count(False),
            [*matches] if is_matched else [],
            np.array([[_age_weights(days, each)] for each in half_lives]),
            np.array([[[2.0 if each == "weekday" else 0.5]] for each in matches]),
            {each: np.flatnonzero(np.equal(widths_h, each)) for each in widths_h if each},
        )
        batches.append(batch)
    return batches


def _product(stack: Floats, matrix: Floats) -> Floats:
    """Return `stack @ matrix` from one product, which is quicker than one for each layer."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], matrix.shape[1])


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
    return profiles if hours == 0 else profiles @ kernel(profiles.shape[-1], hours).copy()


@lru_cache(maxsize=16)
def kernel(per_day: int, hours: float) -> Floats:
    """Return slots x slots of weights. Each row is the one before, turned, so they share memory."""
    slots: Ints = np.arange(per_day)
    widths = np.minimum(slots, per_day - slots) * 24 / per_day / hours
    row = np.exp(-0.5 * np.minimum(widths, 4) ** 2) * (widths < 4)
    return sliding_window_view(np.tile(row / row.sum(), 2), per_day)[:0:-1]
