"""All that is found out about one series."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S
from forecasting.evaluation.analysis import dependence
from forecasting.evaluation.analysis.correlation import (
    autocorrelation,
    partial_autocorrelation,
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
from forecasting.evaluation.analysis.periodicity import Periodicity, periodicity
from forecasting.evaluation.analysis.predictability import WINDOW_DAYS, expected_error
from forecasting.evaluation.analysis.unit_root import UnitRoot, unit_root
from forecasting.evaluation.backtest import Series

PLAIN_DAYS, PARTIAL_DAYS = 8, 2  # the autocorrelations' longest lags


@dataclass(frozen=True)
class Gaps:
    count: int
    steps: int
    share: float
    longest_s: int
    longest_from_s: int | None


@dataclass(frozen=True)
class Portrait:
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


def portray(
    series: Series, days: Days, outdoor: Floats | None, prices: Mapping[str, Floats]
) -> Portrait:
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
    return Portrait(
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
