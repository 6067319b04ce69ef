"""Error measures over a backtest's trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.core.model import LEVEL_NAMES, LEVELS
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation.analysis.correlation import varies
from forecasting.evaluation.analysis.days import WHOLE
from forecasting.evaluation.backtest import Outcomes, Trial

SUMMED_HOURS = (1, 4, 24)
RELATIVE_LEVELS = {"q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}


@dataclass(frozen=True)
class Summed:
    """Errors of sums over spans that start at each origin."""

    spans: int
    rmse: float
    mae: float
    bias: float
    mae_share: float | None  # of the measured sums' mean size


@dataclass(frozen=True)
class Scores:
    steps: int  # forecast steps with a measured value
    rmse: float
    mae: float
    bias: float  # forecast less measured
    mae_share: float | None  # of the measured values' mean size
    mase: float | None
    r2: float | None
    # RMSE over that of the mean of the last three same weekdays, where those exist.
    relative_rmse: float | None
    relative_error: dict[str, float] | None  # its mean and quantiles, where a value is not zero
    energy_deviation: float | None  # the MAE of a day's sum, or of a shorter horizon's
    summed: dict[int, Summed]  # by hours
    # None for a forecast without quantiles:
    pinball: float | None = None
    cover50: float | None = None
    cover90: float | None = None
    calibration: dict[str, float] | None = None  # the share of values under each quantile


def score(series: Series, trials: Sequence[Trial]) -> Scores | None:
    """Of a power. None if nothing was measured in any forecast's horizon."""
    outcomes = Outcomes.of_trials(series, trials)
    return measure(outcomes, outcomes.same_weekdays(), series.step_s / HOUR_S)


def measure(outcomes: Outcomes, baseline: Outcomes, step_weight: float) -> Scores | None:
    """In sums, each value counts `step_weight` times: for a power, the step's hours."""
    known, step_s = outcomes.known, outcomes.series.step_s
    if not known.any():
        return None
    actual, errors = outcomes.actual[known], outcomes.errors[known]
    both = known & baseline.known
    against_baseline = _ratio(outcomes.errors[both] ** 2, baseline.errors[both] ** 2)
    daily = _summed(outcomes, min(DAY_S // step_s, outcomes.steps), step_weight)
    spans = {h: h * HOUR_S // step_s for h in SUMMED_HOURS if h * HOUR_S % step_s == 0}
    sums = {hours: _summed(outcomes, steps, step_weight) for hours, steps in spans.items()}
    bands = () if outcomes.quantiles is None else _bands(actual, outcomes.quantiles[known])
    return Scores(
        len(actual),
        *_sizes(errors, actual),
        _mase(outcomes),
        float(1 - np.mean(errors**2) / actual.var()) if varies(actual) else None,
        None if against_baseline is None else against_baseline**0.5,
        _relative(errors, actual),
        daily.mae if daily else None,
        {hours: each for hours, each in sums.items() if each},
        *bands,
    )


def _sizes(errors: Floats, actual: Floats) -> tuple[float, float, float, float | None]:
    rmse, mae = float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).mean())
    return rmse, mae, float(errors.mean()), _ratio(np.abs(errors), np.abs(actual))


def _ratio(above: Floats, below: Floats) -> float | None:
    return float(above.sum() / below.sum()) if below.sum() else None


def _mase(outcomes: Outcomes) -> float | None:
    """Each error over the MAE of repeating the day before, in the rows before its origin."""
    values, day = outcomes.series.values, DAY_S // outcomes.series.step_s
    naive = np.r_[np.full(day + 1, np.nan), np.abs(values[day:] - values[:-day])]
    total, count = (
        each[outcomes.origins] for each in (np.nancumsum(naive), np.isfinite(naive).cumsum())
    )
    scaled = np.abs(outcomes.errors) * (count / np.where(total > 0, total, np.nan))[:, None]
    return float(np.nanmean(scaled)) if np.isfinite(scaled).any() else None


def _relative(errors: Floats, actual: Floats) -> dict[str, float] | None:
    if not actual.any():
        return None
    shares = np.abs(errors[actual != 0] / actual[actual != 0])
    quantiles = np.quantile(shares, list(RELATIVE_LEVELS.values())).tolist()
    return {"mean": float(shares.mean()), **dict(zip(RELATIVE_LEVELS, quantiles, strict=True))}


def _summed(outcomes: Outcomes, steps: int, step_weight: float) -> Summed | None:
    def sums(values: Floats) -> Floats:
        spans = values[:, : outcomes.steps // steps * steps].reshape(-1, steps)
        return known_mean(spans, axis=1, least=WHOLE) * steps * step_weight

    errors, actual = sums(outcomes.errors), sums(outcomes.actual)
    known = np.isfinite(errors)
    return Summed(int(known.sum()), *_sizes(errors[known], actual[known])) if known.any() else None


def _bands(actual: Floats, quantiles: Floats) -> tuple[float, float, float, dict[str, float]]:
    excess = actual[:, None] - quantiles
    pinball = float(np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean())
    cover50, cover90 = (
        float(((excess[:, n] >= 0) & (excess[:, -1 - n] <= 0)).mean()) for n in (1, 0)
    )
    # A value equal to its quantile, as zero often is, may count on either side.
    under = np.clip(LEVELS, (excess < 0).mean(axis=0), (excess <= 0).mean(axis=0))
    return pinball, cover50, cover90, dict(zip(LEVEL_NAMES, under.tolist(), strict=True))
