"""Error measures of a backtest: overall, and by horizon, time of day, type of day and season."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from forecasting.core.arrays import Floats, Ints, known_mean
from forecasting.core.model import LEVEL_NAMES, LEVELS
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS, WHOLE, Days
from forecasting.evaluation.analysis.statistics import varies
from forecasting.evaluation.backtest import Outcomes

SUMMED_HOURS = (1, 4, 24)
RELATIVE_LEVELS = {"q25": 0.25, "q50": 0.5, "q75": 0.75, "q90": 0.9, "q95": 0.95}
SPANS_H, MOST_SPANS = (1, 6, 24, 168), 96


@dataclass(frozen=True)
class Summed:
    """The errors of sums over consecutive spans, counted from each origin."""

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
    # The remaining scores are None for a forecast without quantiles.
    pinball: float | None = None
    cover50: float | None = None
    cover90: float | None = None
    calibration: dict[str, float] | None = None  # the share of values under each quantile


def measure(outcomes: Outcomes, baseline: Outcomes, step_weight: float) -> Scores | None:
    """Return the scores, or None if nothing was measured. Sums multiply values by `step_weight`."""
    known, step_s = outcomes.known, outcomes.series.step_s
    if not known.any():
        return None
    actual, errors = outcomes.actual[known], outcomes.errors[known]
    both = known & baseline.known
    against_baseline = _ratio(outcomes.errors[both] ** 2, baseline.errors[both] ** 2)
    daily = _score_sums(outcomes, min(DAY_S // step_s, outcomes.steps), step_weight)
    spans = {h: h * HOUR_S // step_s for h in SUMMED_HOURS if h * HOUR_S % step_s == 0}
    sums = {hours: _score_sums(outcomes, steps, step_weight) for hours, steps in spans.items()}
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
    """Return the mean of each error divided by the MAE of repeating yesterday before its origin."""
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


def _score_sums(outcomes: Outcomes, steps: int, step_weight: float) -> Summed | None:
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


@dataclass(frozen=True)
class Part:
    steps: int
    rmse: float
    mae: float
    bias: float
    cover90: float | None


@dataclass(frozen=True)
class Breakdown:
    by_horizon: dict[int, Part]  # by the hours ahead at which a span ends
    by_time_of_day: dict[int, Part]  # by the local hour
    by_day_type: dict[str, Part]
    by_season: dict[str, Part]


def break_down(outcomes: Outcomes, days: Days) -> Breakdown:
    known, step_s = outcomes.known, outcomes.series.step_s
    errors, targets = outcomes.errors[known], outcomes.targets[known]
    measures = [errors**2, np.abs(errors), errors]
    if outcomes.quantiles is not None:
        low, high = outcomes.quantiles[..., 0], outcomes.quantiles[..., -1]
        measures.append(((low <= outcomes.actual) & (outcomes.actual <= high))[known])

    def parts(groups: Ints) -> dict[int, Part]:
        sizes = np.bincount(groups)
        means = np.array([np.bincount(groups, each) for each in measures]) / np.maximum(sizes, 1)
        return {
            group: Part(int(sizes[group]), squared**0.5, mae, bias, inside[0] if inside else None)
            for group, (squared, mae, bias, *inside) in enumerate(means.T.tolist())
            if sizes[group]
        }

    ends_h = -(-(np.arange(outcomes.steps) + 1) * step_s // HOUR_S)
    span = next((each for each in SPANS_H if ends_h[-1] <= each * MOST_SPANS), SPANS_H[-1])
    ahead = np.minimum(-(-ends_h // span) * span, ends_h[-1])
    day = days.day[targets]
    return Breakdown(
        parts(np.broadcast_to(ahead, known.shape)[known]),
        parts(days.hour[targets]),
        {DAY_TYPES[n]: part for n, part in parts(days.day_type[day]).items()},
        {SEASONS[n]: part for n, part in parts(days.season[day]).items()},
    )


def pooled_rmse(parts: Sequence[Part]) -> float | None:
    steps = sum(part.steps for part in parts)
    return (sum(part.steps * part.rmse**2 for part in parts) / steps) ** 0.5 if steps else None


def coarser_horizons(breakdown: Breakdown, count: int) -> dict[int, list[Part]]:
    """Group the horizons into `count` even groups, but keep the first and most accurate apart."""
    ends, parts = list(breakdown.by_horizon), list(breakdown.by_horizon.values())
    cuts = sorted({len(ends) * n // count for n in range(count + 1)} | {1})
    return {ends[end - 1]: parts[first:end] for first, end in pairwise(cuts)}
