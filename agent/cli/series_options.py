"""What `backtest` and `forecast` share: a user's file as a series, and a model for it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import click
import numpy as np

from agent.cli.common import FILE, say
from agent.config.place import find_calendar
from agent.files.series import as_series, find_column
from agent.files.table import read_table
from drivers.errors import Fault
from forecasting.arrays import DAY_S
from forecasting.calendar import Calendar
from forecasting.evaluation.backtest import Series
from forecasting.models.base import OUTDOOR, Inputs, Kind, Model, Subject
from forecasting.models.registry import DEFAULT_MODEL, MODELS

KINDS = ("load", "hot-water", "heat-pump", "pv", "ev")
LONGEST_HORIZON_S = 14 * DAY_S

Command = TypeVar("Command", bound=Callable[..., Any])


@dataclass(frozen=True)
class Task:
    column: str
    kind: str
    series: Series
    inputs: Inputs
    calendar: Calendar
    model: Model


def series_options(command: Command) -> Command:
    """Adds the arguments of `load_task`."""
    options = [
        click.argument("file", type=FILE),
        click.option("--column", help="The series.  [default: the first after the time]"),
        click.option(
            "--kind", type=click.Choice(KINDS), help="[default: hot-water for draw_kw, else load]"
        ),
        click.option(
            "--with",
            "known",
            multiple=True,
            metavar="COLUMN",
            help="A column that is known ahead, such as outdoor_c.",
        ),
        click.option(
            "--model",
            type=click.Choice(list(MODELS)),
            default=DEFAULT_MODEL.name,
            show_default=True,
        ),
        click.option("--timezone", help="The home's zone, such as Europe/Vienna.  [default: UTC]"),
        click.option("--holidays", metavar="REGION", help="Its holidays, such as AT or AT-4."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def load_task(
    file: Path,
    column: str | None,
    kind: Kind | None,
    known: tuple[str, ...],
    model: str,
    timezone: str | None,
    holidays: str | None,
) -> Task:
    calendar = find_calendar(timezone or "UTC", holidays)

    def choose(names: list[str]) -> list[str]:
        chosen = [find_column(name, names) for name in (column, *known)]
        if chosen[0] in chosen[1:]:
            raise Fault(f"--with {chosen[0]} is the series itself", "name another column")
        return chosen

    table = read_table(file, choose, calendar.zone if timezone else None)
    column, *others = table.columns
    series = as_series(table, column)
    inputs = {name.lower(): as_series(table, name).values for name in others}
    kind = kind or ("hot-water" if column.lower().endswith("draw_kw") else "load")
    modelled: Kind = "charging" if kind == "ev" and column.lower().endswith("w") else kind
    if modelled == "ev" and not 0 <= np.nanmin(series.values) <= np.nanmax(series.values) <= 1:
        raise Fault(f"{column} is not between 0 and 1", "give plugged, or a power such as power_kw")
    lowest, highest = -np.inf if kind == "load" else 0.0, 1.0 if modelled == "ev" else np.inf
    forecaster = MODELS[model](
        Subject(series.step_s, calendar, 0.0, lowest, highest, modelled, tuple(inputs))
    )
    for name in inputs.keys() - set(forecaster.inputs):
        say(f"note: {model} makes no use of {name} for {kind}; it can use {OUTDOOR} for a load")
    if timezone is None and table.offsets.any() and kind != "pv":
        say("note: without --timezone, habits are taken to follow UTC")
    used = {name: inputs[name] for name in forecaster.inputs}
    return Task(column, kind, series, used, calendar, forecaster)


def steps_in(length_s: int, series: Series, option: str) -> int:
    if length_s == 0 or length_s % series.step_s:
        cause = f"it must be a multiple of the file's step, {series.step_s / 60:g}m"
        raise click.BadParameter(cause, param_hint=option)
    if option == "--horizon" and length_s > LONGEST_HORIZON_S:
        raise click.BadParameter("it may be 14d at most", param_hint=option)
    return length_s // series.step_s
