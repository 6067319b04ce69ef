"""Several forecasters, scored on the same steps and ranked."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.evaluation.analysis.days import WHOLE, Days
from forecasting.evaluation.analysis.whiteness import Whiteness, whiteness
from forecasting.evaluation.breakdown import Breakdown, break_down
from forecasting.evaluation.costs import Costs, Valuation
from forecasting.evaluation.metrics import Scores, measure
from forecasting.evaluation.outcomes import Outcomes
from forecasting.evaluation.significance import Difference, difference_test, differences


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
    entrants: Mapping[str, Outcomes],
    days: Days,
    step_weight: float,
    valuation: Valuation | None = None,
) -> Comparison:
    """A step that one of them lacks counts for none, or skipping hard days would pay."""
    first = next(iter(entrants.values()))
    measured, baseline = np.isfinite(first.actual), first.same_weekdays()
    missed = {name: measured & ~np.isfinite(each.mean) for name, each in entrants.items()}
    shared = ~np.any(list(missed.values()), axis=0)
    results = {}
    for name, entrant in entrants.items():
        outcomes = entrant.only(shared)
        if scores := measure(outcomes, baseline, step_weight):
            test = difference_test(outcomes, baseline)
            results[name] = Result(
                outcomes,
                scores,
                break_down(outcomes, days),
                test.p_value if test else None,
                # Further ahead, even the best forecast's errors hang together.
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
