from datetime import datetime
from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.analyst.files.writing import check_outputs, open_output, write_forecasts
from agent.analyst.models import ModelChoice, build_models
from agent.analyst.prices import load_markets, valuation, with_error_costs
from agent.analyst.report.backtest_page import backtest_page
from agent.analyst.report.json_results import backtest_json
from agent.analyst.runs import run_backtest
from agent.analyst.task import Task, load_task
from agent.cli.analyst_options import (
    model_options,
    price_options,
    report_option,
    series_options,
    steps_in,
)
from agent.cli.analyst_view import show_backtest
from agent.cli.common import FILE, duration_s, json_option, print_json
from agent.common.errors import UserError
from forecasting.core.time import DAY_S
from forecasting.evaluation import origins

MOST_FORECAST_STEPS = 20_000_000  # of all models together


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
@click.option(
    "--warmup",
    default="56d",
    show_default=True,
    callback=duration_s,
    help="History before the first forecast.",
)
@click.option("--every", callback=duration_s, help="Time between forecasts.  [default: 25h]")
@click.option(
    "--at",
    type=click.DateTime(["%H:%M"]),
    metavar="HH:MM",
    help="Issue daily at this local time instead.",
)
@click.option(
    "--horizon",
    default="48h",
    show_default=True,
    callback=duration_s,
    help="Length of each forecast.",
)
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
    check_outputs(
        {"--output": output, "--report": report},
        [options["file"], *price_files.values(), *choice.train_on],
    )
    task = load_task(**options)
    markets = load_markets(price_files, options["hints"])
    task = with_error_costs(task, markets)
    priced = valuation(task, markets, price_unit) if markets else ()
    models = build_models(choice, task.subject, horizon, options["hints"])
    steps = steps_in(horizon, task.series, "--horizon")
    starts = _origins(task, warmup, every, at, steps)
    if len(starts) * steps * len(models) > MOST_FORECAST_STEPS:
        raise UserError(f"that is over {MOST_FORECAST_STEPS} forecast steps", "lengthen --every")
    for name, values in task.rivals.items():
        if name in models:
            raise UserError(f"{name} names both a column and a model", "rename the column")
        if not any(np.isfinite(values[start : start + steps]).any() for start in starts):
            raise UserError(f"{name} is empty in the hours to be forecast", "shorten --warmup")

    run, trials = run_backtest(task, models, starts, steps, *priced)
    if output:
        with open_output(output, "--output") as file:
            write_forecasts(file, task.series, trials, task.calendar.zone)
    if report:
        page = backtest_page(run)
        with open_output(report, "--report") as file:
            file.write(page)
    if as_json:
        print_json(backtest_json(run, list(task.rivals)))
    else:
        show_backtest(run)


def _origins(
    task: Task, warmup_s: int, every_s: int | None, at: datetime | None, steps: int
) -> list[int]:
    series = task.series
    first = -(-warmup_s // series.step_s)
    if at:
        starts = origins.daily(series, first, at.time(), task.calendar.zone, steps)
    elif every_s is None:
        starts = origins.spaced(series, first, origins.default_spacing(series), steps)
    else:
        starts = origins.spaced(series, first, steps_in(every_s, series, "--every"), steps)
    if not starts:
        days = (series.end_s - series.start_s) / DAY_S
        cause = f"{task.file} covers {days:.1f} days, less than the warm-up and one horizon"
        raise UserError(cause, "shorten --warmup or --horizon")
    return starts
