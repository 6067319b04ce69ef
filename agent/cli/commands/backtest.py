from datetime import datetime
from pathlib import Path
from typing import Any

import click

from agent.cli.common import FILE, duration_s, json_option, print_json, printable
from agent.cli.model_options import Choice, build_models, model_options
from agent.cli.progress import progress
from agent.cli.series_options import load_task, series_options, steps_in
from agent.files.forecasts import write_forecasts
from drivers.errors import Fault
from forecasting.arrays import DAY_S, HOUR_S
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import backtest
from forecasting.evaluation.metrics import Scores, score

MOST_FORECAST_STEPS = 20_000_000


@click.command("backtest")
@series_options
@model_options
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
@json_option
def command(
    choice: Choice,
    warmup: int,
    every: int | None,
    at: datetime | None,
    horizon: int,
    output: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Score the agent's model on a recorded series.

    Each forecast is made from the rows before it alone.
    """
    if at and every is not None:
        raise click.UsageError("give either --every or --at")
    file = options["file"]
    if output and output.exists() and file.exists() and output.samefile(file):
        raise Fault(f"--output would overwrite {file}", "choose another name")
    task = load_task(**options)
    series, calendar = task.series, task.calendar
    model, forecaster = build_models(choice, task.subject, horizon, options["hints"]).popitem()

    steps, first = steps_in(horizon, series, "--horizon"), -(-warmup // series.step_s)
    if at:
        starts = origins.daily(series, first, at.time(), calendar.zone, steps)
    else:
        every = max(25 * HOUR_S // series.step_s, 1) * series.step_s if every is None else every
        starts = origins.spaced(series, first, steps_in(every, series, "--every"), steps)
    if not starts:
        days = (series.end_s - series.start_s) / DAY_S
        cause = f"{file} covers {days:.1f} days, less than the warm-up and one horizon"
        raise Fault(cause, "shorten --warmup or --horizon")
    if len(starts) * steps > MOST_FORECAST_STEPS:
        raise Fault(f"that is over {MOST_FORECAST_STEPS} forecast steps", "lengthen --every")

    trials = list(backtest(forecaster, series, progress(starts, "Forecasting"), steps, task.inputs))
    if output:
        write_forecasts(output, series, trials, calendar.zone)
    scores = score(series, trials)
    if as_json:
        facts = {
            "column": task.column,
            "kind": task.kind,
            "perfect_forecasts": list(forecaster.inputs),
            "step_s": series.step_s,
            "horizon_s": horizon,
        }
        print_json(facts | {"forecasts": len(trials), "models": {model: scores}})
        return
    click.echo(
        f"{printable(task.column)} ({task.kind}), model {model}: {len(trials)} forecasts of "
        f"{horizon / HOUR_S:g} h in steps of {series.step_s / 60:g} min"
    )
    for name in forecaster.inputs:
        click.echo(f"{name} was taken as a perfect forecast of itself.")
    click.echo(_describe(scores, task.unit))


def _describe(scores: Scores | None, unit: str) -> str:
    if scores is None:
        return "Nothing was measured in the hours that were forecast."
    rows = {
        "RMSE": f"{scores.rmse:.4g} {unit}",
        "Mean absolute error": f"{scores.mae:.4g} {unit}",
        "Bias": f"{scores.bias:+.3g} {unit}",
        "Pinball loss": f"{scores.pinball:.4g} {unit}",
        "Inside the 90% band": f"{scores.cover90:.1%}",
    }
    if scores.relative_rmse is not None:
        rows["Relative RMSE"] = f"{scores.relative_rmse:.3f} of the last three same weekdays' mean"
    return "\n".join(f"  {name:21}{value}".rstrip() for name, value in rows.items())
