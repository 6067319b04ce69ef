"""Features for whether a car is plugged in."""

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import (
    Average,
    Profiles,
    age_weights,
    decay,
    lead_decay,
    matching_days,
    smooth,
)

HALF_LIFE_DAYS, SMOOTHING_HOURS = 60.0, 0.5
OTHER_TYPE_WEIGHT, SAME_WEEKDAY_WEIGHT = 0.15, 1.5
# A stay, plugged in or away, is classed by how long it has lasted. These are the class borders.
STAY_HOURS = np.array([0.5, 1, 2, 4, 8, 12, 18, 24, 36, 48, 96])
AVERAGES = {
    "days_4": Average("all", 4, 1),
    "days_60_broad": Average("all", 60, 2),
    "type_20": Average("type", 20, 0.5),
    "weekday_60": Average("weekday", 60, 1),
}


def car_features(window: Window, usual: float) -> Features:
    guess = np.full(window.per_day, usual)
    days = Profiles(window, window.filled, window.known, guess, half_life=40)
    residuals = days.residuals
    chance, gone = _stays(window) if window.recent(window.known, 1)[0] else (days.base, 0.0)
    columns = {
        "stays": chance - days.base,
        "stays_soon": (chance - days.base) * lead_decay(window, 8),
        "gone_for_days": -chance * np.clip((gone - 24) / 48, 0, 1),
        "similar_days": _similar_days(window, residuals),
        **days.averages(AVERAGES),
        "last_days": days.recent_mean(residuals, 48, 200),
    }
    return Features(days.base, columns, days.spread, window.filled, window.known)


def _stays(window: Window) -> tuple[Floats, float]:
    """Return the chance of being plugged in at each step, and the hours that the car has been gone.

    The chances of arriving and of leaving are run forward from the present state. They depend on
    the time of day, the type of day and how long the stay has lasted.
    """
    origin, steps = window.origin, window.steps
    plugged, known = window.filled.ravel() >= 0.5, window.known.ravel() > 0
    before, watched = np.roll(plugged, 1), known & np.roll(known, 1)
    changed, numbers = watched & (before != plugged), np.arange(len(known))
    lasted = numbers + 1 - np.maximum(np.maximum.accumulate(numbers * changed), known.argmax())
    classes = np.searchsorted(STAY_HOURS, np.roll(lasted, 1) * window.step_hours)
    rates = [_rates(window, watched & (before == state), changed, classes) for state in (0, 1)]
    hazards, factors = np.array([each[0] for each in rates]), np.array([each[1] for each in rates])

    present, so_far = int(plugged[origin - 1]), int(lasted[origin - 1])
    ahead = np.arange(steps) * window.step_hours
    by_length = factors[present, np.searchsorted(STAY_HOURS, so_far * window.step_hours + ahead)]
    goes_on = np.cumprod(1 - np.minimum(hazards[present] * by_length, 1))
    # These are the chances that a stay away, or one plugged in, begins at each step.
    begun, shares = np.zeros((2, 2, steps))
    begun[1 - present] = -np.diff(goes_on, prepend=1)
    later = factors[:, np.searchsorted(STAY_HOURS, ahead)][:, ::-1].copy()
    for step, hazard in enumerate(hazards.T[:, :, None]):
        staying = shares[:, :step]
        ending = np.minimum(hazard * later[:, steps - step :], 1) * staying
        staying -= ending
        shares[:, step] = begun[:, step] = begun[:, step] + np.add.reduce(ending, 1)[::-1]
    chance = present + (begun[1] - begun[0]).cumsum()
    return chance, (1 - present) * so_far * window.step_hours


def _rates(window: Window, staying: Flags, changed: Flags, classes: Ints) -> tuple[Floats, Floats]:
    """Return the chance that a stay ends at each coming step, and a factor for each stay length."""
    shape, age = window.values.shape, age_weights(window, HALF_LIFE_DAYS)
    exposed, ended = (each.reshape(shape).astype(float) for each in (staying, staying & changed))
    overall = (age @ ended.sum(axis=1) + 0.5) / (age @ exposed.sum(axis=1) + window.per_day / 4)

    def by_length(table: Floats) -> Floats:
        weighted = (table * age[:, None]).ravel()
        return np.bincount(classes, weighted, len(STAY_HOURS) + 1).astype(float)

    def rate(weights: Floats, at_risk: Floats, prior: Floats | float, shrinkage: float) -> Floats:
        endings, chances = (smooth(weights @ each, SMOOTHING_HOURS) for each in (ended, at_risk))
        return (endings + shrinkage * prior) / (chances + shrinkage)

    # Time of day and length are correlated, so each is fitted in turn with the other fixed.
    at_risk = exposed
    for _ in range(2):
        usual = rate(age, at_risk, overall, 0.5)
        factors = (by_length(ended) + 1.5) / (by_length(exposed * usual) + 1.5)
        at_risk = exposed * factors[classes].reshape(shape)
    likeness = np.maximum(matching_days(window, "type"), OTHER_TYPE_WEIGHT)
    likeness = (likeness + SAME_WEEKDAY_WEIGHT * matching_days(window, "weekday")) / 1.5
    return window.pick(rate(age * likeness, at_risk, usual, 2)), factors


def _similar_days(window: Window, residuals: Floats) -> Floats:
    """Return the mean residual that followed past hours which resemble the latest ones."""
    cells, back = window.stretches(100)
    hours = decay(max(1, window.per_day // 4), window.step_hours / 1.5)
    lead_up = window.origin - 1 - np.arange(len(hours))
    state = window.filled.ravel()
    unlike = np.abs(state[lead_up - back[:, None] * window.per_day] - state[lead_up]) @ hours
    weights = (np.exp(-4 * unlike / hours.sum()) * 0.5 ** (back / HALF_LIFE_DAYS))[:, None]
    likeness = np.maximum(matching_days(window, "type"), 0.3)
    types = likeness[window.step_days, cells // window.per_day]
    weights = weights * types * window.known.ravel()[cells]
    return np.asarray((weights * residuals.ravel()[cells]).sum(axis=0) / (weights.sum(axis=0) + 1))
