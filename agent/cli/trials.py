"""Runs models over a task's origins, and compares them."""

import time
from collections.abc import Mapping, Sequence

from agent.analyst.report.facts import Backtest, Pricing
from agent.cli.progress import progress
from agent.cli.series_options import Task
from forecasting.core.model import Model
from forecasting.evaluation.backtest import Outcomes, Trial, backtest
from forecasting.evaluation.comparison import compare
from forecasting.evaluation.costs import Valuation


def try_models(
    task: Task,
    models: Mapping[str, Model],
    origins: Sequence[int],
    steps: int,
    valuation: Valuation | None = None,
    pricing: Pricing | None = None,
) -> tuple[Backtest, dict[str, list[Trial]]]:
    source, series, trials, cpu_s = task.source, task.series, {}, {}
    for name, model in models.items():
        started_s, each = time.process_time(), progress(origins, f"Forecasting with {name}")
        trials[name] = list(backtest(model, series, each, steps, task.inputs))
        cpu_s[name] = time.process_time() - started_s
    entrants = {name: Outcomes.of_trials(series, each) for name, each in trials.items()}
    first = next(iter(entrants.values()))
    entrants |= {name: first.with_column(values) for name, values in task.rivals.items()}
    comparison = compare(entrants, source.days, source.step_weight, valuation)
    perfect = [name for name in task.inputs if any(name in each.inputs for each in models.values())]
    notes = {name: model.notes() for name, model in models.items()}
    horizon_s = steps * series.step_s
    return Backtest(
        source, comparison, len(origins), horizon_s, perfect, cpu_s, notes, pricing
    ), trials
