"""Runs models on a task: a backtest, an analysis, or one forecast."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from agent.analyst.files.writing import PARTS
from agent.analyst.report.results import Backtest, Pricing
from agent.analyst.task import Task
from agent.common.terminal import with_progress
from forecasting.core.arrays import Floats
from forecasting.core.model import Forecast, Model
from forecasting.core.series import Series
from forecasting.core.time import DAY_S
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import Outcomes, Trial, backtest
from forecasting.evaluation.comparison import compare
from forecasting.evaluation.costs import Valuation
from forecasting.reference.registry import DEFAULT_MODEL

# The trial of the default model, in days. It takes the end of a longer series.
HORIZON, SHORTEST_WARMUP, WARMUP, LONGEST_TRIAL = 2, 7, 56, 56 + 365


def run_backtest(
    task: Task,
    models: Mapping[str, Model],
    origins: Sequence[int],
    steps: int,
    valuation: Valuation | None = None,
    pricing: Pricing | None = None,
) -> tuple[Backtest, dict[str, list[Trial]]]:
    source, series, trials, cpu_s = task.source, task.series, {}, {}
    for name, model in models.items():
        started_s, each = time.process_time(), with_progress(origins, f"Forecasting with {name}")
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


def _backtest_default_model(task: Task) -> Backtest | None:
    whole, per_day = task.series, DAY_S // task.series.step_s
    known = np.flatnonzero(np.isfinite(whole.values))
    end = int(known[-1]) + 1
    part = slice(max(int(known[0]), end - LONGEST_TRIAL * per_day), end)
    series = Series(whole.time_s(part.start), whole.step_s, whole.values[part])
    inputs = {name: values[part] for name, values in task.inputs.items()}
    warmup = min(len(series.values) // per_day // 2, WARMUP)
    if warmup < SHORTEST_WARMUP:
        return None
    steps = HORIZON * per_day
    starts = origins.spaced(series, warmup * per_day, origins.default_spacing(series), steps)
    models = {DEFAULT_MODEL.name: DEFAULT_MODEL(task.subject)}
    return run_backtest(replace(task, series=series, inputs=inputs), models, starts, steps)[0]


@dataclass(frozen=True)
class ForecastRun:
    task: Task
    model: Model
    start_s: int
    forecast: Forecast
    response: Floats | None

    @property
    def parts(self) -> dict[str, Floats]:
        """Of the mean, if the model tells a response to prices apart."""
        if self.response is None:
            return {}
        return dict(zip(PARTS, (self.forecast.mean - self.response, self.response), strict=True))

    def local(self, step: int) -> datetime:
        time_s = self.start_s + step * self.task.series.step_s
        return datetime.fromtimestamp(time_s, self.task.calendar.zone)
