"""Detects when nobody is at home, so that days away and days at home are forecast separately."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.history import Window
from forecasting.rls.profiles import RECENT_DAYS, age_weights, smooth

# Activity is use above the standby level. A day with less than this share of the usual is away.
AWAY_SHARE = 0.18
SLACK = 0.06  # A fridge may add this share of a usual day's activity.
# Once this many days of usual activity are missing, an absence is likely, certain, and long.
LIKELY, CERTAIN, LONG = 0.3, 1.0, 1.5
FEWEST_DAYS = 3


@dataclass(frozen=True)
class Presence:
    at_home: Floats  # days x slots: 1 for a value measured with people at home, 0 while away
    standby: float
    away: float  # how sure it is that nobody is at home now, from 0 to 1
    long_away: float  # how sure it is that nobody has been at home for two days
    away_profile: Floats  # the use of the empty home at each time of day


def detect_presence(window: Window) -> Presence:
    values, known, per_day = window.filled, window.known, window.per_day
    parts = np.linspace(0, per_day, min(6, per_day), endpoint=False).astype(int)
    sums, counts = (np.add.reduceat(each[-56:], parts, axis=1) for each in (values, known))
    standby = _quantile(sums[counts > 0] / counts[counts > 0], 0.06)
    seen = known.sum(axis=1)
    whole = seen > 0.7 * per_day
    activity = values.sum(axis=1) / np.maximum(seen, 1) - standby
    usual = _quantile(activity[-84:][whole[-84:]], 0.65)
    if whole.sum() < FEWEST_DAYS or usual <= 0:
        return Presence(known, standby, 0.0, 0.0, np.full(per_day, standby))

    at_home = known * ~(whole & (activity < AWAY_SHARE * usual))[:, None]
    steps, missing_days = _quiet_stretch(window, at_home, standby)
    away = float(np.clip((missing_days - LIKELY) / (CERTAIN - LIKELY), 0, 1))
    at_home.ravel()[window.origin - steps : window.origin] *= 1 - away

    weights = (known - at_home) * age_weights(window, 3.0)[:, None]
    level = (weights * values).sum() / weights.sum() if weights.any() else standby
    count = smooth(weights.sum(axis=0), 1.0) + 1
    shape = smooth((weights * (values - level)).sum(axis=0), 1.0) / count
    long_away = float(np.clip((missing_days - LONG) / 0.4, 0, 1))
    return Presence(at_home, standby, away, long_away, level + shape)


def _quiet_stretch(window: Window, at_home: Floats, standby: float) -> tuple[int, float]:
    """Return the steps of the quiet stretch that ends now, and the days of activity it lacks."""
    weights = age_weights(window, 40.0)
    activity = (window.filled - standby) * window.known
    usual = smooth(weights @ (activity * at_home), 0.5) / (smooth(weights @ at_home, 0.5) + 0.01)
    usual = np.maximum(usual, 0)
    if not usual.any():
        return 0, 0.0
    expected = window.recent(window.known * usual, RECENT_DAYS).cumsum() / usual.sum()
    actual = window.recent(activity, RECENT_DAYS).cumsum() / usual.sum()
    busy = actual > 0.8 * AWAY_SHARE * expected + SLACK
    steps = int(busy.argmax()) if busy.any() else len(busy)
    return steps, float(expected[steps - 1]) if steps else 0.0


def _quantile(values: Floats, level: float) -> float:
    return float(np.sort(values)[int(level * len(values))]) if len(values) else 0.0
