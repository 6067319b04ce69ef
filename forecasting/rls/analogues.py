"""Finds the past days that resemble the coming ones: in their weather, or in the day before."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.distributions import DAYS, Distributions
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights

PARTS_OF_DAY = 12
# A past day gets a quarter of the full weight if its temperature is off by so many kelvin, or if
# the day before it differs from the last day by this share of the median squared difference.
HALF_WIDTH_K, HALF_WIDTH = 2.0, 0.3
WEATHER_HALF_LIFE_DAYS, HALF_LIFE_DAYS, SMOOTHING_HOURS = 15.0, 30.0, 0.4


def after_similar_days(
    window: Window, values: Distributions, known: Floats, standby: float
) -> tuple[Floats, Floats]:
    """Return the distribution on days that followed one like the last, and their weight in days."""
    per_day = window.per_day
    parts = min(PARTS_OF_DAY, per_day)
    sums = 1.0 * (np.arange(per_day)[:, None] * parts // per_day == np.arange(parts))
    # The root keeps one large peak from deciding which days are alike.
    roots = np.sqrt(np.maximum(window.recent(window.filled, DAYS + 1) - standby, 0))
    counted = window.recent(window.known, DAYS + 1)
    totals, counts = (each.reshape(-1, per_day) @ sums for each in (roots * counted, counted))
    means, shared = totals / np.maximum(counts, 1), counts[1:] * counts[0]
    overlap = shared.sum(axis=1)
    apart = ((means[1:] - means[0]) ** 2 * shared).sum(axis=1) / (overlap + 1e-9)
    compared = np.sort(apart[:28][overlap[:28] > 0])
    usual = compared[len(compared) // 2] if len(compared) else 0.0
    width = HALF_WIDTH * usual + 1e-9 * apart.max() + 1e-300
    likeness = np.where(overlap > 0, (width / (width + apart)) ** 2, 0.05)
    weights = np.zeros_like(known)
    weights.ravel()[window.origin - DAYS * per_day : window.origin] = likeness[::-1].repeat(per_day)
    found, weight = _distribution(window, values, weights * known, HALF_LIFE_DAYS)
    return found[:, window.step_slots], weight[window.step_slots]


def in_similar_weather(
    window: Window, values: Distributions, known: Floats, celsius: Floats
) -> tuple[Floats, Floats]:
    """Return the distribution on days that were as cold at that time, and their weight in days.

    `celsius` holds the past steps, and then the coming ones.
    """
    past, coming = np.zeros_like(known), celsius[window.origin :]
    past.ravel()[: window.origin] = celsius[: window.origin]
    parts = []
    for first in range(0, window.steps, window.per_day):
        day = slice(first, first + window.per_day)
        by_slot, slots = np.full(window.per_day, coming[first]), window.step_slots[day]
        by_slot[slots] = coming[day]
        weights = known / (1 + ((past - by_slot) / HALF_WIDTH_K) ** 2) ** 2
        rows = np.vstack(_distribution(window, values, weights, WEATHER_HALF_LIFE_DAYS))
        parts.append(rows[:, slots])
    found = np.concatenate(parts, axis=1)
    return found[:-1], found[-1]


def _distribution(
    window: Window, values: Distributions, weights: Floats, half_life: float
) -> tuple[Floats, Floats]:
    found = values.by_slot(weights, half_life, SMOOTHING_HOURS)
    return found, age_weights(window, half_life) @ weights
