"""Chooses the column that the user means, and reads it as a series."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from agent.analyst.files.intervals import Spans, duration, interpret, rises_like_counter
from agent.analyst.files.sheet import Hints, Sheet
from agent.analyst.files.zones import Zone, format_local, offset_name
from agent.common.errors import UserError
from agent.common.terminal import say
from drivers.settings import suggest
from forecasting.core.arrays import Floats
from forecasting.core.series import Series, find_gaps
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

MOST_LISTED = 8
# This matches the names that flexcast gives its own columns.
PLAIN_NAME = re.compile(r"plugged|price.*|.+ (kw|w|mw|c|pct|m2)")

Parts = list[Column]
SHORTEST_STEP_S = 60  # that a model accepts


@dataclass(frozen=True)
class ColumnRequest:
    name: str | None = None  # as given by the user
    # Without a name, the first of these that the file has is taken.
    usual: tuple[str, ...] = ("power_kw",)
    direction: str = "import"
    # If set, the first column is taken where nothing else decides.
    takes_first: bool = False
    beside: Sequence[str] = ()  # These columns are read too, so no note says that they are not.


def columns_named(columns: list[Column], name: str) -> list[Column]:
    """Return the columns that match a name, by the strictest comparison that finds any."""
    folded = words.fold(name)
    forms: list[Callable[[Column], bool]] = [
        lambda column: column.name == name,
        lambda column: words.fold(column.name) == folded,
        lambda column: words.fold(column.header) == folded,
        lambda column: words.fold(re.sub(r"[(\[].*?[)\]]", "", column.name)) == folded,
        lambda column: words.TARIFF.remove(column.name) == folded,
        lambda column: words.direction(column.name) == folded,
        # A register's name is put together from its row, so a part of it will do.
        lambda column: (
            column.name != column.header and f" {folded} " in f" {words.fold(column.name)} "
        ),
    ]
    return next(filter(None, ([each for each in columns if form(each)] for form in forms)), [])


def choose_columns(sheet: Sheet, request: ColumnRequest) -> Parts:
    """Return the requested column, or the tariffs or phases that add up to it."""
    columns = sheet.columns
    if request.name is not None:
        columns = columns_named(columns, request.name)
        if not columns:
            names = [each.name for each in sheet.columns]
            raise UserError(
                f"{sheet.file} has no column {request.name}", suggest(request.name, names)
            )
    elif request.takes_first and sheet.is_plain_table and _is_plain(columns[0]):
        return columns[:1]
    else:
        columns = next(
            filter(None, (columns_named(columns, name) for name in request.usual)), columns
        )
    groups = _narrow_down(columns, request.direction)
    is_open = request.takes_first and sheet.is_plain_table and not request.name
    if len(groups) > 1 and not is_open:
        names = [each.name for group in groups for each in group]
        listed = ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED)
        raise UserError(f"{sheet.file} has several series", f"choose one with --column: {listed}")
    return groups[0]


def check_first_is_power(sheet: Sheet, used: Sequence[str], *, takes_plugged: bool) -> None:
    """Refuse a table whose first column is no power while another, which is not `used`, is."""
    first = sheet.columns[0]
    if first.unit or not (sheet.is_plain_table and _is_plain(first)):
        return
    if takes_plugged and first.name.lower().endswith("plugged"):
        return
    taken = {each.name for name in used for each in columns_named(sheet.columns, name)}
    powers = [each for each in sheet.columns if each.unit and each.name not in taken]
    if powers:
        meant = shlex.quote(_narrow_down(powers, "import")[0][0].name)
        raise UserError(
            f"the first column of {sheet.file}, {first.name}, is no power",
            f"give --column {meant}, or --column {shlex.quote(first.name)} if that is meant",
        )


def _is_plain(column: Column) -> bool:
    name = column.name
    is_part = words.TARIFF(name) or words.SUBSTITUTE(name) or words.direction(name) == "export"
    return bool(PLAIN_NAME.fullmatch(words.fold(name))) and not is_part


def _narrow_down(columns: list[Column], direction: str) -> list[Parts]:
    """Return the likeliest series. Each test drops the columns that fail it, unless all do."""
    ways = {"import": ("import", ""), "export": ("export",), "production": ("production", "export")}
    tests: list[Callable[[Column], object]] = [
        lambda each: each.fault or not np.isnan(each.values).all(),
        lambda each: not (words.FOREIGN(each.name) or words.PRICE(each.name)),
        lambda each: each.unit,
        lambda each: each.unit_source == "the header",
        lambda each: words.direction(each.name) in ways[direction],
        lambda each: words.direction(each.name) == direction,
        lambda each: words.FROM_GRID(each.name),
        _is_called_a_value,
    ]
    for test in tests:
        columns = [each for each in columns if test(each)] or columns
    groups = _group_parts(_group_parts([[each] for each in columns], words.TARIFF), words.PHASE)
    groups = [parts for parts in groups if any(each.has_values for each in parts)] or groups[:1]
    # A counter, an energy and a power may all describe the same flow.
    return [min(groups, key=_rank)] if len(groups) > 1 and _agree(groups) else groups


def _group_parts(groups: list[Parts], part: words.Words) -> list[Parts]:
    """Group columns that differ only in tariff or phase, unless the file also has their sum."""
    stems: dict[tuple[str, str], list[Parts]] = {}
    for parts in groups:
        name = re.sub(r"\d\.8\.\d", "", words.TOTAL.remove(part.remove(parts[0].name))).strip()
        stems.setdefault((" ".join(name.split()), parts[0].unit), []).append(parts)
    merged = []
    for alike in stems.values():
        whole = [each for each in alike if not part(each[0].name) and each[0].has_values]
        pieces = [column for each in alike if part(each[0].name) for column in each]
        is_distinct = len({each.name for each in pieces}) == len(pieces)
        merged += whole or ([pieces] if pieces and is_distinct else alike)
    return merged


def _is_called_a_value(column: Column) -> bool:
    header = column.header
    return bool(words.unit_in(header) or words.VALUE(header) or words.direction(header))


def _rank(parts: Parts) -> int:
    if parts[0].unit in words.POWERS:
        return 1
    return 2 if any(map(rises_like_counter, parts)) else 0


def _agree(groups: list[Parts]) -> bool:
    """Return whether a counter, an energy and a power all describe the same flow."""
    times = groups[0][0].times
    if len(set(map(_rank, groups))) < len(groups) or len(times) < 3:
        return False
    order = np.argsort(times, kind="stable")
    hours = np.median(np.diff(times[order])) / HOUR_S
    usual = []
    for parts in groups:
        if any(len(each.times) != len(times) for each in parts):
            return False
        kwh = np.nansum([each.values[order] for each in parts], axis=0)
        kwh *= words.FACTORS.get(parts[0].unit, 1)
        rank = _rank(parts)
        usual.append(np.median(np.diff(kwh) if rank == 2 else kwh[1:] * (hours if rank else 1)))
    return bool(hours and np.allclose(usual, usual[0], rtol=0.1))


@dataclass(frozen=True)
class Reading:
    name: str
    unit: str  # a unit of power, or empty for any other quantity
    spans: Spans
    holds: bool  # whether its rows are changes of state
    facts: dict[str, str]
    left_out: dict[str, int]  # the number of rows, by reason
    notes: list[str]
    rows: Column  # the file's own rows, kept for their UTC offsets

    def in_kw(self) -> "Reading":
        if not self.unit:
            raise no_unit_error(self.spans.file, self.name)
        values = self.spans.values * words.POWERS[self.unit]
        return replace(self, unit="kW", spans=replace(self.spans, values=values))

    def at_own_step(self) -> Series:
        """Return the series at the file's step, or in quarter hours if it has none."""
        step_s = self.spans.common_step_s
        return self.spans.to_series(step_s) if step_s else self.in_quarters()

    def in_quarters(self) -> Series:
        series = self.spans.to_series(STEP_S, on_clock=True)
        known = np.flatnonzero(~np.isnan(series.values))
        if not len(known):
            cause = f"{self.spans.file} does not cover half of any quarter hour"
            raise UserError(cause, "give a longer series")
        return Series(series.time_s(known[0]), STEP_S, series.values[known[0] : known[-1] + 1])

    def for_models(self) -> Series:
        """Return the series at a step that models accept: a minute or more, dividing a day."""
        step_s = self.spans.common_step_s or 0
        is_fit = step_s >= SHORTEST_STEP_S and DAY_S % step_s == 0
        return self.at_own_step() if is_fit else self.in_quarters()

    def offsets(self, times: Floats, zone: tzinfo | None) -> Floats:
        """Return the UTC offsets at `times`, from the zone or else from the file's rows."""
        if zone is not None:
            return Zone(zone, times[0], times[-1]).offsets(times)
        rows = np.searchsorted(self.rows.times, times, side="right") - 1
        return self.rows.offsets[np.maximum(rows, 0)]

    def describe(self, series: Series, zone: tzinfo | None) -> dict[str, str]:
        ends = np.array([series.start_s, series.end_s], float)
        offsets = self.offsets(ends, zone)
        first, last = (
            format_local(t + o) + offset_name(o) for t, o in zip(ends, offsets, strict=True)
        )
        period = f"{first} to {last}"
        if self.unit:
            kwh = np.nansum(series.values) * words.POWERS[self.unit] * series.step_s / HOUR_S
            period += f", {kwh:.3f} kWh"
        return self.facts | {
            "period": period,
            "gaps": _gaps(series),
            "rows left out": ", ".join(f"{n} {why}" for why, n in self.left_out.items()) or "none",
        }


def read_series(
    sheet: Sheet, hints: Hints, request: ColumnRequest, *, is_level: bool = False
) -> Reading:
    parts, left_out = [], Counter(sheet.left_out)
    chosen = choose_columns(sheet, request)
    for column in chosen:
        part, dropped = column.sort_by_time()
        parts.append(replace(part, unit=hints.unit or part.unit))
        left_out.update(dropped)
    name, unit = " + ".join(each.name for each in parts), parts[0].unit
    if all(np.isnan(each.values).all() for each in parts):
        raise UserError(f"{sheet.file} has no values of {name}", "export a period with data")
    is_level |= words.LEVEL(name) and unit in words.ENERGIES and not hints.unit
    if not (unit or is_level or _is_other_quantity(name)) and any(map(rises_like_counter, parts)):
        raise no_unit_error(sheet.file, name)
    interpreted = interpret(sheet, parts, hints, is_level=is_level)
    source = "by --unit" if hints.unit else f"from {chosen[0].unit_source}"
    about_unit = ", ".join(filter(None, [unit, interpreted.form, source]))
    facts = {
        "column": name,
        "unit": about_unit if unit else "as it stands",
        "step": _step(interpreted.spans),
        "zone": sheet.zone,
        "stamps mark": interpreted.stamps,
    }
    notes = [*sheet.notes, *(note for each in parts for note in each.notes), *interpreted.notes]
    if not request.name:
        notes += _notes_on_unread(sheet, chosen, request.beside)
    if hints.unit and chosen[0].unit not in ("", hints.unit):
        notes.append(f"--unit overrides the {chosen[0].unit} in {chosen[0].unit_source}")
    if unit in words.ENERGIES:
        unit = "" if is_level else "kW"
    rows = max(parts, key=lambda each: len(each.times))
    return Reading(name, unit, interpreted.spans, interpreted.holds, facts, +left_out, notes, rows)


def no_unit_error(file: str, name: str) -> UserError:
    if _is_other_quantity(name):
        return UserError(
            f"{file}: {name} is no power or energy", "name another --column, or its --unit"
        )
    cause = f"{file} does not say whether {name} is a power or an energy, or in what unit"
    return UserError(cause, "give --unit W, kW, Wh or kWh")


def _is_other_quantity(name: str) -> bool:
    """Return whether the name is that of something other than a power or an energy."""
    return words.PRICE(name) or words.FOREIGN(name) or name.lower().endswith(("_c", "plugged"))


def _notes_on_unread(sheet: Sheet, chosen: list[Column], beside: Sequence[str]) -> list[str]:
    read = [*chosen, *(each for name in beside for each in columns_named(sheet.columns, name))]
    others = [
        each.name
        for each in sheet.columns
        if all(each is not one for one in read)
        and (each.unit or each.header == chosen[0].header)
        and not words.SUBSTITUTE(each.name)
    ]
    exports = [] if words.EXPORT(chosen[0].name) else list(filter(words.EXPORT, others))
    notes = {
        "this is import only: export stands apart, in": exports,
        "left out, unless --column names one:": [name for name in others if name not in exports],
    }
    return [f"{note} {', '.join(names[:MOST_LISTED])}" for note, names in notes.items() if names]


def _step(spans: Spans) -> str:
    common_s = spans.common_step_s
    if spans.step_s is None or common_s is None:
        return "irregular, averaged over 15 min"
    longest_s = (spans.ends - spans.starts).max()
    if spans.step_s >= DAY_S - HOUR_S or common_s == longest_s:
        return duration(spans.step_s)
    return f"up to {duration(longest_s)}, spread evenly over {duration(common_s)}"


def _gaps(series: Series) -> str:
    gaps = find_gaps(series)
    if gaps.longest_from_s is None:
        return "none"
    return (
        f"{gaps.count}, with {gaps.steps} of {len(series.values)} steps, the longest "
        f"{duration(gaps.longest_s)} from {format_local(gaps.longest_from_s)} UTC"
    )


def say_how_read(reading: Reading, series: Series, zone: tzinfo | None) -> None:
    """Print to standard error how the file was read, so that the user can check it."""
    say(f"Read {reading.spans.file}:")
    for what, how in reading.describe(series, zone).items():
        say(f"  {what:15}{how}")
    for note in reading.notes:
        say(f"note: {note}")
