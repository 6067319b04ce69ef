"""RegModHarz 6: a regression for each time of day and horizon, on lags, calendar and weather."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints, known_mean
from forecasting.core.calendar import EPOCH, SATURDAY, SUNDAY, plain_weekday
from forecasting.core.model import OUTDOOR
from forecasting.reference.shared.direct import Equations, Origins, evaluate, regress, trailing_mean
from forecasting.reference.shared.past import Past, scale_of
from forecasting.reference.shared.point_model import PointModel

FEWEST_DAYS = 14
LEAD_IN_DAYS = 9  # the lags reach a week before the step before the origin
AHEAD_DAYS = 64  # a fit's calendar covers the longest horizon from its last day of use
Describe = Callable[[int], tuple[int, bool]]
DAY_TYPES = np.array([0, 1, 1, 1, 2, 3, 4])  # by weekday
FULL_BLOCK_DAYS = 5.5
SHORTEST_SUMMER_DAYS, LONGEST_SUMMER_DAYS, MARGIN_DAYS = 35, 105, 28
UNUSUAL_TERMS = 4  # The first four calendar terms mark days that differ from their weekday.


@dataclass(frozen=True)
class Regressors:
    """Whole days of load, temperature and calendar, from which the lagged terms are taken."""

    load: Floats  # divided by its usual size, less its day type's effect, with gaps filled
    day_means: Floats  # of the 24 hours up to each step
    week_means: Floats  # of the seven days up to each step, at its time of day
    temp_c: Floats | None  # the mean of the 24 hours up to each step, less the usual
    calendar: Floats  # terms x days

    @classmethod
    def of(
        cls, load: Floats, temp_c: Floats | None, calendar: Floats, per_day: int
    ) -> "Regressors":
        sums = load.reshape(-1, per_day).cumsum(axis=0)
        sums[7:] -= sums[:-7].copy()
        temp_c = None if temp_c is None else trailing_mean(np.nan_to_num(temp_c), per_day)
        return cls(load, trailing_mean(load, per_day), sums.ravel() / 7, temp_c, calendar)

    def terms(self, origins: Origins, leads: Ints) -> tuple[Floats, list[Floats]]:
        """Return a base forecast and its regressors, each leads x origins or one row for all."""
        day, week = origins.per_day, 7 * origins.per_day
        # The lags are the latest known steps at the same time of day, and on the same weekday too.
        latest, weekly, last = leads % day - day, leads % week - week, np.array([-1])
        base = origins.at(self.week_means, latest)
        terms = [
            base,
            *(origins.at(self.load, lag) - base for lag in (latest, latest - day, weekly)),
        ]
        for series in (self.load, self.day_means):
            now = origins.at(series, last)
            terms += [now - origins.at(series, last - back) for back in (day, week)]
        terms.append(origins.at(self.load, last) - origins.at(self.week_means, last - day))
        if self.temp_c is not None:
            terms += [origins.at(self.temp_c, lag) for lag in (leads, last)]
        # A lag on an unusual day misleads, unless the equation knows of it.
        for lag in (latest, weekly):
            terms += origins.on(self.calendar[:UNUSUAL_TERMS], lag)
        return base, terms + origins.on(self.calendar, leads)


@dataclass(frozen=True)
class Calibration:
    first_day: int
    days: int  # of origins
    data: Regressors
    targets: Floats
    effects: Floats  # day types x slots
    size: float
    usual_c: float | None
    equations: Equations

    def regress(self, slot: int, per_day: int, leads: Ints) -> Floats:
        origins = Origins(LEAD_IN_DAYS * per_day + slot, self.days, per_day)
        base, terms = self.data.terms(origins, leads)
        return regress(terms, origins.at(self.targets, leads) - base)


class Arx(PointModel[Calibration]):
    name = "arx"
    usual_window_days = 731
    refit_days = 7

    @property
    def inputs(self) -> tuple[str, ...]:
        return (OUTDOOR,) if OUTDOOR in self.subject.inputs else ()

    def fit(self, past: Past) -> Calibration | None:
        known_days = past.known_days(self.window_days + 7)
        if known_days < FEWEST_DAYS:
            return None
        days = known_days - 7
        first_day, count = past.today - days - LEAD_IN_DAYS, LEAD_IN_DAYS + days + AHEAD_DAYS
        span = first_day * past.per_day, count * past.per_day
        size = scale_of(past.values(*span))
        targets = past.values(*span) / size
        means = known_mean(targets.reshape(count, -1), axis=1)[:-AHEAD_DAYS]
        calendar = calendar_terms(past.describe, first_day, count)
        summer = summer_index(past.describe, first_day, means, count)
        if summer.any():
            calendar = np.vstack([calendar, summer])
        usual_c, temp_c = None, None
        if self.inputs and np.isfinite(outdoor := past.input(OUTDOOR, *span)).any():
            usual_c = float(known_mean(outdoor))
            temp_c = _forward_fill(outdoor - usual_c)
        types = DAY_TYPES[past.weekdays(first_day, count)]
        effects = day_type_effects(targets.reshape(count, -1)[:-AHEAD_DAYS], types[:-AHEAD_DAYS])
        targets -= effects[types].ravel()
        data = Regressors.of(_fill_gaps(targets, past, size), temp_c, calendar, past.per_day)
        return Calibration(first_day, days, data, targets, effects, size, usual_c, Equations())

    def predict(self, fit: Calibration, past: Past, steps: int) -> Floats:
        per_day, slot = past.per_day, past.end % past.per_day
        first_day, count = past.today - LEAD_IN_DAYS, LEAD_IN_DAYS + steps // per_day + 2
        calendar = fit.data.calendar[:, first_day - fit.first_day :][:, :count]
        if first_day < fit.first_day or calendar.shape[1] < count:  # after a gap of weeks
            return np.full(steps, np.nan)
        span = first_day * per_day, count * per_day
        temp_c = (
            None if fit.usual_c is None else _forward_fill(past.input(OUTDOOR, *span) - fit.usual_c)
        )
        effects = fit.effects[DAY_TYPES[past.weekdays(first_day, count)]].ravel()
        load = _fill_gaps(past.values(*span) / fit.size - effects, past, fit.size)
        data = Regressors.of(load, temp_c, calendar, per_day)
        origin = Origins(LEAD_IN_DAYS * per_day + slot, 1, per_day)
        base, terms = data.terms(origin, np.arange(steps))
        weights = fit.equations.weights(slot, steps, fit.days, partial(fit.regress, slot, per_day))
        forecast = effects[origin.first :][:steps] + base[:, 0] + evaluate(weights, terms)
        return past.clip(forecast * fit.size)


def _fill_gaps(days: Floats, past: Past, size: float) -> Floats:
    return np.where(np.isnan(days), np.resize(past.profile / size, len(days)), days)


def _forward_fill(values: Floats) -> Floats:
    """Return the values with each gap filled by the last known value."""
    return values[np.maximum.accumulate(np.isfinite(values) * np.arange(len(values)))]


def calendar_terms(describe: Describe, first_day: int, count: int) -> Floats:
    """Return terms x days (6.3.2): holiday, short week, Christmas, days around it, day types."""
    days = np.arange(first_day - 7, first_day + count + 7)
    weekdays, school = np.array([describe(day) for day in days.tolist()]).T
    plain = plain_weekday(days)
    dates = [EPOCH + timedelta(days=day) for day in days.tolist()]
    stamps = np.array([100 * date.month + date.day for date in dates])
    free = weekdays == SUNDAY
    worked = np.where(
        free, 0, np.where((plain == SATURDAY) | np.isin(stamps, (1224, 1231)), 0.5, 1)
    )
    blocks = free.cumsum()
    shortfall = (FULL_BLOCK_DAYS - np.bincount(blocks, worked)[blocks]) / FULL_BLOCK_DAYS
    christmas = (stamps >= 1224) | (stamps == 101)
    # The days around Christmas are its school holidays, and at least their usual span.
    fringe = (
        (stamps >= 1221) | (stamps <= 106) | (school > 0) & ((stamps >= 1215) | (stamps <= 112))
    )
    terms = [free & (plain != SUNDAY), np.where(free, 0, shortfall**2), christmas & ~free]
    terms += [fringe & ~christmas & ~free, *(~free & (plain == n) for n in (0, 4, SATURDAY)), free]
    return np.array(terms, dtype=float)[:, 7:-7]


def day_type_effects(table: Floats, types: Ints) -> Floats:
    """Return day types x slots: each type's difference from its week, shrunk by the noise.

    Subtracting these before taking lags lets a holiday learn from every Sunday.
    """
    weeks = known_mean(sliding_window_view(table, 7, axis=0), axis=2)
    lifts, types = table[3:-3] - weeks, types[3:-3]
    effects = np.zeros((DAY_TYPES.max() + 1, table.shape[1]))
    noise = float(known_mean((lifts - _by_type(lifts, types)[types]).ravel() ** 2))
    for kind, effect in enumerate(_by_type(lifts, types)):
        chance, power = noise / max((types == kind).sum() - 1, 0.5), float(np.mean(effect**2))
        if power > chance:
            effects[kind] = effect * (1 - chance / power)
    return effects


def summer_index(describe: Describe, first_day: int, means: Floats, count: int) -> Floats:
    """Return for `count` days how far their week of the summer lay from past summers' means.

    Weeks count from the middle of the summer holidays. The index is zero if those are not known.
    """
    reach = LONGEST_SUMMER_DAYS + MARGIN_DAYS
    days = range(first_day - reach, first_day + count + reach)
    seasons = [each - reach for each in _summers(np.array([describe(day)[1] for day in days]))]
    by_week: dict[int, list[float]] = {}
    for season in seasons:
        if season[0] >= 0 and season[-1] < len(means):
            values, weeks = means[season], _weeks(season)
            for week in np.unique(weeks).tolist():
                lift = float(known_mean(values[weeks == week]) - known_mean(values))
                if lift == lift and (weeks == week).sum() == 7:
                    by_week.setdefault(week, []).append(lift)
    index = np.zeros(count)
    for season in seasons:
        inside = (season >= 0) & (season < count)
        lifts = [np.mean(by_week.get(week, [0])) for week in _weeks(season)[inside].tolist()]
        index[season[inside]] = lifts
    return index


def _by_type(table: Floats, types: Ints) -> Floats:
    return np.nan_to_num([known_mean(table[types == kind]) for kind in np.unique(DAY_TYPES)])


def _summers(school: Ints) -> list[Ints]:
    """Return the days of each long run of school holidays, with four weeks to either side."""
    edges = np.flatnonzero(np.diff(school.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return [
        np.arange(first - MARGIN_DAYS, end + MARGIN_DAYS)
        for first, end in edges.tolist()
        if SHORTEST_SUMMER_DAYS <= end - first <= LONGEST_SUMMER_DAYS
    ]


def _weeks(season: Ints) -> Ints:
    return (season - int(season[len(season) // 2]) + 3) // 7
