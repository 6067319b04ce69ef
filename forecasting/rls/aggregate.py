"""Features for the sum of many homes, whose weeks repeat closely and whose deviations persist."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.calendar import SATURDAY, SUNDAY, plain_weekday
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import Average, Profiles, age_weights, neighbour_weights
from forecasting.rls.weather import running_means, weather_part

MONDAY = 0
# A single home differs from its last week by a third of its mean or more.
MOST_WEEKLY_CHANGE, FEWEST_WHOLE_DAYS, WHOLE = 0.2, 14, 0.8
HALF_LIFE_DAYS, LEVEL_DAYS, NEIGHBOUR_DAYS, RIDGE = 45.0, 7.0, 3.0, 0.2
# These say how far a bridge day and a working day around New Year behave like a Saturday.
BRIDGE_DAY, YEAR_END = 0.5, 0.7
# Each weekday has a shape of its own, but free days share most of theirs.
POOLING = np.column_stack([np.eye(7), 3.0 * (np.arange(7) >= SATURDAY), 3.0 * np.eye(7)[SUNDAY]])
AVERAGES = {
    "days_2": Average("all", 2, 0),
    "days_2_calm": Average("all", 2, 0, calm=True),
    "days_20": Average("all", 20, 0),
    "type_2": Average("type", 2, 0),
    "weekday_7": Average("weekday", 7, 0),
}


def is_aggregate(window: Window) -> bool:
    """Return whether the series repeats its weeks more closely than a single home would."""
    pairs = window.fine[7:] * window.fine[:-7]
    change = (np.abs(window.filled[7:] - window.filled[:-7]) * pairs).sum()
    is_steady = change < MOST_WEEKLY_CHANGE * abs((window.filled[7:] * pairs).sum())
    return bool(is_steady and _whole_days(window).sum() >= FEWEST_WHOLE_DAYS)


def aggregate_features(window: Window, usual: float, outdoor: Window | None = None) -> Features:
    """Fit the weekly shape and the weather, and return features of what they leave unexplained."""
    past, mixes = len(window.values), _day_mixes(window)
    counts = window.known * (outdoor.known if outdoor else 1)
    explained, weather = np.zeros_like(counts), np.zeros(window.steps)
    means = running_means(outdoor) if outdoor else None
    # Each of the two fits improves once the other is subtracted, so they alternate.
    for _ in range(2 if means else 1):
        weekly = mixes @ _weekly_shapes(window, window.filled - explained, mixes[:past])
        table = (window.filled - weekly[:past]) * counts
        if means:
            explained, weather = weather_part(window, table, counts, means)
    table, offset = table - explained, window.pick(weekly[past - 1 :]) + weather
    days = Profiles(window, table, counts, np.full(window.per_day, usual), LEVEL_DAYS)
    age = age_weights(window, LEVEL_DAYS)
    # Smoothing the base leaves the same residual every day. It must not count as a recent change.
    fresh = (days.residuals - age @ days.residuals / (age @ counts + 0.5)) * counts
    columns = days.averages(AVERAGES) | {
        "last_step": days.recent_mean(fresh, 0.05, 3),
        "last_step_lasting": days.recent_mean(fresh, 0.05, 24),
        "last_hours": days.recent_mean(fresh, 3, 200),
        "last_day_soon": days.recent_mean(fresh, 12, 6),
        "last_day": days.recent_mean(fresh, 12, 200),
        "week_and_weather": offset - offset.mean(),
    }
    return Features(days.base + offset, columns, days.spread, table, counts, offset=offset)


def _whole_days(window: Window) -> Floats:
    return np.asarray(1.0 * (window.known.mean(axis=1) > WHOLE))


def _day_mixes(window: Window) -> Floats:
    """Return days x weekdays: how far each day, past and coming, behaves like each weekday."""
    acts_as = window.weekdays.copy()
    days = window.today + 1 - len(window.values) + np.arange(len(acts_as))
    is_a = plain_weekday(days)
    bridge = (acts_as == SATURDAY) & (is_a < SATURDAY)
    acts_as[bridge] = is_a[bridge]
    acts_as[1:][(acts_as[:-1] == SUNDAY) & (acts_as[1:] < SATURDAY)] = MONDAY
    dates = days.astype("datetime64[D]")
    to_new_year = ((days + 10).astype("datetime64[D]").astype("datetime64[Y]") - dates).astype(int)
    year_end = (to_new_year >= -1) & (to_new_year <= 8) & (acts_as < SATURDAY)
    free = np.maximum(BRIDGE_DAY * bridge, YEAR_END * year_end)[:, None]
    return np.asarray((1 - free) * np.eye(7)[acts_as] + free * np.eye(7)[SATURDAY])


def _weekly_shapes(window: Window, table: Floats, mixes: Floats) -> Floats:
    """Return weekdays x slots, fitted to each day less its neighbours so that seasons cancel."""
    flat, known = table.ravel(), np.flatnonzero(window.known)
    values = np.interp(np.arange(flat.size), known, flat[known]).reshape(table.shape)
    trust = whole = _whole_days(window)
    for _ in range(2):
        near = neighbour_weights(len(values), NEIGHBOUR_DAYS) * trust
        near /= near.sum(axis=1)[:, None] + 1e-300
        rows, targets = (mixes - near @ mixes) @ POOLING, values - near @ values
        weighted = rows.T * trust * age_weights(window, HALF_LIFE_DAYS)
        information = weighted @ rows + RIDGE * np.eye(len(weighted))
        shapes = np.linalg.solve(information, weighted @ targets)
        # An odd day, such as a holiday that the calendar lacks, counts less the second time.
        misfit = ((targets - rows @ shapes) ** 2).mean(axis=1)
        tolerated = 4 * np.sort(misfit[whole > 0])[int(whole.sum()) // 2] + 1e-9 * misfit.mean()
        trust = whole * (tolerated + 1e-300) / (tolerated + misfit + 1e-300)
    by_weekday = POOLING @ shapes
    return np.asarray(by_weekday - by_weekday.mean(axis=0))
