"""Features for what people do: a home's load and its hot water."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.absence import presence
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import Profiles, ageing, blur, fading

# A first day's shape, as multiples of the mean at every third hour from midnight.
TYPICAL_DAY = np.array([0.6, 0.45, 0.85, 1.05, 1.15, 1.0, 1.55, 1.35])
FIRM_SHARE = 0.75


def household(window: Window, usual: float) -> Features:
    home = presence(window)
    guess = usual * np.interp(window.slot_hours, np.arange(0, 24, 3), TYPICAL_DAY, period=24)
    days = Profiles(window, window.filled, home.at_home, guess, half_life=22)
    columns = {name: column * (1 - home.away) for name, column in habit_columns(days).items()}
    emptiness = home.away_profile[window.step_slots] - days.base
    last_day = np.sort(window.recent(window.values, 1))
    standby = last_day[window.per_day // 5] - home.standby
    age = ageing(window, 40)
    often_away = 1 - age @ home.at_home.sum(axis=1) / (age @ window.known.sum(axis=1) + 1e-9)
    columns |= {
        "may_leave": (1 - home.away) * often_away * emptiness * window.known.any(),
        "away": home.away * emptiness,
        "away_soon": home.away * emptiness * fading(window, 24.0),
        "standby": np.full(window.steps, (1 - home.away) * standby if standby == standby else 0.0),
    }
    # Past trips may all have been short, but a home that has been empty for two days is
    # forecast to stay nearly so for the next.
    firm = home.long_away * FIRM_SHARE * np.minimum(1, 1.5 * fading(window, 60.0))
    columns = {name: column * (1 - firm) for name, column in columns.items()}
    return Features(
        days.base + firm * emptiness,
        columns,
        days.spread,
        window.filled,
        home.at_home,
        presence=home,
    )


def habit_columns(days: Profiles) -> dict[str, Floats]:
    excess, calm = days.excess, days.calm
    short = days.profile(excess, "all", 2, 0.3)
    stickiness = _stickiness(days)
    yesterday = blur(days.window.recent(excess, 1)[::-1], 0.5)
    days_ahead, into_day = np.divmod(np.arange(days.window.steps), days.window.per_day)
    return {
        "days_2": short,
        "days_2_sticky": short * stickiness,
        "yesterday_sticky": yesterday[into_day] * stickiness ** (1 + days_ahead),
        "days_3_broad": days.profile(excess, "all", 3, 3),
        "days_3_calm": days.profile(calm, "all", 3, 0.3),
        "days_10_sharp": days.profile(excess, "all", 10, 0),
        "days_8_calm_sharp": days.profile(calm, "all", 8, 0),
        "days_10_calm": days.profile(calm, "all", 10, 1),
        "days_60_sharp": days.profile(excess, "all", 60, 0),
        "days_60_calm": days.profile(calm, "all", 60, 0.3),
        "type_7": days.profile(excess, "type", 7, 1),
        "type_40": days.profile(excess, "type", 40, 0.3),
        "school_40": days.profile(excess, "school", 40, 0.5),
        "weekday_14": days.profile(excess, "weekday", 14, 1.5),
        "weekday_40_broad": days.profile(calm, "weekday", 40, 3),
        "weekday_60": days.profile(excess, "weekday", 60, 0.3),
        "weekday_60_calm": days.profile(calm, "weekday", 60, 1),
        "last_step": days.surprise(excess, 0.05, 0.4),
        "last_hour": days.surprise(excess, 0.5, 2),
        "last_day": days.surprise(calm, 12, 24),
        "last_days": days.surprise(calm, 48, 200),
    }


def _stickiness(days: Profiles) -> Floats:
    """How far one day's excess has carried over to the next, at each step's time of day.

    High for a storage heater or air conditioning, nil for cooking.
    """
    smooth, weights = blur(days.excess, 0.5), ageing(days.window, 20)[1:]
    carried = blur(weights @ (smooth[1:] * smooth[:-1]), 1.5)
    size = blur(weights @ smooth[1:] ** 2, 1.5)
    return np.asarray(np.clip(carried / (size + 1e-30), 0, 1)[days.window.step_slots])
