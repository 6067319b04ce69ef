"""All that is found out about one series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.series import Series
from forecasting.core.time import DAY_S
from forecasting.evaluation.analysis import dependence
from forecasting.evaluation.analysis.correlation import (
    Periodicity,
    autocorrelation,
    partial_autocorrelation,
    periodicity,
    varies,
)
from forecasting.evaluation.analysis.days import Days
from forecasting.evaluation.analysis.dispersion import (
    Dispersion,
    TypicalDay,
    dispersion,
    local_dispersion,
    typical_days,
)
from forecasting.evaluation.analysis.hypothesis_tests import UnitRoot, unit_root

PLAIN_DAYS, PARTIAL_DAYS = 8, 2  # the autocorrelations' longest lags
WINDOW_DAYS = 37  # the median of her windows
# The ranges over which she fitted it (table 8.1). Its parabolas mean nothing beyond them.
MOST_DISPERSION_PCT, FEWEST_YEARS, MOST_YEARS = 382, 1, 3


@dataclass(frozen=True)
class Gaps:
    count: int
    steps: int
    share: float
    longest_s: int
    longest_from_s: int | None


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
    dependence: dict[str, dependence.Dependence | None]
    expected_error: float | None


def summarise(
    series: Series, days: Days, outdoor: Floats | None, prices: Mapping[str, Floats]
) -> SeriesSummary:
    """The series has a value at least. `prices` are keyed as their findings will be."""
    values = series.values
    known = values[np.isfinite(values)]
    lags = min(PLAIN_DAYS * days.per_day, len(values) // 2)
    plain = autocorrelation(values, lags) if varies(values) else np.empty(0)
    partial = (
        partial_autocorrelation(plain[: PARTIAL_DAYS * days.per_day + 1]) if len(plain) else plain
    )

    causes = {}
    if outdoor is not None:
        causes["temperature"] = dependence.on_temperature(values, outdoor, days)
    causes |= {name: dependence.on_price(values, each, days) for name, each in prices.items()}
    if days.school_holiday.any():
        causes["school_holidays"] = dependence.on_school_holidays(values, days)

    rhythm, school = periodicity(values, series.step_s), causes.get("school_holidays")
    spread, error = local_dispersion(values, days, WINDOW_DAYS), None
    if spread is not None:
        years = len(known) * series.step_s / (365 * DAY_S)
        error = expected_error(spread, years, rhythm, school.correlation if school else 0.0)
    return SeriesSummary(
        total=float(known.sum()),
        mean=float(known.mean()),
        deviation=float(known.std()),
        lowest=float(known.min()),
        peak=float(known.max()),
        peak_s=series.time_s(int(np.nanargmax(values))),
        zero_share=float((known == 0).mean()),
        gaps=_gaps(series),
        dispersion=dispersion(values, days),
        acf=plain.tolist(),
        pacf=partial.tolist(),
        periodicity=rhythm,
        unit_root={"steps": unit_root(values), "daily_means": unit_root(days.daily_means(values))},
        typical_days=typical_days(values, days),
        dependence=causes,
        expected_error=error,
    )


def _gaps(series: Series) -> Gaps:
    missing = np.isnan(series.values)
    if not missing.any():
        return Gaps(0, 0, 0.0, 0, None)
    starts, ends = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    longest = int(np.argmax(ends - starts))
    length_s = int(ends[longest] - starts[longest]) * series.step_s
    from_s = series.time_s(int(starts[longest]))
    return Gaps(len(starts), int(missing.sum()), float(missing.mean()), length_s, from_s)


def expected_error(
    dispersion: float, years: float, rhythm: Periodicity, school_correlation: float
) -> float | None:
    """As a share, by table 8.2, whose squared dispersion her equation 8.2 leaves out."""
    if rhythm.day is None or rhythm.week is None:
        return None
    spread = min(100 * dispersion, MOST_DISPERSION_PCT)
    terms = (  # a value, its weight, and that of its square
        (WINDOW_DAYS, -0.1207 - 2.721e-4 * spread, 1.267e-3 - 8.744e-7 * spread),
        (min(max(years, FEWEST_YEARS), MOST_YEARS), 7.814e-3, -1.128e-5),
        (spread, 0.2052, -3.377e-4),
        (abs(rhythm.week), 30.01, -38.45),
        (abs(rhythm.day), -15.02, 16.37),
        (abs(school_correlation), -9.801, 7.983),
    )
    return (15.86 + sum(plain * x + squared * x**2 for x, plain, squared in terms)) / 100
