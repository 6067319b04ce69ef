"""Features for what people do: a home's load and its hot water."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.absence import detect_presence
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import Profiles, age_weights, lead_decay, smooth

# A new model assumes this daily shape, in multiples of the mean at every third hour from midnight.
TYPICAL_DAY = np.array([0.6, 0.45, 0.85, 1.05, 1.15, 1.0, 1.55, 1.35])
FIRM_SHARE = 0.75


def household_features(window: Window, usual: float) -> Features:
    home = detect_presence(window)
    guess = usual * np.interp(window.slot_hours, np.arange(0, 24, 3), TYPICAL_DAY, period=24)
    days = Profiles(window, window.filled, home.at_home, guess, half_life=22)
    columns = {name: column * (1 - home.away) for name, column in profile_columns(days).items()}
    away_change = home.away_profile[window.step_slots] - days.base
    last_day = np.sort(window.recent(window.values, 1))
    standby = last_day[window.per_day // 5] - home.standby
    age = age_weights(window, 40)
    often_away = 1 - age @ home.at_home.sum(axis=1) / (age @ window.known.sum(axis=1) + 1e-9)
    columns |= {
        "may_leave": (1 - home.away) * often_away * away_change * window.known.any(),
        "away": home.away * away_change,
        "away_soon": home.away * away_change * lead_decay(window, 24.0),
        "standby": np.full(window.steps, (1 - home.away) * standby if standby == standby else 0.0),
    }
    # Past trips may all have been short, but a home that has been empty for two days is
    # forecast to stay nearly so for the next.
    firm = home.long_away * FIRM_SHARE * np.minimum(1, 1.5 * lead_decay(window, 60.0))
    columns = {name: column * (1 - firm) for name, column in columns.items()}
    base = days.base + firm * away_change
    return Features(base, columns, days.spread, window.filled, home.at_home, presence=home)


def profile_columns(days: Profiles) -> dict[str, Floats]:
    """Return the regressors. A name gives the days that are averaged and their half-life."""
    residuals, clipped = days.residuals, days.clipped
    short = days.profile(residuals, "all", 2, 0.3)
    carry_over = _carry_over(days)
    yesterday = smooth(days.window.recent(residuals, 1)[::-1], 0.5)
    days_ahead, into_day = np.divmod(np.arange(days.window.steps), days.window.per_day)
    return {
        "days_2": short,
        "days_2_sticky": short * carry_over,
        "yesterday_sticky": yesterday[into_day] * carry_over ** (1 + days_ahead),
        "days_3_broad": days.profile(residuals, "all", 3, 3),
        "days_3_calm": days.profile(clipped, "all", 3, 0.3),
        "days_10_sharp": days.profile(residuals, "all", 10, 0),
        "days_8_calm_sharp": days.profile(clipped, "all", 8, 0),
        "days_10_calm": days.profile(clipped, "all", 10, 1),
        "days_60_sharp": days.profile(residuals, "all", 60, 0),
        "days_60_calm": days.profile(clipped, "all", 60, 0.3),
        "type_7": days.profile(residuals, "type", 7, 1),
        "type_40": days.profile(residuals, "type", 40, 0.3),
        "school_40": days.profile(residuals, "school", 40, 0.5),
        "weekday_14": days.profile(residuals, "weekday", 14, 1.5),
        "weekday_40_broad": days.profile(clipped, "weekday", 40, 3),
        "weekday_60": days.profile(residuals, "weekday", 60, 0.3),
        "weekday_60_calm": days.profile(clipped, "weekday", 60, 1),
        "last_step": days.recent_mean(residuals, 0.05, 0.4),
        "last_hour": days.recent_mean(residuals, 0.5, 2),
        "last_day": days.recent_mean(clipped, 12, 24),
        "last_days": days.recent_mean(clipped, 48, 200),
    }


def _carry_over(days: Profiles) -> Floats:
    """Return how far a day's residual has carried over to the next, at each step's time of day.

    It is high for a storage heater or air conditioning, and zero for cooking.
    """
    smoothed, weights = smooth(days.residuals, 0.5), age_weights(days.window, 20)[1:]
    carried = smooth(weights @ (smoothed[1:] * smoothed[:-1]), 1.5)
    size = smooth(weights @ smoothed[1:] ** 2, 1.5)
    return np.asarray(np.clip(carried / (size + 1e-30), 0, 1)[days.window.step_slots])
