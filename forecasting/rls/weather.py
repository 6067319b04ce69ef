"""The part of a series that the outdoor temperature explains."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, neighbour_weights

# Each key is the hours over which the temperature is averaged, and its values are base temperatures
# for heating degrees. By mixing them, the fit finds the building's inertia and heating limit.
KNEES = {0: (22.0, 17.0, 12.0, 5.0), 4: (15.0,), 12: (15.0,), 24: (17.0, 10.0, 2.0), 72: (15.0,)}
# The sun heats too. Each sign of it counts as its means over these hours, as walls store heat.
SUN_HOURS, MIDDAY_H = ((0, 12), (0, 12, 36)), 13.0
HALF_LIFE_DAYS = 35.0
NEIGHBOUR_DAYS = 5.0
MILD_C = 15.0  # stands in where no temperature is known
RIDGE = 5.0  # in days x square kelvin
RECENT_DAYS = 28

# These are running means by their hours. Each holds the past steps, and then the coming ones.
Temperatures = dict[int, Floats]


def running_means(outdoor: Window) -> Temperatures:
    celsius = np.concatenate([outdoor.values.ravel()[: outdoor.origin], outdoor.coming])
    known = np.isfinite(celsius)
    sums, counts, means = np.where(known, celsius, 0).clip(-100, 100).cumsum(), known.cumsum(), {}
    for hours in KNEES:
        steps = max(round(hours / outdoor.step_hours), 1)
        count = _latest(counts, steps)
        means[hours] = np.where(count > 0, _latest(sums, steps) / np.maximum(count, 1), MILD_C)
    return means


def weather_part(
    window: Window, values: Floats, counts: Floats, means: Temperatures
) -> tuple[Floats, Floats]:
    """Return the part that the temperature explains, as past days x slots and for coming steps."""
    terms, past = _terms(window, means), np.zeros(counts.shape)
    explained = _slopes(window, values, terms, counts) @ terms
    past.ravel()[: window.origin] = explained[: window.origin]
    return past * counts, explained[window.origin :]


def unseen_part(past: Floats, counts: Floats, coming: Floats) -> Floats:
    """Return, by step, how far each coming day's weather part lies beyond that of any recent day.

    Past days say nothing of a cold snap, so they must not pull that part of the forecast back.
    """
    per_day, known = counts.shape[1], counts[-RECENT_DAYS:].sum(axis=1)
    is_known = known > per_day / 2
    if not is_known.any():
        return np.zeros(len(coming))
    seen = past[-RECENT_DAYS:].sum(axis=1)[is_known] / known[is_known]
    day = np.arange(len(coming)) // per_day
    means = np.bincount(day, coming) / np.bincount(day)
    return np.asarray((means - means.clip(seen.min(), seen.max()))[day])


def felt_c(means: Temperatures) -> Floats:
    """Return the temperature as a building of usual inertia feels it."""
    return 0.3 * means[0] + 0.7 * means[24]


def weather_situation(window: Window, means: Temperatures | None) -> Floats:
    """Return how cold each coming step is, and how that differs from the last hours and days."""
    if means is None:
        return np.zeros((5, window.steps))
    origin, felt = window.origin, felt_c(means)
    present, coming = means[0][origin:], felt[origin:]
    lately = felt[origin - 7 * window.per_day : origin].mean()
    changes = np.array([coming - felt[origin - 1], coming - lately, present - coming]) / 4
    levels = (np.array([present, coming]).clip(-20, 35) - 10) / 9
    return np.concatenate([levels, 3 * changes / (1 + np.abs(changes))])


def _terms(window: Window, means: Temperatures) -> Floats:
    """Return heating degrees and sunshine as terms x steps."""
    terms = np.empty((sum(map(len, KNEES.values())) + sum(map(len, SUN_HOURS)), len(means[0])))
    rows = iter(terms)
    for hours, knees in KNEES.items():
        for knee in knees:
            np.maximum(knee - means[hours], 0, out=next(rows))
    for sunshine, lasting in zip(_sunshine(window, means), SUN_HOURS, strict=True):
        sums = sunshine.cumsum()
        for hours in lasting:
            steps = max(round(hours / window.step_hours), 1)
            # Heat that lasts longer is spread thinner, which must not weaken it beside the ridge.
            np.multiply(_latest(sums, steps), (2 if hours > 24 else 1) / steps, out=next(rows))
    return terms


def _sunshine(window: Window, means: Temperatures) -> tuple[Floats, Floats]:
    """Return two signs of sunshine in the heating season, in kelvin.

    One is warmth beyond the last day's. The other is a midday that is warmer than the nights on
    both sides of it, which a warm front is not.
    """

    def later(values: Floats, hours: float) -> Floats:
        steps = round(hours / window.step_hours)
        return np.concatenate([values[steps:], np.full(steps, values[-1])])

    is_heating = ((16 - means[24]) / 4).clip(0, 1)
    daylight = 2 * np.exp(-0.5 * ((window.slot_hours - MIDDAY_H) / 3) ** 2)
    by_step = np.concatenate([np.resize(daylight, window.origin), daylight[window.step_slots]])
    peak = np.maximum(later(means[4], 4) - later(means[24], 14), 0)
    return is_heating * np.maximum(means[0] - means[24], 0), is_heating * by_step * peak


def _latest(sums: Floats, steps: int) -> Floats:
    """Return the sums over the last so many steps, given the running sums."""
    return np.concatenate([sums[:steps], sums[steps:] - sums[:-steps]])


def _slopes(window: Window, values: Floats, terms: Floats, counts: Floats) -> Floats:
    """Return the power per degree, fitted to each day less its neighbours at the same time of day.

    A fit across the whole window would also credit the temperature with the season's sunshine.
    The weather changes slowly, so the fit takes blocks of up to an hour, which is far quicker.
    """
    days, per_day = counts.shape
    size = max(each for each in range(1, max(per_day // 24, 1) + 1) if per_day % each == 0)
    count, total = (
        each.reshape(days, -1, size) @ np.ones(size) for each in (counts, values * counts)
    )
    # Each block gets the mean of the terms at its first and last step.
    cells = np.arange(0, counts.size, size)
    first, last = (
        terms.take(np.minimum(at, window.origin - 1), axis=1) for at in (cells, cells + size - 1)
    )
    tables = np.concatenate(
        [((first + last) / 2).reshape(-1, *count.shape), [total / np.maximum(count, 1)]]
    )
    near = neighbour_weights(days, NEIGHBOUR_DAYS)
    root = np.sqrt(count * age_weights(window, HALF_LIFE_DAYS)[:, None])
    rows = ((tables - near @ (tables * count) / (near @ count + 1e-9)) * root).reshape(
        len(tables), -1
    )
    products = rows @ rows.T / per_day
    information = products[:-1, :-1] + RIDGE * np.eye(len(terms))
    return np.asarray(np.linalg.solve(information, products[:-1, -1]), dtype=float)
