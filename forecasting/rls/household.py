"""Features for what follows people's habits: load, hot water, charging and heating."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.calendar import SATURDAY
from forecasting.core.model import LEVELS, Kind
from forecasting.rls import variability
from forecasting.rls.features import BandFeatures, Features
from forecasting.rls.habits import (
    ALIKE,
    ANALOGUES,
    LATEST,
    LONG,
    SHARP,
    SHORT,
    Habits,
    find_distributions,
    find_habits,
)
from forecasting.rls.history import Window
from forecasting.rls.latest import autoregression, robust_shifts
from forecasting.rls.profiles import Average, Profiles, age_weights, lead_decay, smooth
from forecasting.rls.weather import (
    weather_situation,
)

FIRM_SHARE = 0.75
# Regressors that hardly ever change sign are scaled down, so that their weights learn slowly.
SLOW = 0.3
# A name gives the days that are averaged and their half-life.
AVERAGES = {
    "days_1_sharp": Average("all", 1, 0),
    "days_2": Average("all", 2, 0.3),
    "days_3_broad": Average("all", 3, 3),
    "days_3_calm": Average("all", 3, 0.3, calm=True),
    "days_10_sharp": Average("all", 10, 0),
    "days_8_calm_sharp": Average("all", 8, 0, calm=True),
    "days_10_calm": Average("all", 10, 1, calm=True),
    "days_60_sharp": Average("all", 60, 0),
    "days_60_calm": Average("all", 60, 0.3, calm=True),
    "type_7": Average("type", 7, 1),
    "type_40": Average("type", 40, 0.3),
    "school_40": Average("school", 40, 0.3),
    "weekday_14": Average("weekday", 14, 1),
    "weekday_40_broad": Average("weekday", 40, 3, calm=True),
    "weekday_60": Average("weekday", 60, 0.3),
    "weekday_60_calm": Average("weekday", 60, 1, calm=True),
}
# The spreads of these distributions around their means are regressors of the quantiles too.
WITH_WIDTHS = [LONG, SHORT, ALIKE, ANALOGUES]


def household_features(
    kind: Kind, window: Window, usual: float, outdoor: Window | None = None
) -> Features:
    """Return the regressors of the mean and the quantiles, and the situation that weighs them."""
    habits = find_habits(kind, window, usual, outdoor)
    days, home, slots = habits.days, habits.home, window.step_slots
    base = days.base + habits.weather
    distributions, by_slot, analogue_days = find_distributions(habits)
    smoothed = smooth(days.residuals[-84:], 0.6)
    carry_over = variability.carry_over(window, smoothed)
    unit, noise = variability.noise(days)
    ratios, weekday_offset = variability.variance_ratios(days)
    columns = _profile_columns(days, smoothed, carry_over, weekday_offset)
    latest, lows, shifts = _latest_columns(habits, by_slot)
    often_away, lately_away = (habits.share_away(half_life) for half_life in (40, 3))
    away_change = (home.away_profile[slots] - days.base) * (outdoor is None)
    others = latest | _weather_columns(habits) | _distribution_columns(habits, distributions, unit)
    others |= {
        "may_leave": (1 - home.away) * often_away * away_change,
        "away": home.away * away_change,
        "away_soon": home.away * away_change * lead_decay(window, 24.0),
        "level": SLOW * (base - home.standby).clip(-2 * unit, 2 * unit),
    }
    rows = np.array([*columns.values(), *others.values()]) * window.known.any()
    rows[: len(columns)] *= 1 - home.away
    if home.long_away:
        # Past trips may all have been short, but a home that has been empty for two days is
        # forecast to stay nearly so for the next.
        firm = home.long_away * FIRM_SHARE * np.minimum(1, 1.5 * lead_decay(window, 60.0))
        rows, base = rows * (1 - firm), base + firm * away_change
    lows = lows[:, None].clip(base - 4 * unit, base + 4 * unit)

    whole = [kind == "hot-water", kind == "charging", outdoor is not None, home.away]
    whole += [min(home.missing_days, 3) / 2, 3 * often_away, lately_away]
    whole += [7 / (7 + window.known.sum() / window.per_day)]
    whole += [min(max(np.log(2 * window.step_hours), -1), 1)]
    whole += variability.persistence(window, smoothed)
    situation = [
        np.array(whole, dtype=float)[:, None].repeat(window.steps, axis=1),
        _times(window),
        np.array([carry_over, np.log(analogue_days + 0.01) / 2]),
        noise,
        ratios,
        weather_situation(window, habits.temperatures),
        _sizes(rows, distributions - base, lows - base, unit),
    ]
    return Features(
        base + habits.unseen,
        dict(zip((*columns, *others), rows, strict=True)),
        days.spread,
        habits.table,
        home.at_home,
        offset=habits.weather + habits.unseen,
        presence=None if outdoor else home,
        bands=_bands(distributions + habits.unseen, lows + habits.unseen, [unit, *shifts]),
        situation=np.concatenate(situation),
    )


def _bands(distributions: Floats, lows: Floats, widths: list[Floats]) -> BandFeatures:
    """Return the quantiles' regressors. The lows and the widths are the same for each level."""
    quantiles = distributions[:, :-1]
    own = quantiles[WITH_WIDTHS] - distributions[WITH_WIDTHS, -1:]
    return BandFeatures(
        np.concatenate([quantiles, lows[:, None].repeat(len(LEVELS), axis=1)]),
        np.concatenate([own, np.array(widths)[:, None].repeat(len(LEVELS), axis=1)]),
        np.maximum(quantiles[LONG], quantiles[SHORT]),
    )


def _times(window: Window) -> Floats:
    """Return each step's lead time, its time of day, and whether its day is free."""
    is_free = window.weekdays[len(window.values) - 1 + window.step_days] >= SATURDAY
    angles = window.slot_hours[window.step_slots] * np.array([[np.pi / 12], [np.pi / 6]])
    leads = (lead_decay(window, hours) for hours in (1.0, 6.0, 24.0))
    return np.array([*leads, is_free, *np.cos(angles), *np.sin(angles)])


def _sizes(rows: Floats, distributions: Floats, lows: Floats, unit: Floats) -> Floats:
    """Return the regressors and the distributions' shapes in units of the noise, within ±3."""
    ranges = 4 * (distributions[:, 3] - distributions[:, 1])
    shapes = distributions[:, 0], distributions[:, 2], distributions[:, 4]
    sizes = np.concatenate([rows, *shapes, lows, ranges])
    return np.asarray(3 * sizes / (unit + np.abs(sizes)))


def _distribution_columns(habits: Habits, distributions: Floats, unit: Floats) -> dict[str, Floats]:
    base = habits.days.base + habits.weather
    skews = SLOW * (distributions[:, 2] - distributions[:, -1]).clip(-unit, unit)
    return {
        "median_of_three": distributions[LATEST, 2] - base,
        "alike": distributions[ALIKE, -1] - base,
        "analogues": distributions[ANALOGUES, -1] - base,
        "skew_long": skews[LONG],
        "skew_short": skews[SHORT],
        "skew_sharp": skews[SHARP],
    }


def _profile_columns(
    days: Profiles, smoothed: Floats, carry_over: Floats, weekday_offset: Floats
) -> dict[str, Floats]:
    window, columns = days.window, days.averages(AVERAGES)
    above_lowest = days.by_slot - days.by_slot.min()
    activity = np.minimum(above_lowest / (above_lowest.mean() + 1e-300), 4)[window.step_slots]
    yesterday = np.where(np.arange(window.per_day) < window.slot, smoothed[-1], smoothed[-2])
    days_ahead = np.arange(window.steps) // window.per_day
    return columns | {
        "weekday_level": weekday_offset,
        "weekday_activity": weekday_offset * (activity - 1),
        "days_2_sticky": columns["days_2"] * carry_over,
        "yesterday_sticky": yesterday[window.step_slots] * carry_over ** (1 + days_ahead),
        "last_step": days.recent_mean(days.residuals, 0.05, 0.4),
        "last_hour": days.recent_mean(days.residuals, 0.5, 2),
        "last_day_calm": days.recent_mean(days.clipped, 12, 24),
        "last_days_calm": days.recent_mean(days.clipped, 48, 200),
    }


def _latest_columns(
    habits: Habits, by_slot: Floats
) -> tuple[dict[str, Floats], Floats, list[Floats]]:
    """Return regressors from the last hours, some low values of them, and shifts for quantiles."""
    days, window = habits.days, habits.days.window
    relevant = habits.relevant
    residuals = (habits.table - days.by_slot) * relevant
    last_day = window.recent(window.values, 1)
    hours = last_day[: max(window.per_day // 12, 1)]
    lows = np.array([last_day[0], np.fmin.reduce(hours), np.sort(last_day)[window.per_day // 5]])
    lows = np.where(np.isnan(lows), habits.home.standby, lows)
    shifts = robust_shifts(window, habits.table, relevant, by_slot, days.spread)
    shifts["autoregression"] = autoregression(window, residuals)
    columns = shifts | {
        "standby": np.full(
            window.steps, (lows[-1] - habits.home.standby) * (habits.past_weather is None)
        ),
        "last_hours": days.recent_mean(residuals, 3, 10),
        "last_day": days.recent_mean(residuals, 12, 200),
        "last_days": days.recent_mean(residuals, 72, 500),
    }
    return columns, lows, [*shifts.values()]


def _weather_columns(habits: Habits) -> dict[str, Floats]:
    """Return the weather's change from the last days, and how its effect departs from the fit.

    The effect may be larger at some times of day, or have changed lately, as when heating stops.
    """
    days, window, past = habits.days, habits.days.window, habits.past_weather
    if past is None:
        return dict.fromkeys(("weather", "shape", "slope_by_slot", "slope_lately"), habits.weather)
    age, weeks, slots = age_weights(window, 3.0), age_weights(window, 12.0), window.step_slots
    seen = age @ habits.known + 1e-9
    change = habits.weather - (age @ past / seen)[slots]
    level = abs((age @ (window.filled * habits.known)).sum() / seen.sum()) + 1e-9
    usual = weeks @ past / (weeks @ habits.known + 1e-9)
    departures = (past - usual) * habits.known
    products, squares = departures * days.residuals, departures**2
    ridge = 2 * days.spread**2 + 1e-300
    by_slot = smooth(weeks @ products, 0.5) / (smooth(weeks @ squares, 0.5) + ridge)
    lately = (age @ products).mean() / ((age @ squares).mean() + ridge / 8)
    return {
        "weather": change,
        "shape": (days.base - days.by_slot.mean()) * np.clip(change / level, -1, 1),
        "slope_by_slot": by_slot[slots] * (habits.weather - usual[slots]),
        "slope_lately": lately * (habits.weather - usual[slots]),
    }
