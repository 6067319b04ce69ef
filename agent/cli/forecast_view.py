"""One forecast as JSON, CSV or a chart."""

from dataclasses import dataclass
from datetime import datetime

import click
import numpy as np

from agent.analyst.files.forecasts import PARTS
from agent.analyst.report.figures import amount, duration
from agent.cli.common import say
from agent.cli.screen import Screen, show_chart
from agent.cli.series_options import Task
from agent.common.contract.site import moment
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVEL_NAMES, Forecast, Model
from forecasting.core.time import DAY_S, HOUR_S

CHART_ROWS = 10


@dataclass(frozen=True)
class Outlook:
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


def payload(outlook: Outlook) -> dict[str, object]:
    task, forecast = outlook.task, outlook.forecast
    found: dict[str, object] = {
        "column": task.column,
        "start": moment(outlook.start_s),
        "step_s": task.series.step_s,
        "unit": task.unit,
        "model": outlook.model.name,
        "mean": forecast.mean.round(6).tolist(),
        "quantiles": dict(zip(LEVEL_NAMES, forecast.quantiles.T.round(6).tolist(), strict=True)),
        **{name: values.round(6).tolist() for name, values in outlook.parts.items()},
        "perfect_forecasts": list(outlook.model.inputs),
        "notes": outlook.model.notes(),
    }
    if task.unit == "kW":
        energy = (forecast.totals.T * task.series.step_s / HOUR_S).round(6).tolist()
        found["energy_kwh"] = dict(zip(("q05", "q50", "q95"), energy, strict=True))
    return found


def show_table(outlook: Outlook) -> None:
    forecast, parts = outlook.forecast, outlook.parts
    click.echo(",".join(("time", "mean", *LEVEL_NAMES, *parts)))
    for step, row in enumerate(
        np.column_stack([forecast.mean, forecast.quantiles, *parts.values()])
    ):
        click.echo(",".join((outlook.local(step).isoformat(), *(f"{value:.6g}" for value in row))))
    for remark in _remarks(outlook):
        say(f"note: {remark}")


def draw(outlook: Outlook) -> None:
    screen, task, forecast, start = Screen(), outlook.task, outlook.forecast, outlook.local(0)
    unit, step_s = task.unit, task.series.step_s
    span_s = len(forecast.mean) * step_s
    screen.line((f"{task.column} from {start:%a %Y-%m-%d %H:%M %Z}", "bold"))
    screen.line("Bars are means; shading is the 95% quantile.")
    upper = forecast.quantiles[:, -1].tolist()
    show_chart(screen, forecast.mean.tolist(), upper, unit, start, CHART_ROWS, span_s)
    if unit.endswith("W"):
        for length_s in sorted({min(DAY_S, span_s), span_s}):
            low, middle, high = forecast.totals[length_s // step_s - 1] * step_s / HOUR_S
            screen.line(
                f"Next {duration(length_s)}: {middle:.1f} {unit}h "
                f"(90% between {low:.1f} and {high:.1f})"
            )
    if outlook.response is not None:
        screen.line(_describe_response(outlook, outlook.response))
    for remark in _remarks(outlook):
        screen.line(remark)


def _describe_response(outlook: Outlook, response: Floats) -> str:
    unit, total = outlook.task.unit, float(outlook.forecast.mean.mean())
    answer, most = float(response.mean()), int(np.abs(response).argmax())
    said = (
        f"The mean of {amount(total, unit)} is {amount(total - answer, unit)} uninfluenced, "
        f"and {amount(answer, unit, '+')} in response to prices."
    )
    if response.any():
        size = amount(float(response[most]), unit, "+")
        said += f" The largest response is {size}, on {outlook.local(most):%a at %H:%M}."
    return said


def _remarks(outlook: Outlook) -> list[str]:
    perfect = [f"{name} was taken as a perfect forecast." for name in outlook.model.inputs]
    return perfect + outlook.model.notes()
