"""How a series depends on temperature, price and school holidays (Deeg, section 3.2.2)."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints, group_means
from forecasting.evaluation.analysis.correlation import pearson
from forecasting.evaluation.analysis.days import DAY_TYPES, Days
from forecasting.evaluation.analysis.hypothesis_tests import SIGNIFICANT, mean_test

SPAN_DAYS = 28  # habits and the season are taken to be steady for this long


@dataclass(frozen=True)
class Dependence:
    correlation: float  # Pearson's, with nothing taken out
    # The slope is fitted within groups of like days. It is None if the cause is constant in each.
    slope: float | None
    relative_slope: float | None  # over the series' mean size
    p_value: float | None
    significant: bool


def on_temperature(values: Floats, outdoor: Floats, days: Days) -> Dependence | None:
    """Return the dependence of daily means among days of one type. The slope is per kelvin."""
    daily = days.daily_means(values), days.daily_means(outdoor)
    return _dependence(*daily, days.day_type, np.arange(days.count))


def on_school_holidays(values: Floats, days: Days) -> Dependence | None:
    """Return how much a holiday changes the daily mean, among days of one type and season."""
    groups = days.season * len(DAY_TYPES) + days.day_type
    holiday = days.school_holiday.astype(float)
    return _dependence(days.daily_means(values), holiday, groups, np.arange(days.count))


def on_price(values: Floats, prices: Floats, days: Days) -> Dependence | None:
    """Return the dependence at equal times of like days, as evenings are busy and dear anyway."""
    like = days.day // SPAN_DAYS * len(DAY_TYPES) + days.day_type[days.day]
    return _dependence(values, prices, like * days.per_day + days.slot, days.day)


def _dependence(values: Floats, cause: Floats, groups: Ints, day: Ints) -> Dependence | None:
    correlation = pearson(values, cause)
    if correlation is None:
        return None
    both = np.isfinite(values + cause)
    values, cause, groups, day = values[both], cause[both], groups[both], day[both]
    y, x = (each - group_means(each, groups, 0)[groups] for each in (values, cause))
    if x @ x < 1e-9 * len(cause) * cause.var():
        return Dependence(correlation, None, None, None, False)
    slope = float(x @ y / (x @ x))
    # The test takes one sum per day, because days are far closer to independent than steps.
    test = mean_test(np.bincount(day, x * y)[np.unique(day)].astype(float))
    p_value = test.p_value if test else None
    significant = p_value is not None and p_value < SIGNIFICANT
    relative = slope / float(np.abs(values).mean())
    return Dependence(correlation, slope, relative, p_value, significant)
