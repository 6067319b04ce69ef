"""The series of a data folder: load/, water/, heatpump/ and pv/ with a places.txt each, and ev/."""

import csv
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from agent.analyst.files.intervals import Spans, find_steps, most_common_length
from agent.analyst.files.sheet import Hints, load_sheet
from agent.analyst.files.site_series import Table
from agent.common.errors import UserError
from agent.gateway.config.place import find_calendar
from drivers.settings import suggest
from forecasting.core.calendar import Calendar
from forecasting.core.model import Inputs, Kind, Subject
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, STEP_H, STEP_S

KINDS: dict[str, Kind] = {
    "load": "load",
    "water": "hot-water",
    "heatpump": "heat-pump",
    "pv": "pv",
    "ev": "ev",
    "charging": "charging",
}
FEWEST_EV_DAYS = 100
CHARGER_KW = (
    3.6  # The sessions give only their energy, which is taken to flow at once at this rate.
)
# Priors are tested on one part of the data at a time, and fitted on the others. A part is a whole
# source, by the start of its files' names. Water and cars have one source each, and go by home.
PARTS = (
    ("lemlab", "de_house", "daiad_0", "daiad_1"),
    ("sgsc", "ausgrid", "daiad_5", "daiad_7"),
    ("lcl", "daiad_9", "daiad_a"),
    ("wpuq", "de_wpuq", "daiad_b", "daiad_d"),
)
# The scores of these series played no part in choosing the situation and its network.
HELD_BACK: tuple[str, ...] = ("daiad_9", "daiad_a", "daiad_b", "daiad_d")
HELD_BACK += tuple(f"citylearn_{number:02}" for number in range(2, 17, 2))


@dataclass(frozen=True)
class Case:
    name: str
    kind: Kind
    series: Series
    calendar: Calendar
    inputs: Inputs = field(default_factory=dict)

    @property
    def per_day(self) -> int:
        return DAY_S // self.series.step_s

    @property
    def part(self) -> int:
        found = (number for number, names in enumerate(PARTS) if self.name.startswith(names))
        return next(found, sum(self.name.encode()) % len(PARTS))

    @property
    def subject(self) -> Subject:
        highest = 1 if self.kind == "ev" else np.inf
        step_s = self.series.step_s
        return Subject(step_s, self.calendar, 0.0, 0.0, highest, self.kind, tuple(self.inputs))


def cases(data: Path, group: str) -> list[Case]:
    """Return a group's series by name. Constant priors are fitted on those at even positions."""
    if group in ("ev", "charging"):
        return _drivers(data / "ev" / "sessions.csv", KINDS[group])
    found = []
    for line in sorted((data / group / "places.txt").read_text().split()):
        name, zone, region = line.split(",")
        table = read_table(data / group / name, lambda names: names, None)
        column, *others = table.columns
        inputs = {other: as_series(table, other).values for other in others}
        calendar = find_calendar(zone, region)
        found.append(
            Case(name, KINDS.get(group, "load"), as_series(table, column), calendar, inputs)
        )
    return found


def _drivers(path: Path, kind: Kind) -> list[Case]:
    """Return for each driver whether the car is plugged in, or else its charging power."""
    stays = defaultdict(list)
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            times = (datetime.fromisoformat(row[key]) for key in ("plug_in", "plug_out"))
            arrival, departure = (round(time.timestamp() / STEP_S) for time in times)
            stays[row["user"]].append((arrival, departure, float(row["energy_kwh"] or 0)))
    found = []
    for user, spans in sorted(stays.items()):
        first, last = min(span[0] for span in spans), max(span[1] for span in spans)
        plugged, power_kw = np.zeros((2, last - first))
        for arrival, departure, kwh in spans:
            stay, steps = slice(arrival - first, departure - first), departure - arrival
            rate_kw = max(CHARGER_KW, kwh / STEP_H / max(steps, 1))
            plugged[stay] = 1
            power_kw[stay] += np.diff(np.minimum(rate_kw * np.arange(steps + 1), kwh / STEP_H))
        if len(plugged) * STEP_S >= FEWEST_EV_DAYS * DAY_S:
            series = Series(first * STEP_S, STEP_S, plugged if kind == "ev" else power_kw)
            found.append(Case(user, kind, series, find_calendar("Europe/Oslo", "NO")))
    return found


def read_table(path: Path, choose: Callable[[list[str]], list[str]], zone: tzinfo | None) -> Table:
    """The columns that `choose` picks by name, with their rows as they stand."""
    sheet = load_sheet(path, Hints(zone))
    columns = {column.name: column for column in sheet.columns}
    names = choose(list(columns))
    for name in set(names) - columns.keys():
        raise UserError(f"{sheet.file} has no column {name}", suggest(name, columns))
    return Table.of([columns[name] for name in names])


def as_series(table: Table, column: str) -> Series:
    times = table.times
    steps = find_steps(times) if len(times) > 1 else None
    if steps is None:
        raise UserError(
            f"the rows of {column} have no even step", "pass them through flexcast convert"
        )
    step_s = most_common_length(steps)
    return Spans(column, times, times + steps, table.columns[column], step_s).to_series(step_s)
