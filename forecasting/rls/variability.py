"""How a series varies: the size of its noise, and how much of that recurs on later days."""

from functools import lru_cache

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.calendar import SATURDAY
from forecasting.rls.history import Window
from forecasting.rls.profiles import Profiles, age_weights, smooth

PARTS_OF_DAY = 8
HALF_LIFE_DAYS = 60.0
# Drift is the difference between the sums of two such runs of days, one after the other.
DRIFT_DAYS = (1, 3, 8)


def noise(days: Profiles) -> tuple[Floats, Floats]:
    """Return the usual size of each step's error, and how its parts compare with the spread."""
    window, squares, overall = days.window, days.residuals**2, days.spread**2 + 1e-60
    weeks, last_days = age_weights(window, 20), age_weights(window, 3)
    by_slot = smooth(weeks @ squares, 1.0) / (smooth(weeks @ days.counts, 1.0) + 0.01)
    lately = (last_days @ squares).sum() / ((last_days @ days.counts).sum() + 0.01)
    last_day = window.recent(window.filled, 1)
    steps = np.diff(last_day) ** 2 if len(last_day) > 1 else np.zeros(1)
    parts = np.empty((4, window.steps))
    parts[0] = by_slot[window.step_slots]
    parts[1:] = np.array([[lately], [steps.mean()], [steps[: len(steps) // 4 + 1].mean()]])
    unit = np.sqrt(0.6 * parts[0] + 0.3 * lately + 0.1 * overall)
    return unit, np.log(np.minimum(parts / overall, 20) + 0.005) / 3


def carry_over(window: Window, smoothed: Floats) -> Floats:
    """Return how far a day's residual has carried over to the next, at each step's time of day.

    It is high for a storage heater or air conditioning, and zero for cooking.
    """
    weights = age_weights(window, 20)[1 - len(smoothed) :]
    carried = smooth(weights @ (smoothed[1:] * smoothed[:-1]), 1.0)
    size = smooth(weights @ smoothed[1:] ** 2, 1.0)
    return np.asarray(np.clip(carried / (size + 1e-30), 0, 1)[window.step_slots])


def persistence(window: Window, smoothed: Floats) -> list[float]:
    """Return how the residuals and their daily sums correlate with those 1, 2 and 7 days before."""
    weighted = smoothed * np.sqrt(age_weights(window, 30)[-len(smoothed) :, None])
    return [
        2 * float(np.vdot(each[lag:], each[:-lag]) / size)
        for each in (weighted, weighted.sum(axis=1))
        for size in [np.vdot(each, each) + 1e-300]
        for lag in (1, 2, 7)
    ]


def variance_ratios(days: Profiles) -> tuple[Floats, Floats]:
    """Return how far weekdays, weekends and drifts stand out from chance, and each day's offset.

    The first is 15 logarithms for each step, each near 0 for pure noise: five contrasts, each at
    that time of day, over all times, and in the daily means. The second is, for each step, how
    far its weekday's mean has lain from that of all days.
    """
    window = days.window
    parts, past = min(PARTS_OF_DAY, window.per_day), len(window.values)
    part_of = np.arange(window.per_day) * parts // window.per_day
    means = np.ones((window.per_day, parts + 1))
    means[:, :-1] = part_of[:, None] == np.arange(parts)
    means /= means.sum(axis=0)
    table, counts = days.clipped @ means, days.counts @ means
    table[:, -1] = days.residuals @ means[:, -1]
    age = age_weights(window, HALF_LIFE_DAYS)
    table -= age @ table / (age @ counts + 0.5) * counts

    weekdays = (window.weekdays[:past] == np.arange(7)[:, None]) * age
    working, free = weekdays[:SATURDAY], weekdays[SATURDAY:].sum(axis=0)
    weekly = np.vstack([working - working.sum(axis=0) / SATURDAY, free - 2 / 7 * age])
    sums, sizes = (weekly @ table) ** 2, weekly**2 @ counts
    contrasts, groups, shares = _drift_contrasts(past)
    found = np.vstack([sums[:-1].sum(axis=0), sums[-1], groups @ (contrasts @ table) ** 2])
    found /= np.vstack([sizes[:-1].sum(axis=0), sizes[-1], shares @ counts]) + 0.3
    by_chance = age @ table**2 / (age @ counts + 0.3) + 1e-300
    ratios = np.empty((3, len(found), parts))
    ratios[0] = found[:, :-1] / by_chance[:-1]
    ratios[1] = found[:, :-1].sum(axis=1, keepdims=True) / by_chance[:-1].sum()
    ratios[2] = found[:, -1:] / by_chance[-1]
    logarithms = 0.8 * np.log(np.minimum(ratios, 100) + 0.15).reshape(-1, parts)
    offsets = weekdays @ table[:, -1] / (weekdays @ counts[:, -1] + 1)
    coming = window.weekdays[past - 1 + window.step_days]
    return logarithms.take(part_of[window.step_slots], axis=1), offsets[coming]


@lru_cache(maxsize=1)
def _drift_contrasts(days: int) -> tuple[Floats, Floats, Floats]:
    """Return the contrasts, their weights in each length of run, and each day's share in those."""
    runs = [(length, age) for length in DRIFT_DAYS for age in range(0, days - 2 * length, length)]
    contrasts, groups = np.zeros((len(runs), days)), np.zeros((len(DRIFT_DAYS), len(runs)))
    for row, (length, age) in enumerate(runs):
        contrasts[row, days - age - 2 * length : days - age] = np.repeat([-1, 1], length)
        groups[DRIFT_DAYS.index(length), row] = 0.5 ** (age / HALF_LIFE_DAYS)
    return contrasts, groups, groups @ contrasts**2
