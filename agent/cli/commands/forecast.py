from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.analyst.models import ModelChoice, build_models
from agent.analyst.prices import load_markets, with_error_costs
from agent.analyst.report.json_results import forecast_json
from agent.analyst.runs import ForecastRun
from agent.analyst.task import load_task
from agent.cli.analyst_options import model_options, price_options, series_options, steps_in
from agent.cli.analyst_view import print_forecast_csv, show_forecast
from agent.cli.common import duration_s, json_option, print_json
from agent.common.terminal import say, with_progress
from forecasting.core.time import DAY_S

CHUNK_DAYS = 30


@click.command("forecast")
@series_options
@model_options
@price_options
@click.option(
    "--horizon", default="48h", show_default=True, callback=duration_s, help="Its length."
)
@click.option("--table", is_flag=True, help="Print every step as CSV, not a chart.")
@json_option
def command(
    choice: ModelChoice,
    price_files: dict[str, Path],
    horizon: int,
    table: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Forecast the hours after a file's last value.

    Later rows that fill only a --with column are taken as that column's forecast.
    Files of prices serve the models that weigh their errors by price.
    """
    if len(choice.names) > 1:
        raise click.UsageError("give one --model")
    task = with_error_costs(load_task(**options), load_markets(price_files, options["hints"]))
    (model,) = build_models(choice, task.subject, horizon, options["hints"]).values()
    series, steps = task.series, steps_in(horizon, task.series, "--horizon")
    end = int(np.flatnonzero(np.isfinite(series.values))[-1]) + 1
    chunk = CHUNK_DAYS * DAY_S // series.step_s
    for first in with_progress(range(0, end, chunk), "Learning"):
        part = slice(first, min(first + chunk, end))
        beside = {name: values[part] for name, values in task.inputs.items()}
        model.learn(series.time_s(first), series.values[part], beside)
    ahead = {
        name: np.append(each[end:], np.full(steps, np.nan))[:steps]
        for name, each in task.inputs.items()
    }
    for name, values in ahead.items():
        if np.isnan(values).any():
            say(f"note: {name} is lacking for {np.isnan(values).sum()} of the {steps} coming steps")
    start_s = series.time_s(end)
    coming = start_s, steps, ahead
    outlook = ForecastRun(task, model, start_s, model.forecast(*coming), model.response(*coming))
    if as_json:
        print_json(forecast_json(outlook))
    elif table:
        print_forecast_csv(outlook)
    else:
        show_forecast(outlook)
