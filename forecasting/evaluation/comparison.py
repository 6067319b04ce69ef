"""Scores several forecasters on the same steps, ranks them, and tests their differences."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from forecasting.evaluation.analysis.days import WHOLE, Days
from forecasting.evaluation.analysis.statistics import (
    SIGNIFICANT,
    MeanTest,
    Whiteness,
    mean_test,
    whiteness,
)
from forecasting.evaluation.backtest import Outcomes
from forecasting.evaluation.costs import Costs, Valuation
from forecasting.evaluation.metrics import Breakdown, Scores, break_down, measure


@dataclass(frozen=True)
class Difference:
    better: str
    worse: str
    # The p-values are None where there are too few forecasts to tell.
    p_value: float | None
    adjusted_p_value: float | None  # for the number of pairs
    significant: bool


def difference_test(first: Outcomes, second: Outcomes) -> MeanTest | None:
    """Run the Diebold-Mariano test on squared errors, summed per forecast as steps correlate."""
    gains = second.errors**2 - first.errors**2
    scored = np.isfinite(gains).any(axis=1)
    if not scored.any():
        return None
    origins = first.origins[scored]
    # The median is taken so that a day of 23 hours does not make daily forecasts overlap.
    sharing = np.searchsorted(origins, origins + first.steps) - np.arange(len(origins)) - 1
    return mean_test(np.nansum(gains[scored], axis=1), int(np.median(sharing)))


def differences(ranked: Mapping[str, Outcomes]) -> list[Difference]:
    """Test every pair. The best was picked afterwards, so Holm's correction spans all pairs."""
    pairs = list(combinations(ranked, 2))
    tests = {pair: difference_test(ranked[pair[0]], ranked[pair[1]]) for pair in pairs}
    raw = {pair: test.p_value for pair, test in tests.items() if test}
    adjusted, highest = {}, 0.0
    for rank, pair in enumerate(sorted(raw, key=raw.__getitem__)):
        adjusted[pair] = highest = min(1.0, max(highest, (len(raw) - rank) * raw[pair]))
    return [
        Difference(*pair, raw.get(pair), adjusted.get(pair), adjusted.get(pair, 1) < SIGNIFICANT)
        for pair in pairs
    ]


@dataclass(frozen=True)
class Result:
    outcomes: Outcomes
    scores: Scores
    breakdown: Breakdown
    baseline_p_value: float | None  # of its difference from the same weekdays' mean
    whiteness: Whiteness | None
    costs: Costs | None


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Result]  # the lowest RMSE first; empty if no step could be scored
    differences: list[Difference]
    lacking: dict[str, int]  # measured steps for which a forecaster had no value, if any
    baseline: Breakdown | None  # of the same weekdays' mean, if that exists for most steps


def compare(
    forecasters: Mapping[str, Outcomes],
    days: Days,
    step_weight: float,
    valuation: Valuation | None = None,
) -> Comparison:
    """Score the forecasters on the steps that all cover, so that skipping hard days cannot pay."""
    first = next(iter(forecasters.values()))
    measured, baseline = np.isfinite(first.actual), first.same_weekdays()
    missed = {name: measured & ~np.isfinite(each.mean) for name, each in forecasters.items()}
    shared = ~np.any(list(missed.values()), axis=0)
    results = {}
    for name, forecaster in forecasters.items():
        outcomes = forecaster.only(shared)
        if scores := measure(outcomes, baseline, step_weight):
            test = difference_test(outcomes, baseline)
            results[name] = Result(
                outcomes,
                scores,
                break_down(outcomes, days),
                test.p_value if test else None,
                # Only the first step is tested: later errors correlate even in the best forecast.
                whiteness(outcomes.errors[:, 0]),
                valuation.costs(outcomes.latest_errors(), days) if valuation else None,
            )
    ranked = dict(sorted(results.items(), key=lambda item: item[1].scores.rmse))
    baseline, scored = baseline.only(shared), (measured & shared).sum()
    return Comparison(
        ranked,
        differences({name: result.outcomes for name, result in ranked.items()}),
        {name: int(steps.sum()) for name, steps in missed.items() if steps.any()},
        break_down(baseline, days) if scored and baseline.known.sum() >= WHOLE * scored else None,
    )
