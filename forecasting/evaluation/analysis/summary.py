"""Summarises one series: its size, gaps, typical days, dependences and predictability."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints, group_means, known_mean, to_plain
from forecasting.core.series import Gaps, Series, find_gaps
from forecasting.core.time import DAY_S
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS, WHOLE, Days
from forecasting.evaluation.analysis.statistics import (
    SIGNIFICANT,
    Periodicity,
    UnitRoot,
    autocorrelation,
    mean_test,
    partial_autocorrelation,
    pearson,
    periodicity,
    unit_root,
    varies,
)

FEWEST_DAYS = 2  # one day alone has no dispersion
PLAIN_DAYS, PARTIAL_DAYS = 8, 2  # the autocorrelations' longest lags
SPAN_DAYS = 28  # Habits and the season are taken to be steady for this long.
WINDOW_DAYS = 37  # the median of Deeg's windows
# Deeg fitted the expected error over these ranges (table 8.1). It means nothing beyond them.
MOST_DISPERSION_PCT, FEWEST_YEARS, MOST_YEARS = 382, 1, 3


@dataclass(frozen=True)
class TypicalDay:
    """The mean of a group of days, and how far they lie from it (Deeg, section 3.2.1)."""

    days: int
    mean: list[float | None]  # for each step of the local day
    deviation: list[float | None]  # the mean absolute one, equation 3.1
    dispersion: float | None  # the deviation divided by the mean size of the values


@dataclass(frozen=True)
class Dispersion:
    """Mean absolute deviations, as shares of the mean size."""

    steps: float | None  # from the one mean day
    daily_energy: float | None
    daily_peak: float | None


def typical_days(values: Floats, days: Days) -> dict[str, TypicalDay]:
    """Return the typical day overall, by type and by season, where there are enough days."""
    grid = days.grid(values)
    groups = {"all": grid}
    groups |= {name: grid[days.day_type == n] for n, name in enumerate(DAY_TYPES)}
    groups |= {name: grid[days.season == n] for n, name in enumerate(SEASONS)}
    found = {}
    for name, rows in groups.items():
        if (count := round(np.isfinite(rows).sum() / days.per_day)) >= FEWEST_DAYS:
            mean = known_mean(rows, axis=0)
            deviation = known_mean(np.abs(rows - mean), axis=0)
            found[name] = TypicalDay(count, to_plain(mean), to_plain(deviation), _scatter(rows))
    return found


def dispersion(values: Floats, days: Days) -> Dispersion:
    grid = days.grid(values)
    whole = grid[np.isfinite(grid).mean(axis=1) >= WHOLE]
    energy, peak = known_mean(whole, axis=1), np.nan_to_num(whole, nan=-np.inf).max(axis=1)
    return Dispersion(_scatter(grid), _scatter(energy), _scatter(peak))


def local_dispersion(values: Floats, days: Days, window_days: int) -> float | None:
    """Return the dispersion among days of the same type, within windows of the given length."""
    grid = days.grid(values)
    groups = np.arange(days.count) // window_days * len(DAY_TYPES) + days.day_type
    found = [(_scatter(rows), len(rows)) for rows in (grid[groups == n] for n in np.unique(groups))]
    shares = np.array([each for each in found if each[0] is not None], dtype=float)
    return float(np.average(shares[:, 0], weights=shares[:, 1])) if len(shares) else None


def _scatter(rows: Floats) -> float | None:
    rows = np.where(np.isfinite(rows).sum(axis=0) >= FEWEST_DAYS, rows, np.nan)
    size = np.nansum(np.abs(rows))
    return float(np.nansum(np.abs(rows - known_mean(rows, axis=0))) / size) if size else None


@dataclass(frozen=True)
class Dependence:
    """How a series depends on temperature, price or school holidays (Deeg, section 3.2.2)."""

    correlation: float  # Pearson's, with nothing taken out
    # The slope is fitted within groups of like days. It is None if the cause is constant in each.
    slope: float | None
    relative_slope: float | None  # over the series' mean size
    p_value: float | None
    significant: bool


def dependence_on_temperature(values: Floats, outdoor: Floats, days: Days) -> Dependence | None:
    """Return the dependence of daily means among days of one type. The slope is per kelvin."""
    daily = days.daily_means(values), days.daily_means(outdoor)
    return _dependence(*daily, days.day_type, np.arange(days.count))


def dependence_on_school_holidays(values: Floats, days: Days) -> Dependence | None:
    """Return how much a holiday changes the daily mean, among days of one type and season."""
    groups = days.season * len(DAY_TYPES) + days.day_type
    holiday = days.school_holiday.astype(float)
    return _dependence(days.daily_means(values), holiday, groups, np.arange(days.count))


def dependence_on_price(values: Floats, prices: Floats, days: Days) -> Dependence | None:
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


@dataclass(frozen=True)
class SeriesSummary:
    total: float  # of the values that were measured
    mean: float
    deviation: float  # the standard one
    lowest: float
    peak: float
    peak_s: int
    zero_share: float
    gaps: Gaps
    dispersion: Dispersion
    # From lag 0, in steps; empty for a constant series.
    acf: list[float]
    pacf: list[float]
    periodicity: Periodicity
    unit_root: dict[str, UnitRoot | None]  # of "steps" and of "daily_means"
    typical_days: dict[str, TypicalDay]
    # None for a cause that was given, but does not vary beside the series.
    dependence: dict[str, Dependence | None]
    expected_error: float | None


def summarise(
    series: Series, days: Days, outdoor: Floats | None, prices: Mapping[str, Floats]
) -> SeriesSummary:
    """Return the summary of a series with at least one value. `prices` keep their names in it."""
    values = series.values
    known = values[np.isfinite(values)]
    lags = min(PLAIN_DAYS * days.per_day, len(values) // 2)
    plain = autocorrelation(values, lags) if varies(values) else np.empty(0)
    partial = (
        partial_autocorrelation(plain[: PARTIAL_DAYS * days.per_day + 1]) if len(plain) else plain
    )

    causes = {}
    if outdoor is not None:
        causes["temperature"] = dependence_on_temperature(values, outdoor, days)
    causes |= {name: dependence_on_price(values, each, days) for name, each in prices.items()}
    if days.school_holiday.any():
        causes["school_holidays"] = dependence_on_school_holidays(values, days)

    periods, school = periodicity(values, series.step_s), causes.get("school_holidays")
    spread, error = local_dispersion(values, days, WINDOW_DAYS), None
    if spread is not None:
        years = len(known) * series.step_s / (365 * DAY_S)
        error = expected_error(spread, years, periods, school.correlation if school else 0.0)
    return SeriesSummary(
        total=float(known.sum()),
        mean=float(known.mean()),
        deviation=float(known.std()),
        lowest=float(known.min()),
        peak=float(known.max()),
        peak_s=series.time_s(int(np.nanargmax(values))),
        zero_share=float((known == 0).mean()),
        gaps=find_gaps(series),
        dispersion=dispersion(values, days),
        acf=plain.tolist(),
        pacf=partial.tolist(),
        periodicity=periods,
        unit_root={"steps": unit_root(values), "daily_means": unit_root(days.daily_means(values))},
        typical_days=typical_days(values, days),
        dependence=causes,
        expected_error=error,
    )


def expected_error(
    dispersion: float, years: float, periods: Periodicity, school_correlation: float
) -> float | None:
    """Return Deeg's predictability score: the relative daily error of a typical-day forecast.

    The weights are those of table 8.2, including the squared dispersion that equation 8.2 omits.
    """
    if periods.day is None or periods.week is None:
        return None
    spread = min(100 * dispersion, MOST_DISPERSION_PCT)
    terms = (  # a value, its weight, and that of its square
        (WINDOW_DAYS, -0.1207 - 2.721e-4 * spread, 1.267e-3 - 8.744e-7 * spread),
        (min(max(years, FEWEST_YEARS), MOST_YEARS), 7.814e-3, -1.128e-5),
        (spread, 0.2052, -3.377e-4),
        (abs(periods.week), 30.01, -38.45),
        (abs(periods.day), -15.02, 16.37),
        (abs(school_correlation), -9.801, 7.983),
    )
    return (15.86 + sum(plain * x + squared * x**2 for x, plain, squared in terms)) / 100
