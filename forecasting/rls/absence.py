"""Detects when nobody is at home, so that days away and days at home are forecast separately."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Flags, Floats
from forecasting.rls.history import Window
from forecasting.rls.profiles import RECENT_DAYS, age_weights, smooth

# Activity is use above the standby level. A day with less than this share of the usual is quiet.
AWAY_SHARE = 0.18
SLACK = 0.06  # A fridge may add this share of a usual day's activity.
# Once this many days of usual activity are missing, an absence is likely, certain, and long.
LIKELY, CERTAIN, LONG = 0.3, 1.0, 1.5
FEWEST_DAYS = 3
# A home's own pauses are taken from this many days. All but the longest are usual for it.
PAUSE_DAYS, USUAL_PAUSES = 28, 0.95
# A weekday is quiet by habit if it was so in this share of the weeks at home, and this often.
HABIT_SHARE, FEWEST_HABIT_WEEKS = 0.7, 3


@dataclass(frozen=True)
class Presence:
    at_home: Floats  # days x slots: 1 for a value measured with people at home, 0 while away
    standby: float
    away: float  # how sure it is that nobody is at home now, from 0 to 1
    long_away: float  # how sure it is that nobody has been at home for two days
    away_profile: Floats  # the use of the empty home at each time of day
    missing_days: float = 0.0  # the days of usual activity that the present quiet stretch lacks

    @classmethod
    def always(cls, counts: Floats, standby: float = 0.0) -> "Presence":
        return cls(counts, standby, 0.0, 0.0, np.full(counts.shape[1], standby))


def detect_presence(window: Window) -> Presence:
    values, known, per_day = window.filled, window.known, window.per_day
    parts = np.arange(min(6, per_day)) * per_day // min(6, per_day)
    sums, counts = (np.add.reduceat(each[-56:], parts, axis=1) for each in (values, known))
    standby = _quantile(sums[counts > 0] / counts[counts > 0], 0.06)
    seen = known.sum(axis=1)
    whole = seen > 0.7 * per_day
    activity = values.sum(axis=1) / np.maximum(seen, 1) - standby
    usual = _quantile(activity[-84:][whole[-84:]], 0.65)
    if whole.sum() < FEWEST_DAYS or usual <= 0:
        return Presence.always(known, standby)

    quiet = whole & (activity < AWAY_SHARE * usual)
    by_habit = _quiet_by_habit(window, quiet, whole)
    at_home = known * ~(quiet & ~by_habit)[:, None]
    steps, missing_days, usual_pause = _quiet_stretch(window, at_home, by_habit, standby)
    beyond = missing_days - max(usual_pause - LIKELY, 0)
    away = min(max((beyond - LIKELY) / (CERTAIN - LIKELY), 0.0), 1.0)
    at_home.ravel()[window.origin - steps : window.origin] *= 1 - away

    weights = (known - at_home) * age_weights(window, 3.0)[:, None]
    profile = np.full(per_day, standby)
    if weights.any():
        total, count = (weights * values).sum(axis=0), weights.sum(axis=0)
        level = total.sum() / count.sum()
        profile = level + smooth(total - level * count, 1.0) / (smooth(count, 1.0) + 1)
    long_away = min(max((beyond - LONG) / 0.4, 0.0), 1.0)
    return Presence(at_home, standby, away, long_away, profile, missing_days)


def _quiet_by_habit(window: Window, quiet: Flags, whole: Flags) -> Flags:
    """Return the days whose weekday is nearly always quiet, as in a flat used only for work."""
    weekdays = window.weekdays[: len(quiet)]
    is_lived_in = whole & (np.convolve(whole & ~quiet, np.ones(7), "same") > 0)
    weeks, quiet_weeks = (np.bincount(weekdays, is_lived_in & each, 7) for each in (whole, quiet))
    return np.asarray(quiet_weeks >= np.maximum(HABIT_SHARE * weeks, FEWEST_HABIT_WEEKS))[weekdays]


def _quiet_stretch(
    window: Window, at_home: Floats, by_habit: Flags, standby: float
) -> tuple[int, float, float]:
    """Return the present quiet stretch's steps, the days of activity it lacks, and a usual lack.

    A home that bathes now in the morning and now at night lacks half a day quite regularly.
    """
    per_day, weights = window.per_day, age_weights(window, 40.0) * ~by_habit
    activity = (window.filled - standby) * window.known
    usual = smooth(weights @ (activity * at_home), 0.5) / (smooth(weights @ at_home, 0.5) + 0.01)
    usual = np.maximum(usual, 0)
    if not usual.any():
        return 0, 0.0, 0.0
    usual, total = usual / usual.sum(), usual.sum()

    def sums(days: int) -> tuple[Floats, Floats]:
        """Return the usual activity, and that beyond an empty home's, summed back from now."""
        rows = slice(-days - 1, None)
        lived = window.known[rows] * usual * ~by_habit[rows, None]
        found = np.zeros((2, days * per_day + 1))
        found[0, 1:] = lived.ravel()[window.slot :][: days * per_day][::-1]
        found[1, 1:] = window.recent(activity, days) / total - 0.8 * AWAY_SHARE * found[0, 1:]
        expected, excess = found.cumsum(axis=1)
        return expected, excess

    expected, excess = sums(RECENT_DAYS)
    busy = excess[1:] > SLACK
    steps = int(busy.argmax()) if busy.any() else len(busy)
    if expected[steps] <= LIKELY:
        return steps, float(expected[steps]), 0.0
    expected, excess = sums(days := PAUSE_DAYS + 2)
    ends = per_day * np.arange(1, PAUSE_DAYS + 1)
    was_busy = excess[ends[:, None] + np.arange(1, 2 * per_day + 1)] > excess[ends, None] + SLACK
    pauses = expected[ends + was_busy.argmax(axis=1)] - expected[ends]
    counted = was_busy.any(axis=1) & (window.recent(at_home, days)[ends] > 0)
    return steps, float(expected[steps]), _quantile(pauses[counted], USUAL_PAUSES)


def _quantile(values: Floats, level: float) -> float:
    return float(np.sort(values)[int(level * len(values))]) if len(values) else 0.0
