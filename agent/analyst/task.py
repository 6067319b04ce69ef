"""Loads a user's file as a forecasting task: the series, its inputs and rival forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import cached_property
from pathlib import Path

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.series import (
    ColumnRequest,
    Reading,
    check_first_is_power,
    read_series,
    say_how_read,
)
from agent.analyst.files.sheet import Hints, load_sheet
from agent.common.errors import UserError
from agent.common.terminal import after_command, say
from agent.common.units import split_unit
from forecasting.core.arrays import Floats
from forecasting.core.calendar import Calendar
from forecasting.core.model import Inputs, Kind, Subject
from forecasting.core.series import Series
from forecasting.core.time import HOUR_S
from forecasting.evaluation.analysis.days import Days

WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6, "GW": 1e9}


@dataclass(frozen=True)
class Columns:
    name: str
    unit: str  # It is empty if unknown. A power keeps its unit, and an energy becomes kW.
    series: Series
    others: dict[str, Floats]  # on the series' steps, by their names in lower case
    has_offset: bool  # whether any stamp had an offset from UTC
    units: dict[str, str]  # the units of `others`


def load_columns(
    file: Path,
    hints: Hints,
    column: str | None = None,
    others: Sequence[str] = (),
    kind: Kind | None = None,
) -> Columns:
    sheet = load_sheet(file, hints, [column, *others] if column else ())
    if column is None:
        check_first_is_power(sheet, others, takes_plugged=kind == "ev")
    main = read_series(sheet, hints, ColumnRequest(column, takes_first=True, beside=others))
    beside = [read_series(sheet, replace(hints, unit=None), ColumnRequest(name)) for name in others]
    if main.name in (each.name for each in beside):
        raise UserError(f"{main.name} is the series itself", "name another column")
    return _columns(main, beside, hints.zone)


def load_prices(file: Path, zone: tzinfo | None) -> Columns:
    """Read a file of prices at its own step."""
    sheet, hints = load_sheet(file, Hints(zone)), Hints(zone)
    name = next((each.name for each in sheet.columns if words.PRICE(each.name)), None)
    prices = read_series(sheet, hints, ColumnRequest(name, takes_first=True), is_level=True)
    return _columns(prices, [], zone)


def _columns(main: Reading, beside: list[Reading], zone: tzinfo | None) -> Columns:
    series = main.for_models()
    notes = [*main.notes, *(note for each in beside for note in each.rows.notes)]
    after_command(lambda: say_how_read(replace(main, notes=notes), series, zone))
    grid = series.start_s, series.step_s, len(series.values)
    others = {each.name.lower(): each.spans.resample(*grid) for each in beside}
    units = {each.name.lower(): _unit(each) for each in beside}
    return Columns(main.name, _unit(main), series, others, bool(main.rows.offsets.any()), units)


def _unit(reading: Reading) -> str:
    return reading.unit or ("" if words.PRICE(reading.name) else split_unit(reading.name)[1])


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

    @property
    def file_name(self) -> str:
        return "standard input" if str(self.file) == "-" else self.file.name

    @cached_property
    def days(self) -> Days:
        return Days.of(self.series, self.calendar)

    @property
    def step_weight(self) -> float:
        """Return the factor that turns a sum of powers into energy, or 1 for other units."""
        return self.series.step_s / HOUR_S if self.unit in WATTS else 1.0

    @property
    def sum_unit(self) -> str:
        return f"{self.unit}h" if self.unit in WATTS else self.unit

    def local(self, time_s: int) -> datetime:
        return datetime.fromtimestamp(time_s, self.calendar.zone)


def load_task(
    file: Path,
    column: str | None,
    kind: Kind | None,
    known: tuple[str, ...],
    hints: Hints,
    calendar: Calendar,
    against: tuple[str, ...] = (),
) -> Task:
    others = {name.lower(): name for name in (*known, *against)}
    read = load_columns(file, hints, column, tuple(others.values()), kind)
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
    if hints.zone is None and read.has_offset and kind != "pv":
        say("note: without --timezone, habits are taken to follow UTC")
    return Task(column, read.unit, kind, series, inputs, subject, file, rivals)


def _in_unit(read: Columns, name: str) -> Floats:
    """Return another column's values, converted to the unit of the series."""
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
