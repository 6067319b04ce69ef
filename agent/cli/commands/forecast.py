"""`flexcast forecast` forecasts the hours after a file's last value."""

from pathlib import Path
from typing import Any

import click

from agent.analyst.prices import load_markets, with_error_costs
from agent.analyst.report.json_results import forecast_json
from agent.analyst.runs import ModelChoice, build_models, run_forecast
from agent.analyst.task import load_task
from agent.cli.analyst_options import model_options, price_options, series_options, steps_in
from agent.cli.analyst_view import print_forecast_csv, show_forecast
from agent.cli.common import duration_option, json_option, print_json


@click.command("forecast")
@series_options
@model_options
@price_options
@duration_option("--horizon", "48h", "Its length.")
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
    run = run_forecast(task, model, steps_in(horizon, task.series, "--horizon"))
    if as_json:
        print_json(forecast_json(run))
    elif table:
        print_forecast_csv(run)
    else:
        show_forecast(run)
