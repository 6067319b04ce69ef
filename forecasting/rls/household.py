"""Features for what follows people's habits: load, hot water, charging and heating."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.calendar import SATURDAY
from forecasting.core.model import LEVELS, Kind
from forecasting.rls.absence import Presence, detect_presence
from forecasting.rls.distributions import Distributions
from forecasting.rls.features import BandFeatures, Features
from forecasting.rls.history import Window
from forecasting.rls.latest import autoregression, robust_shifts
from forecasting.rls.profiles import Average, Profiles, age_weights, kernel, lead_decay, smooth
from forecasting.rls.weather import unseen_part, weather_part

# A new model assumes this daily shape, in multiples of the mean at every third hour from midnight.
TYPICAL_DAY = np.array([0.6, 0.45, 0.85, 1.05, 1.15, 1.0, 1.55, 1.35])
HALF_LIFE_DAYS, WEATHER_HALF_LIFE_DAYS = 22.0, 12.0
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
# Each past day's expectation follows the days before it, which halve in weight every three days.
EXPECTED_DAYS = 42
_LAGS = np.subtract.outer(np.arange(EXPECTED_DAYS + 1), np.arange(-12, EXPECTED_DAYS))
_EARLIER = np.where(_LAGS > 0, 0.5 ** (np.abs(_LAGS) / 3), 0)


@dataclass(frozen=True)
class _Habits:
    """A series split into what the weather explains, and the daily profile of the rest."""

    days: Profiles
    home: Presence
    known: Floats
    table: Floats  # the values less the weather's part
    past_weather: Floats | None
    weather: Floats  # its part at each coming step, as far as the last weeks have seen the like
    unseen: Floats  # the rest of that part

    @property
    def relevant(self) -> Floats:
        """Return the weights of the latest values. Those of an absence count while it lasts."""
        return self.days.counts + self.home.away * (self.known - self.days.counts)


def household_features(
    kind: Kind, window: Window, usual: float, outdoor: Window | None = None
) -> Features:
    """Return the regressors of the mean and the quantiles, and the situation that weighs them."""
    habits = _habits(kind, window, usual, outdoor)
    days, home, slots = habits.days, habits.home, window.step_slots
    base, by_slot, distributions = days.base + habits.weather, *_distributions(habits)
    smoothed = smooth(days.residuals[-84:], 0.6)
    carry_over = _carry_over(window, smoothed)
    columns = _profile_columns(days, smoothed, carry_over)
    latest, lows, typical = _latest_columns(habits, by_slot)
    long, short, sharp, yesterday, alike = distributions
    unit, noise = _noise(days)
    often_away, lately_away = (_share_away(habits, half_life) for half_life in (40, 3))
    away_change = (home.away_profile[slots] - days.base) * (outdoor is None)
    near = kernel(window.per_day, 1.0) * days.likeness
    others = latest | _weather_columns(habits)
    others |= {
        "may_leave": (1 - home.away) * often_away * away_change,
        "away": home.away * away_change,
        "away_soon": home.away * away_change * lead_decay(window, 24.0),
        "level": SLOW * np.clip(base - home.standby, -2 * unit, 2 * unit),
        "yesterday": yesterday[-1]
        - (days.by_slot @ near / near.sum(axis=0))[slots]
        - habits.weather,
        "alike": alike[-1] - base,
        "skew_long": SLOW * (long[2] - long[-1]).clip(-unit, unit),
        "skew_short": SLOW * (short[2] - short[-1]).clip(-unit, unit),
        "skew_sharp": SLOW * (sharp[2] - sharp[-1]).clip(-unit, unit),
    }
    rows = np.array([*columns.values(), *others.values()]) * window.known.any()
    rows[: len(columns)] *= 1 - home.away
    if home.long_away:
        # Past trips may all have been short, but a home that has been empty for two days is
        # forecast to stay nearly so for the next.
        firm = home.long_away * FIRM_SHARE * np.minimum(1, 1.5 * lead_decay(window, 60.0))
        rows, base = rows * (1 - firm), base + firm * away_change

    lows = lows[:, None].clip(base - 4 * unit, base + 4 * unit)
    anchors = np.empty((len(distributions) + len(lows), len(LEVELS), window.steps))
    anchors[: len(distributions)], anchors[len(distributions) :] = (
        distributions[:, :-1],
        lows[:, None],
    )
    widths = np.empty((3 + 1 + len(typical), len(LEVELS), window.steps))
    widths[:3] = distributions[[0, 1, 4], :-1] - distributions[[0, 1, 4], -1:]
    widths[3:] = np.array([unit, *typical])[:, None]
    bands = BandFeatures(
        anchors + habits.unseen, widths, np.maximum(long, short)[:-1] + habits.unseen
    )

    whole = [kind == "hot-water", kind == "charging", outdoor is not None, home.away]
    whole += [min(home.missing_days, 3) / 2, 3 * often_away, lately_away]
    whole += [7 / (7 + window.known.sum() / window.per_day), *_persistence(window, smoothed)]
    whole += [min(max(np.log(2 * window.step_hours), -1), 1)]
    is_free = window.weekdays[len(window.values) - 1 :][window.step_days] >= SATURDAY
    stepwise = [*(lead_decay(window, hours) for hours in (1.0, 6.0, 24.0)), carry_over, is_free]
    quartiles = distributions[:, 1:4:2]
    sizes = [
        rows,
        distributions[:, 0] - base,
        distributions[:, 2] - base,
        distributions[:, 4] - base,
    ]
    sizes += [lows - base, 4 * (quartiles[:, 1] - quartiles[:, 0])]
    relative = np.concatenate(sizes) / unit
    situation = np.concatenate(
        [
            np.repeat(np.array(whole, dtype=float)[:, None], window.steps, axis=1),
            np.array([*stepwise, *noise]),
            3 * relative / (1 + np.abs(relative)),
        ]
    )
    return Features(
        base + habits.unseen,
        dict(zip((*columns, *others), rows, strict=True)),
        days.spread,
        habits.table,
        home.at_home,
        offset=habits.weather + habits.unseen,
        presence=None if outdoor else home,
        bands=bands,
        situation=situation,
    )


def _habits(kind: Kind, window: Window, usual: float, outdoor: Window | None) -> _Habits:
    if outdoor:
        known = window.known * outdoor.known
        explained, weather = weather_part(window, window.filled, known, outdoor)
        table, guess = window.filled * known - explained, np.full(window.per_day, usual)
        days = Profiles(window, table, known, guess, WEATHER_HALF_LIFE_DAYS, sharp=True)
        unseen = unseen_part(explained, known, weather)
        home = Presence.always(known)
        return _Habits(days, home, known, table, explained, weather - unseen, unseen)
    # A day without a charge is no absence: to leave it out would misjudge the mean.
    home = Presence.always(window.known) if kind == "charging" else detect_presence(window)
    guess = usual * np.interp(window.slot_hours, np.arange(0, 25, 3), TYPICAL_DAY[np.r_[:8, 0]])
    days = Profiles(window, window.filled, home.at_home, guess, HALF_LIFE_DAYS, sharp=True)
    return _Habits(days, home, window.known, window.filled, None, *np.zeros((2, window.steps)))


def _distributions(habits: _Habits) -> tuple[Floats, Floats]:
    """Return the last days' distribution by slot, and five distributions for each coming step.

    Those are of the last weeks, of the last days, of that very slot, of yesterday, and of the
    times at which as much was expected. The first two follow the weather.
    """
    days, window, slots = habits.days, habits.days.window, habits.days.window.step_slots
    known, at_home = habits.relevant, days.counts
    if window.fine_days >= 1:
        known, at_home = known * window.fine, at_home * window.fine
    rest = values = Distributions(window, habits.table, known, days.likeness)
    count = _EARLIER.shape[1]
    sums, counts = (_EARLIER @ each[-count:] for each in (days.residuals, days.counts))
    expected = days.by_slot + smooth(sums, 1.0) / (smooth(counts, 1.0) + 0.5)
    past, coming = expected[:-1], expected[-1, slots] + habits.weather
    if habits.past_weather is not None:
        values = Distributions(window, window.filled, known, days.likeness)
        past = past + habits.past_weather[-EXPECTED_DAYS:]
    short = rest.by_slot(at_home, 3.5, 0.6)
    return short, np.array(
        [
            rest.by_day_type(at_home, 25.0, 0.3) + habits.weather,
            short[:, slots] + habits.weather,
            values.by_slot(known, 6.0, 0)[:, slots],
            values.by_slot(known, 1.0, 1.0)[:, slots],
            values.by_expectation(at_home, 14.0, past, coming),
        ]
    )


def _profile_columns(days: Profiles, smoothed: Floats, carry_over: Floats) -> dict[str, Floats]:
    window, columns = days.window, days.averages(AVERAGES)
    yesterday = np.where(np.arange(window.per_day) < window.slot, smoothed[-1], smoothed[-2])
    days_ahead = np.arange(window.steps) // window.per_day
    return columns | {
        "days_2_sticky": columns["days_2"] * carry_over,
        "yesterday_sticky": yesterday[window.step_slots] * carry_over ** (1 + days_ahead),
        "last_step": days.recent_mean(days.residuals, 0.05, 0.4),
        "last_hour": days.recent_mean(days.residuals, 0.5, 2),
        "last_day_calm": days.recent_mean(days.clipped, 12, 24),
        "last_days_calm": days.recent_mean(days.clipped, 48, 200),
    }


def _latest_columns(
    habits: _Habits, by_slot: Floats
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


def _weather_columns(habits: _Habits) -> dict[str, Floats]:
    """Return the weather's change from the last days, and the daily shape scaled by it."""
    days, window = habits.days, habits.days.window
    if habits.past_weather is None:
        return {"weather": habits.weather, "shape": habits.weather}
    age = age_weights(window, 3.0)
    seen = age @ habits.known + 1e-9
    change = habits.weather - (age @ habits.past_weather / seen)[window.step_slots]
    level = abs((age @ (window.filled * habits.known)).sum() / seen.sum()) + 1e-9
    shape = (days.base - days.by_slot.mean()) * np.clip(change / level, -1, 1)
    return {"weather": change, "shape": shape}


def _share_away(habits: _Habits, half_life: float) -> float:
    age = age_weights(habits.days.window, half_life)
    return float(
        1 - ((age @ habits.days.counts).sum() + 1e-9) / ((age @ habits.known).sum() + 1e-9)
    )


def _noise(days: Profiles) -> tuple[Floats, list[Floats]]:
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
    return unit, [*(np.log(np.minimum(parts / overall, 20) + 0.005) / 3)]


def _carry_over(window: Window, smoothed: Floats) -> Floats:
    """Return how far a day's residual has carried over to the next, at each step's time of day.

    It is high for a storage heater or air conditioning, and zero for cooking.
    """
    weights = age_weights(window, 20)[1 - len(smoothed) :]
    carried = smooth(weights @ (smoothed[1:] * smoothed[:-1]), 1.0)
    size = smooth(weights @ smoothed[1:] ** 2, 1.0)
    return np.asarray(np.clip(carried / (size + 1e-30), 0, 1)[window.step_slots])


def _persistence(window: Window, smoothed: Floats) -> list[float]:
    """Return how the residuals and their daily sums correlate with those 1, 2 and 7 days before."""
    weighted = smoothed * np.sqrt(age_weights(window, 30)[-len(smoothed) :, None])
    return [
        2 * float(np.vdot(each[lag:], each[:-lag]) / size)
        for each in (weighted, weighted.sum(axis=1))
        for size in [np.vdot(each, each) + 1e-300]
        for lag in (1, 2, 7)
    ]
