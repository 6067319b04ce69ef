"""Where the errors lie: by horizon, time of day, type of day and season."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from forecasting.core.arrays import Ints
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS, Days
from forecasting.evaluation.backtest import Outcomes

SPANS_H, MOST_SPANS = (1, 6, 24, 168), 96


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
    """The first span alone, where a model knows most, and the rest in `count` even groups."""
    ends, parts = list(breakdown.by_horizon), list(breakdown.by_horizon.values())
    cuts = sorted({len(ends) * n // count for n in range(count + 1)} | {1})
    return {ends[end - 1]: parts[first:end] for first, end in pairwise(cuts)}
