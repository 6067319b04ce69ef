"""Builds the chosen models and runs them on a task: a backtest, an analysis or a forecast."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from agent.analyst.files.sheet import Hints
from agent.analyst.files.writing import PARTS
from agent.analyst.prices import Market, Pricing
from agent.analyst.task import Task, load_columns
from agent.common.errors import UserError
from agent.common.terminal import say, with_progress
from forecasting.core.arrays import Floats, cut
from forecasting.core.model import OUTDOOR, PRICE, Forecast, Model, Subject
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation import origins
from forecasting.evaluation.analysis.summary import SeriesSummary, summarise
from forecasting.evaluation.backtest import Outcomes, Trial, backtest
from forecasting.evaluation.comparison import Comparison, Result, compare
from forecasting.reference.registry import DEFAULT_MODEL, EXTRAS, find_model
from forecasting.reference.shared.point_model import PointModel, Setup

MOST_FORECAST_STEPS = 20_000_000  # of all models together
TRAINING_CHUNK_DAYS = 30
# An analysis backtests the default model on the end of the series. These lengths are in days.
HORIZON, SHORTEST_WARMUP, WARMUP, LONGEST_TRIAL = 2, 7, 56, 56 + 365


@dataclass(frozen=True)
class Backtest:
    task: Task
    comparison: Comparison
    forecasts: int
    horizon_s: int
    perfect: list[str]  # the inputs that a model took as known ahead
    # These two are by model. A rival forecast from the file is in neither.
    cpu_s: dict[str, float]
    notes: dict[str, list[str]]
    pricing: Pricing | None = None

    @property
    def results(self) -> dict[str, Result]:
        """Return each forecaster's result, the best first. It is empty if nothing was measured."""
        return self.comparison.results

    @property
    def best(self) -> Result | None:
        return next(iter(self.results.values()), None)


@dataclass(frozen=True)
class Analysis:
    task: Task
    summary: SeriesSummary
    backtest: Backtest | None  # of the default model, if the series is long enough


@dataclass(frozen=True)
class ForecastRun:
    task: Task
    model: Model
    start_s: int
    forecast: Forecast
    response: Floats | None

    @property
    def parts(self) -> dict[str, Floats]:
        """Return the mean's uninfluenced part and its response to prices, if the model has one."""
        if self.response is None:
            return {}
        return dict(zip(PARTS, (self.forecast.mean - self.response, self.response), strict=True))

    def local(self, step: int) -> datetime:
        return self.task.local(self.start_s + step * self.task.series.step_s)


@dataclass(frozen=True)
class ModelChoice:
    names: tuple[str, ...] = (DEFAULT_MODEL.name,)
    window_days: int | None = None
    train_on: tuple[Path, ...] = ()
    column: str | None = None  # the column to read in the `train_on` files
    unweighted: bool = False


def build_models(
    choice: ModelChoice, subject: Subject, horizon_s: int, hints: Hints
) -> dict[str, Model]:
    """Return untrained models by name, and say which inputs and options each leaves unused."""
    kinds = {name: _find_installed(name) for name in choice.names}
    methods = {name: kind for name, kind in kinds.items() if issubclass(kind, PointModel)}
    for name in kinds:
        days = methods.get(name, PointModel).longest_horizon_days
        if horizon_s > days * DAY_S:
            further = "" if days > PointModel.longest_horizon_days else ", or use typical-day"
            cause = f"the horizon may be {days}d at most for {name}"
            raise UserError(cause, f"shorten --horizon{further}")
    windowed = [name for name, kind in methods.items() if kind.has_window]
    networks = [name for name, kind in methods.items() if kind.learns_from_other_homes]
    if choice.window_days:
        _check_use("--window", windowed, choice.names, "linear or persistence")
    if choice.train_on:
        _check_use("--train-on", networks, choice.names, "ffnn or lstm")
    homes = tuple(_other_home(file, choice.column, hints) for file in choice.train_on)
    if choice.unweighted:
        subject = replace(subject, error_costs=None)

    models: dict[str, Model] = {}
    for name, kind in kinds.items():
        setup = Setup(choice.window_days if name in windowed else None, homes)
        models[name] = methods[name](subject, setup) if name in methods else kind(subject)
        for unused in sorted(set(subject.inputs) - set(models[name].inputs)):
            say(f"note: {name} makes no use of {unused} for {subject.kind}")
    return models


def _find_installed(name: str) -> type[Model]:
    try:
        return find_model(name)
    except ImportError as error:
        if name not in EXTRAS:
            raise
        remedy = f"run pip install '.[{EXTRAS[name]}]' in the clone"
        raise UserError(
            f"{name} needs {error.name or 'a library'}, which is missing", remedy
        ) from None


def _check_use(option: str, users: list[str], names: tuple[str, ...], examples: str) -> None:
    if not users:
        raise UserError(f"{option} is of no use to {', '.join(names)}", f"add --model {examples}")
    if others := [name for name in names if name not in users]:
        say(f"note: {option} does not apply to {', '.join(others)}")


def _other_home(file: Path, column: str | None, hints: Hints) -> Series:
    series = load_columns(file, hints, column).series
    if series.step_s > HOUR_S:
        raise UserError(f"{file} has steps of over an hour", "leave it out of --train-on")
    return series


def find_origins(
    task: Task, warmup_s: int, every: int | None, at: datetime | None, steps: int
) -> list[int]:
    """Return the steps at which forecasts are issued: daily `at` a time, or `every` so many."""
    series = task.series
    first = -(-warmup_s // series.step_s)
    if at:
        starts = origins.daily(series, first, at.time(), task.calendar.zone, steps)
    else:
        starts = origins.spaced(series, first, every or origins.default_spacing(series), steps)
    if not starts:
        days = (series.end_s - series.start_s) / DAY_S
        cause = f"{task.file} covers {days:.1f} days, less than the warm-up and one horizon"
        raise UserError(cause, "shorten --warmup or --horizon")
    return starts


def run_backtest(
    task: Task,
    models: Mapping[str, Model],
    starts: Sequence[int],
    steps: int,
    pricing: Pricing | None = None,
) -> tuple[Backtest, dict[str, list[Trial]]]:
    """Return the comparison of the models and the task's rivals, and each model's forecasts."""
    if len(starts) * steps * len(models) > MOST_FORECAST_STEPS:
        raise UserError(f"that is over {MOST_FORECAST_STEPS} forecast steps", "lengthen --every")
    for name, values in task.rivals.items():
        if name in models:
            raise UserError(f"{name} names both a column and a model", "rename the column")
        if not any(np.isfinite(values[start : start + steps]).any() for start in starts):
            raise UserError(f"{name} is empty in the hours to be forecast", "shorten --warmup")
    series, trials, cpu_s = task.series, {}, {}
    for name, model in models.items():
        started_s, each = time.process_time(), with_progress(starts, f"Forecasting with {name}")
        trials[name] = list(backtest(model, series, each, steps, task.inputs))
        cpu_s[name] = time.process_time() - started_s
    outcomes = {name: Outcomes.of_trials(series, each) for name, each in trials.items()}
    first = next(iter(outcomes.values()))
    outcomes |= {name: first.with_column(values) for name, values in task.rivals.items()}
    comparison = compare(
        outcomes, task.days, task.step_weight, pricing.valuation if pricing else None
    )
    perfect = [name for name in task.inputs if any(name in each.inputs for each in models.values())]
    notes = {name: model.notes() for name, model in models.items()}
    horizon_s = steps * series.step_s
    run = Backtest(task, comparison, len(starts), horizon_s, perfect, cpu_s, notes, pricing)
    return run, trials


def run_forecast(task: Task, model: Model, steps: int) -> ForecastRun:
    """Train the model up to the last measured value, and forecast the steps after it."""
    series = task.series
    end = int(np.flatnonzero(np.isfinite(series.values))[-1]) + 1
    chunk = TRAINING_CHUNK_DAYS * DAY_S // series.step_s
    for first in with_progress(range(0, end, chunk), "Learning"):
        part = slice(first, min(first + chunk, end))
        inputs = {name: values[part] for name, values in task.inputs.items()}
        model.learn(series.time_s(first), series.values[part], inputs)
    ahead = {}
    for name, values in task.inputs.items():
        ahead[name] = cut(values, end, steps)
        if lacking := np.isnan(ahead[name]).sum():
            say(f"note: {name} is lacking for {lacking} of the {steps} coming steps")
    start_s = series.time_s(end)
    coming = start_s, steps, ahead
    return ForecastRun(task, model, start_s, model.forecast(*coming), model.response(*coming))


def run_analysis(task: Task, markets: Mapping[str, Market]) -> Analysis:
    """Return the statistics of the series, with a backtest of the default model."""
    prices = {name: values for name, values in task.inputs.items() if name.startswith(PRICE)}
    for name, market in markets.items():
        aligned = market.aligned_to(task)
        if np.isfinite(aligned + task.series.values).any():
            prices[name] = aligned
        else:
            say(f"note: {market.path} does not overlap the series")
    summary = summarise(task.series, task.days, task.inputs.get(OUTDOOR), prices)
    run = _backtest_default_model(task)
    for name in sorted(task.inputs.keys() - {OUTDOOR, *prices, *(run.perfect if run else ())}):
        say(f"note: no use is made of {name}, which is neither {OUTDOOR} nor a price")
    return Analysis(task, summary, run)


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
