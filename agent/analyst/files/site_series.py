"""Reads a file as series of a site, for `import` and `replay`."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from agent.analyst.files.intervals import duration
from agent.analyst.files.series import ColumnRequest, Reading, columns_named, read_series
from agent.analyst.files.sheet import Hints, Sheet
from agent.common.errors import UserError
from agent.common.terminal import say
from forecasting.core.arrays import Flags, Floats
from forecasting.core.series import Series
from forecasting.core.time import STEP_S

# By kind of asset: the direction to read unless it is import, and whose power has a sign.
DIRECTIONS = {"pv": "production"}
SIGNED = ("grid", "battery")


@dataclass(frozen=True)
class Table:
    """Holds a log: several named columns on one axis of time."""

    times: Floats  # Unix time, rising
    columns: dict[str, Floats]  # NaN where a cell is empty
    present: dict[str, Flags]  # whether a row has the cell at all
    left_out: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, columns: list[Column]) -> "Table":
        ordered = [column.sort_by_time() for column in columns]
        times = np.unique(np.concatenate([column.times for column, _ in ordered]))
        table = cls(times, {}, {})
        for column, dropped in ordered:
            rows = np.searchsorted(times, column.times)
            table.columns[column.name] = np.full(len(times), np.nan)
            table.columns[column.name][rows] = column.values
            table.present[column.name] = np.bincount(rows, minlength=len(times)) > 0
            table.left_out.update(Counter(dropped) - table.left_out)
        return table

    @property
    def spacing_s(self) -> float:
        """Return the usual time between rows, for the column whose rows lie furthest apart."""
        gaps = [np.diff(self.times[rows]) for rows in self.present.values()]
        return max((float(np.median(each)) for each in gaps if len(each)), default=0.0)


def with_series_names(sheet: Sheet, known: Collection[str]) -> Sheet:
    """Rename the columns that are named after a series to the site's own spelling."""
    folded = {words.fold(series): series for series in known} | {series: series for series in known}
    columns: list[Column] = []
    for column in sheet.columns:
        name = re.sub(r" \(column \d+\)$", "", column.name)
        if series := folded.get(name) or folded.get(words.fold(name)):
            if any(each.name == series for each in columns):
                raise UserError(f"{sheet.file} has two columns named {series}", "remove one")
            column = replace(column, name=series)
        columns.append(column)
    return replace(sheet, columns=columns)


def read_site_series(
    sheet: Sheet, hints: Hints, name: str, kind: str, column: str | None, beside: Sequence[str] = ()
) -> tuple[Reading, Series, Flags]:
    """Return the reading, its quarter hours, and which of them are spread from a longer step."""
    quantity = name.partition(".")[2]
    request = ColumnRequest(column, (name, quantity), DIRECTIONS.get(kind, "import"), beside=beside)
    is_named = any(columns_named(sheet.columns, each) for each in request.usual)
    if not is_named and not column and (other := _other_series(sheet)):
        raise UserError(
            f"{sheet.file} holds {other}, not {name}", f"if it is meant, give --column {other}"
        )
    if not quantity.endswith("_kw"):
        reading = _level(sheet, hints, request, name, is_named=is_named)
    else:
        reading = read_series(sheet, hints, request).in_kw()
    series = reading.in_quarters()
    if kind in SIGNED and quantity == "power_kw" and not (column or is_named):
        reading, series = _net(sheet, hints, reading, series)
    return reading, series, reading.spans.is_spread(series) & (not reading.holds)


def _other_series(sheet: Sheet) -> str | None:
    """Return the first series' name if the file was written by `export`, else None."""
    names = [each.name for each in sheet.columns]
    is_exported = sheet.is_plain_table and all(map(words.is_series, names))
    return names[0] if is_exported and sheet.time_name == "time" else None


def _level(
    sheet: Sheet, hints: Hints, request: ColumnRequest, name: str, *, is_named: bool
) -> Reading:
    """Read a series that is no power: a temperature, a share or a counter's last reading."""
    reading = read_series(sheet, replace(hints, unit=None), request, is_level=True)
    is_energy = name.endswith("_kwh")
    if is_energy and not (is_named and reading.spans.common_step_s == STEP_S):
        remedy = f"import a portal's file as {name.partition('.')[0]}.power_kw"
        raise UserError(f"{name} takes only quarter hours as `export` writes them", remedy)
    if hints.unit or (reading.rows.unit and not is_energy):
        raise UserError(f"{reading.name} is a power or energy, and {name} is not", "check --series")
    return reading


def _net(sheet: Sheet, hints: Hints, reading: Reading, series: Series) -> tuple[Reading, Series]:
    """Subtract the file's export from its import, since the agent measures the net power."""
    exports = [each for each in sheet.columns if words.EXPORT(each.name)]
    if words.EXPORT(reading.name):
        note = "the file holds export only, so its values count as negative"
        negative = replace(series, values=-np.abs(series.values))
        return replace(reading, notes=[*reading.notes, note]), negative
    if not any(each.has_values for each in exports):
        return reading, series
    export = read_series(
        replace(sheet, columns=exports), hints, ColumnRequest(None, (), "export")
    ).in_kw()
    # Some portals write export as negative.
    exported = np.abs(export.spans.resample(series.start_s, STEP_S, len(series.values)))
    facts = reading.facts | {"column": f"{reading.name}, less {export.name}"}
    notes = [note for note in reading.notes if "import only" not in note]
    notes += [note for each in exports for note in each.notes]
    values = series.values - np.nan_to_num(exported)
    values = np.where(np.isnan(series.values) & (exported > 0), -exported, values)
    return replace(reading, facts=facts, notes=notes), replace(series, values=values)


def read_log(sheet: Sheet, hints: Hints, known: list[str]) -> Table:
    found = [column for column in sheet.columns if column.name in known]
    unknown = [column.name for column in sheet.columns if column.name not in known]
    for column in found:
        is_stated = column.unit_source in ("the cells", "the row of units")
        if is_stated and column.unit != words.unit_in(column.name):
            cause = f"{sheet.file} gives {column.name} in {column.unit}"
            raise UserError(cause, "convert it, or play it alone with --series")
    if not found:
        remedy = f"name them such as {known[0]}, or say what it holds with --series"
        raise UserError(f"{sheet.file} has no column of this site", remedy)
    table = Table.of(found)
    marks_ends = (hints.stamps or sheet.side) == "end"
    left_out = ", ".join(f"{n} {why}" for why, n in (sheet.left_out + table.left_out).items())
    say(
        f"Read {sheet.file}: {len(table.times)} rows of {len(found)} series in their names' units, "
        f"usually {duration(round(table.spacing_s))} apart; zone: {sheet.zone}; stamps mark "
        f"{'ends' if marks_ends else 'readings'}; rows left out: {left_out or 'none'}"
    )
    for note in [*sheet.notes, *(note for column in found for note in column.notes)]:
        say(f"note: {note}")
    if unknown:
        say(f"note: no asset reads these columns, so they are left out: {', '.join(unknown)}")
    return replace(table, times=table.times - table.spacing_s * marks_ends)
