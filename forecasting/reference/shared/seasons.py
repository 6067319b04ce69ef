"""The calendar terms of RegModHarz, section 6.3.2."""

from collections.abc import Callable
from datetime import timedelta

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import EPOCH, SATURDAY, SUNDAY
from forecasting.reference.shared.archive import known_mean
from forecasting.reference.shared.day_groups import plain_weekday

Describe = Callable[[int], tuple[int, bool]]
DAY_TYPES = np.array([0, 1, 1, 1, 2, 3, 4])  # by weekday
FULL_BLOCK_DAYS = 5.5
SHORTEST_SUMMER_DAYS, LONGEST_SUMMER_DAYS, MARGIN_DAYS = 35, 105, 28
UNUSUAL_TERMS = 4  # the first so many mark days that differ from their plain weekday


def calendar_terms(describe: Describe, first_day: int, count: int) -> Floats:
    """Terms x days: holiday, short block, Christmas and its fringes; then the day types."""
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
    # The school holidays around it; where none are known, their usual span.
    fringe = (
        (stamps >= 1221) | (stamps <= 106) | (school > 0) & ((stamps >= 1215) | (stamps <= 112))
    )
    terms = [free & (plain != SUNDAY), np.where(free, 0, shortfall**2), christmas & ~free]
    terms += [fringe & ~christmas & ~free, *(~free & (plain == n) for n in (0, 4, SATURDAY)), free]
    return np.array(terms, dtype=float)[:, 7:-7]


def day_type_effects(table: Floats, types: Ints) -> Floats:
    """Types x slots: how far each lies from the week around it, less what chance would give.

    Taken out before the lags, they let a holiday learn from every Sunday.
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
    """For `count` days: how far that week lay from its season's mean, in the seasons of `means`.

    Weeks count from the middle of the summer holidays. All zero if those are not known.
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
    """The days of each long run of school holidays, with four weeks to either side."""
    edges = np.flatnonzero(np.diff(school.astype(int), prepend=0, append=0)).reshape(-1, 2)
    return [
        np.arange(first - MARGIN_DAYS, end + MARGIN_DAYS)
        for first, end in edges.tolist()
        if SHORTEST_SUMMER_DAYS <= end - first <= LONGEST_SUMMER_DAYS
    ]


def _weeks(season: Ints) -> Ints:
    return (season - int(season[len(season) // 2]) + 3) // 7
