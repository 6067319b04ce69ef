"""What `backtest`, `forecast` and `analyze` share: a user's file as a series to forecast."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.analyst.report.facts import WATTS, Source
from agent.cli.common import FILE, say
from agent.cli.file_options import Columns, Hints, file_options, load_columns
from agent.common.errors import UserError
from agent.gateway.config.place import find_calendar
from forecasting.core.arrays import Floats
from forecasting.core.calendar import Calendar
from forecasting.core.model import Inputs, Kind, Subject
from forecasting.core.series import Series
from forecasting.evaluation.analysis.days import Days

KINDS = ("load", "hot-water", "heat-pump", "pv", "ev")

report_option = click.option(
    "--report", type=FILE, metavar="REPORT.html", help="Write a page with charts here."
)


@dataclass(frozen=True)
class Task:
    column: str
    unit: str
    kind: str
    series: Series
    inputs: Inputs
    subject: Subject
    file: Path
    rivals: Inputs  # other people's forecasts of the series, in its unit

    @property
    def calendar(self) -> Calendar:
        return self.subject.calendar

    @cached_property
    def source(self) -> Source:
        place = self.calendar.zone, Days.of(self.series, self.calendar)
        file = "standard input" if str(self.file) == "-" else self.file.name
        return Source(file, self.column, self.unit, self.kind, self.series, *place)


def series_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the arguments of `load_task`."""
    options: list[Callable[..., Any]] = [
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
            help="A column that is known ahead: outdoor_c, or a price.",
        ),
        file_options,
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
    hints: Hints,
    holidays: str | None,
    against: tuple[str, ...] = (),
) -> Task:
    calendar = find_calendar(hints.zone or UTC, holidays)
    others = {name.lower(): name for name in (*known, *against)}
    read = load_columns(file, hints, column, tuple(others.values()))
    column, series = read.name, read.series
    if len(read.others) < len(others):
        raise UserError(f"two of {', '.join(others.values())} are one column", "spell it one way")
    found = dict(zip(others, read.others, strict=True))
    inputs = {key: read.others[key] for key in (found[name.lower()] for name in known)}
    rivals = {others[name]: _in_unit(read, found[name]) for name in map(str.lower, against)}
    kind = kind or ("hot-water" if column.lower().endswith("draw_kw") else "load")
    modelled: Kind = "charging" if kind == "ev" and read.unit.endswith("W") else kind
    if modelled == "ev" and not 0 <= np.nanmin(series.values) <= np.nanmax(series.values) <= 1:
        raise UserError(
            f"{column} is not between 0 and 1", "give plugged, or a power such as power_kw"
        )
    lowest, highest = -np.inf if kind == "load" else 0.0, 1.0 if modelled == "ev" else np.inf
    subject = Subject(series.step_s, calendar, 0.0, lowest, highest, modelled, tuple(inputs))
    if hints.zone is None and read.local and kind != "pv":
        say("note: without --timezone, habits are taken to follow UTC")
    return Task(column, read.unit, kind, series, inputs, subject, file, rivals)


def _in_unit(read: Columns, name: str) -> Floats:
    """Another column's values in the series' unit."""
    values, own = read.others[name], read.units[name]
    if own in WATTS and read.unit in WATTS:
        return values * WATTS[own] / WATTS[read.unit]
    if own and read.unit and own != read.unit:
        raise UserError(
            f"{name} is in {own}, and the series in {read.unit}", "give both in one unit"
        )
    if read.unit and not own:
        say(f"note: {name} names no unit, and is taken to be in {read.unit}")
    return values


def steps_in(length_s: int, series: Series, option: str) -> int:
    if length_s == 0 or length_s % series.step_s:
        cause = f"it must be a multiple of the file's step, {series.step_s / 60:g}m"
        raise click.BadParameter(cause, param_hint=option)
    return length_s // series.step_s
