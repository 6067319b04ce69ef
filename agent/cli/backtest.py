import sys
from datetime import UTC, datetime
from pathlib import Path

import click

from agent.cli.common import FILE, duration_s, json_option, print_json, printable, say
from agent.cli.units import split_unit
from agent.config.place import find_holidays, find_zone
from agent.files.forecasts import write_forecasts
from agent.files.series import as_series, find_column
from agent.files.table import read_table
from drivers.errors import Fault
from forecasting.arrays import DAY_S, HOUR_S
from forecasting.calendar import Calendar
from forecasting.evaluation import origins
from forecasting.evaluation.backtest import Series, Trial, backtest
from forecasting.evaluation.metrics import Scores, score
from forecasting.models import DEFAULT_MODEL, MODELS
from forecasting.models.base import Subject

LOWEST = {"load": float("-inf"), "hot-water": 0.0, "heat-pump": 0.0}
LONGEST_HORIZON_S = 14 * DAY_S
MOST_FORECAST_STEPS = 20_000_000


@click.command("backtest")
@click.argument("file", type=FILE)
@click.option("--column", help="The series to forecast.  [default: the first after the time]")
@click.option(
    "--kind", type=click.Choice(list(LOWEST)), help="[default: hot-water for draw_kw, else load]"
)
@click.option(
    "--model", type=click.Choice(list(MODELS)), default=DEFAULT_MODEL.name, show_default=True
)
@click.option("--timezone", help="The home's zone, such as Europe/Vienna.  [default: UTC]")
@click.option("--holidays", metavar="REGION", help="Its public holidays, such as AT or AT-4.")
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
    file: Path,
    column: str | None,
    kind: str | None,
    model: str,
    timezone: str | None,
    holidays: str | None,
    warmup: int,
    every: int | None,
    at: datetime | None,
    horizon: int,
    output: Path | None,
    as_json: bool,
) -> None:
    """Score the agent's model on a recorded series.

    Each forecast is made from the rows before it alone.
    """
    if at and every is not None:
        raise click.UsageError("give either --every or --at")
    if horizon > LONGEST_HORIZON_S:
        raise click.BadParameter("it may be 14d at most", param_hint="--horizon")
    if output and output.exists() and file.exists() and output.samefile(file):
        raise Fault(f"--output would overwrite {file}", "choose another name")
    zone = find_zone(timezone) if timezone else None
    calendar = Calendar(zone or UTC, find_holidays(holidays))
    table = read_table(file, lambda names: [find_column(column, names)], zone)
    (column,) = table.columns
    series = as_series(table, column)
    kind = kind or ("hot-water" if column.lower().endswith("draw_kw") else "load")

    steps, first = _steps(horizon, series, "--horizon"), -(-warmup // series.step_s)
    if at:
        starts = origins.daily(series, first, at.time(), calendar.zone, steps)
    else:
        every = max(25 * HOUR_S // series.step_s, 1) * series.step_s if every is None else every
        starts = origins.spaced(series, first, _steps(every, series, "--every"), steps)
    if not starts:
        days = (series.end_s - series.start_s) / DAY_S
        cause = f"{file} covers {days:.1f} days, less than the warm-up and one horizon"
        raise Fault(cause, "shorten --warmup or --horizon")
    if len(starts) * steps > MOST_FORECAST_STEPS:
        raise Fault(f"that is over {MOST_FORECAST_STEPS} forecast steps", "lengthen --every")
    if zone is None and table.offsets.any():
        say("note: without --timezone, habits are taken to follow UTC")

    forecaster = MODELS[model](Subject(series.step_s, calendar, lowest=LOWEST[kind]))
    with click.progressbar(
        starts, label="Forecasting", file=sys.stderr, hidden=not sys.stderr.isatty()
    ) as bar:
        trials: list[Trial] = list(backtest(forecaster, series, bar, steps))
    if output:
        write_forecasts(output, series, trials, calendar.zone)
    scores = score(series, trials)
    if as_json:
        facts = {"column": column, "kind": kind, "step_s": series.step_s, "horizon_s": horizon}
        print_json(facts | {"forecasts": len(trials), "models": {model: scores}})
        return
    click.echo(
        f"{printable(column)} ({kind}), model {model}: {len(trials)} forecasts of "
        f"{horizon / HOUR_S:g} h in steps of {series.step_s / 60:g} min"
    )
    click.echo(_describe(scores, split_unit(column)[1]))


def _steps(length_s: int, series: Series, option: str) -> int:
    if length_s == 0 or length_s % series.step_s:
        cause = f"it must be a multiple of the file's step, {series.step_s / 60:g}m"
        raise click.BadParameter(cause, param_hint=option)
    return length_s // series.step_s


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
