"""How a series goes with temperature, price and school holidays (Deeg, section 3.2.2)."""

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
    # With the calendar's share taken out of both; None if the calendar explains all of the cause.
    slope: float | None
    relative_slope: float | None  # over the series' mean size
    p_value: float | None
    significant: bool


def on_temperature(values: Floats, outdoor: Floats, days: Days) -> Dependence | None:
    """Of daily means, among days of one type. The slope is per kelvin."""
    daily = days.daily_means(values), days.daily_means(outdoor)
    return _dependence(*daily, days.day_type, np.arange(days.count))


def on_school_holidays(values: Floats, days: Days) -> Dependence | None:
    """Of daily means, among days of one type and season. The slope is a holiday's difference."""
    groups = days.season * len(DAY_TYPES) + days.day_type
    holiday = days.school_holiday.astype(float)
    return _dependence(days.daily_means(values), holiday, groups, np.arange(days.count))


def on_price(values: Floats, prices: Floats, days: Days) -> Dependence | None:
    """Among the same times of like days: evenings are busy and dear without any response."""
    like = days.day // SPAN_DAYS * len(DAY_TYPES) + days.day_type[days.day]
    return _dependence(values, prices, like * days.per_day + days.slot, days.day)


def _dependence(values: Floats, cause: Floats, groups: Ints, day: Ints) -> Dependence | None:
    correlation = pearson(values, cause)
    if correlation is None:
        return None
    both = np.isfinite(values + cause)
    values, cause, groups, day = values[both], cause[both], groups[both], day[both]
    effect, push = (each - group_means(each, groups, 0)[groups] for each in (values, cause))
    if push @ push < 1e-9 * len(cause) * cause.var():
        return Dependence(correlation, None, None, None, False)
    slope = float(push @ effect / (push @ push))
    # Each day's vote on the slope's sign. Days are far nearer to independent than steps are.
    test = mean_test(np.bincount(day, push * effect)[np.unique(day)].astype(float))
    p_value = test.p_value if test else None
    significant = p_value is not None and p_value < SIGNIFICANT
    return Dependence(
        correlation, slope, slope / float(np.abs(values).mean()), p_value, significant
    )
