"""`flexcast backtest` scores models on a recorded series."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from agent.analyst.files.writing import check_outputs, open_output, write_forecasts, write_report
from agent.analyst.prices import load_markets, parse_price_unit, value_errors, with_error_costs
from agent.analyst.report.json_results import backtest_json
from agent.analyst.report.pages import backtest_page
from agent.analyst.runs import ModelChoice, build_models, find_origins, run_backtest
from agent.analyst.task import load_task
from agent.cli.analyst_options import (
    model_options,
    price_options,
    report_option,
    series_options,
    steps_in,
)
from agent.cli.analyst_view import show_backtest
from agent.cli.common import FILE, duration_option, duration_s, json_option, print_json


@click.command("backtest")
@series_options
@model_options
@click.option(
    "--against",
    multiple=True,
    metavar="COLUMN",
    help="A column with someone else's forecast, to score beside the models.",
)
@price_options
@click.option("--price-unit", metavar="UNIT", help="Such as EUR/MWh, if a price's name has none.")
@duration_option("--warmup", "56d", "History before the first forecast.")
@click.option("--every", callback=duration_s, help="Time between forecasts.  [default: 25h]")
@click.option(
    "--at",
    type=click.DateTime(["%H:%M"]),
    metavar="HH:MM",
    help="Issue daily at this local time instead.",
)
@duration_option("--horizon", "48h", "Length of each forecast.")
@click.option("--output", type=FILE, metavar="FORECASTS.csv", help="Write every forecast here.")
@report_option
@json_option
def command(
    choice: ModelChoice,
    price_files: dict[str, Path],
    price_unit: str | None,
    warmup: int,
    every: int | None,
    at: datetime | None,
    horizon: int,
    output: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Score and compare models on a recorded series.

    Each forecast is made from the rows before it alone. Repeat --model to compare several.
    With prices, the errors are also valued in money.
    """
    if at and every is not None:
        raise click.UsageError("give either --every or --at")
    inputs = [options["file"], *price_files.values(), *choice.train_on]
    check_outputs({"--output": output, "--report": report}, inputs)
    task = load_task(**options)
    markets = load_markets(price_files, options["hints"])
    task = with_error_costs(task, markets)
    if markets and price_unit and not parse_price_unit(price_unit):
        cause = f"{price_unit!r} is no unit such as EUR/MWh"
        raise click.BadParameter(cause, param_hint="--price-unit")
    pricing = value_errors(task, markets, price_unit) if markets else None
    models = build_models(choice, task.subject, horizon, options["hints"])
    steps = steps_in(horizon, task.series, "--horizon")
    spacing = None if every is None else steps_in(every, task.series, "--every")
    starts = find_origins(task, warmup, spacing, at, steps)
    run, trials = run_backtest(task, models, starts, steps, pricing)
    if output:
        with open_output(output, "--output") as file:
            write_forecasts(file, task.series, trials, task.calendar.zone)
    if report:
        write_report(report, backtest_page(run))
    if as_json:
        print_json(backtest_json(run))
    else:
        show_backtest(run)
