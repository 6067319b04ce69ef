from datetime import datetime
from typing import Any

import click
import numpy as np

from agent.cli.common import json_option, print_json, say
from agent.cli.model_options import Choice, build_models, model_options
from agent.cli.progress import progress
from agent.cli.screen import Screen, show_chart
from agent.cli.series_options import Task, load_task, series_options
from agent.site.messages import moment
from forecasting.arrays import DAY_S, HOUR_S
from forecasting.models.base import LEVEL_NAMES, Forecast

HORIZON_S = 2 * DAY_S
CHUNK_DAYS = 30
CHART_ROWS = 10


@click.command("forecast")
@series_options
@model_options
@click.option("--table", is_flag=True, help="Print every step as CSV, not a chart.")
@json_option
def command(choice: Choice, table: bool, as_json: bool, **options: Any) -> None:
    """Forecast the 48 hours after a file's last value.

    Later rows that fill only a --with column are taken as that column's forecast.
    """
    if len(choice.names) > 1:
        raise click.UsageError("give one --model")
    task = load_task(**options)
    (model,) = build_models(choice, task.subject, HORIZON_S, options["hints"]).values()
    series, steps = task.series, HORIZON_S // task.series.step_s
    end = int(np.flatnonzero(np.isfinite(series.values))[-1]) + 1
    chunk = CHUNK_DAYS * DAY_S // series.step_s
    for first in progress(range(0, end, chunk), "Learning"):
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
    forecast = model.forecast(start_s, steps, ahead)
    if as_json:
        print_json(_payload(task, model.name, start_s, forecast))
    elif table:
        click.echo(",".join(("time", "mean", *LEVEL_NAMES)))
        for step, row in enumerate(np.column_stack([forecast.mean, forecast.quantiles])):
            time = datetime.fromtimestamp(series.time_s(end + step), task.calendar.zone)
            click.echo(",".join((time.isoformat(), *(f"{value:.6g}" for value in row))))
    else:
        _draw(task, start_s, forecast)


def _payload(task: Task, model: str, start_s: int, forecast: Forecast) -> dict[str, object]:
    unit = task.unit
    payload: dict[str, object] = {
        "column": task.column,
        "start": moment(start_s),
        "step_s": task.series.step_s,
        "unit": unit,
        "model": model,
        "mean": forecast.mean.round(6).tolist(),
        "quantiles": dict(zip(LEVEL_NAMES, forecast.quantiles.T.round(6).tolist(), strict=True)),
    }
    if unit == "kW":
        energy = (forecast.totals.T * task.series.step_s / HOUR_S).round(6).tolist()
        payload["energy_kwh"] = dict(zip(("q05", "q50", "q95"), energy, strict=True))
    return payload


def _draw(task: Task, start_s: int, forecast: Forecast) -> None:
    screen, unit, step_s = Screen(), task.unit, task.series.step_s
    start = moment(start_s).astimezone(task.calendar.zone)
    screen.line((f"{task.column} from {start:%a %Y-%m-%d %H:%M %Z}", "bold"))
    screen.line("Bars are means; shading is the 95% quantile.")
    upper = forecast.quantiles[:, -1].tolist()
    show_chart(screen, forecast.mean.tolist(), upper, unit, start, CHART_ROWS)
    if unit.endswith("W"):
        for hours in (24, 48):
            low, middle, high = forecast.totals[hours * HOUR_S // step_s - 1] * step_s / HOUR_S
            screen.line(
                f"Next {hours} h: {middle:.1f} {unit}h (90% between {low:.1f} and {high:.1f})"
            )
