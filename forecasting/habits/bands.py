"""How far the future may lie from the mean, judged by how past days varied."""

import numpy as np

from forecasting.arrays import Floats, weighted_quantiles
from forecasting.habits.features import alike
from forecasting.habits.history import Window

DAYS, HALF_LIFE_DAYS = 56, 21.0
OTHER_TYPE_WEIGHT = 0.4
NEIGHBOUR_HOURS = 0.75
STEPS_AT_ONCE = 48  # bounds the memory


def quantiles(window: Window, mean: Floats, levels: Floats, *, signed: bool) -> Floats:
    """Steps x levels, from past values near each step's time of day. NaN where there are none."""
    reach = max(1, round(NEIGHBOUR_HOURS * window.per_day / 24))
    shifts = np.linspace(-reach, reach, min(7, 2 * reach + 1)).round().astype(int)
    nearness = 1 - np.abs(shifts) / (reach + 0.5)
    by_slot, day_weights = window.values[-DAYS:].T, _day_weights(window)[:, -DAYS:]
    usual, spread = np.empty(len(mean)), np.empty((len(mean), len(levels)))
    for first in range(0, len(mean), STEPS_AT_ONCE):
        part = slice(first, first + STEPS_AT_ONCE)
        past = by_slot[(window.step_slots[part, None] + shifts) % window.per_day]
        weights = day_weights[window.step_days[part], None] * nearness[:, None] * np.isfinite(past)
        samples, weights = (
            np.nan_to_num(past).reshape(len(past), -1),
            weights.reshape(len(past), -1),
        )
        total = weights.sum(axis=1)
        usual[part] = (samples * weights).sum(axis=1) / np.where(total > 0, total, np.nan)
        spread[part] = weighted_quantiles(samples, weights, levels)
    return _move(spread, usual[:, None], mean[:, None], signed=signed)


def paths(window: Window, mean: Floats) -> tuple[Floats, Floats]:
    """Past stretches that began at this time of day, as whole futures, and their weights."""
    ahead = window.step_days * window.per_day + window.step_slots - window.slot
    nearest = int(ahead.max()) // window.per_day + 1
    back = np.arange(nearest, min(nearest + DAYS, len(window.values) - 1))
    past = window.values.ravel()[window.origin - back[:, None] * window.per_day + ahead]
    days = len(window.values) - 1 - back[:, None] + window.step_days
    weights = _day_weights(window)[window.step_days, days].mean(axis=1)
    whole = np.isfinite(past).mean(axis=1) >= 0.8
    return np.where(np.isfinite(past), past, mean)[whole], weights[whole]


def _day_weights(window: Window) -> Floats:
    likeness = np.maximum(alike(window, "type"), OTHER_TYPE_WEIGHT)
    return np.asarray(likeness * 0.5 ** (window.ages / HALF_LIFE_DAYS))


def _move(values: Floats, usual: Floats, mean: Floats, *, signed: bool) -> Floats:
    """Move values that average `usual` towards `mean`, without inventing a floor above zero."""
    if signed:
        return values + (mean - usual)
    return values * np.minimum((mean + 1e-9) / (usual + 1e-9), 3.0)
