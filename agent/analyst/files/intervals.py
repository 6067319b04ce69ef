"""Turns a column's rows into intervals with a value each, and those into even steps.

A row may be an interval's mean or energy, a reading of a counter, or a change of state.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from agent.analyst.files.sheet import Hints, Sheet
from agent.analyst.files.zones import Zone
from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

# This many equal spacings in a row mean that the step has changed, not that rows are missing.
# A longer step in the middle of a file needs more, since rows can also go missing by chance.
SHORTEST_RUN, SHORTEST_COARSE_RUN = 6, 20
MOST_STEPS = 12_000_000
LARGEST_JITTER_S = 30
# A value is suspect, or impossible, as one interval's energy if it implies this much power.
HEAVY_KW, ABSURD_KW = 20.0, 200.0
# Consumption does not rise this many times in a row by chance, but a counter does.
LONG_RISE = 8
MOST_FALLS = 0.1
LEAP = 100  # A rise this many times the usual one is a new meter or a wrong reading.
LONGEST_BRIDGE_S = DAY_S
LONGEST_STATE_S = 7 * DAY_S


@dataclass(frozen=True)
class Spans:
    file: str
    starts: Floats  # rising
    ends: Floats  # none past the next start
    values: Floats  # NaN in gaps
    step_s: int | None  # None if the rows are irregular

    def to_series(self, step_s: int, *, on_clock: bool = False) -> Series:
        """Return the means over even steps. `on_clock` aligns the steps with UTC."""
        first_s = self.starts[0] - self.starts[0] % (step_s if on_clock else 1)
        count = int(np.ceil((self.ends[-1] - first_s) / step_s))
        if count > MOST_STEPS:
            cause = f"{self.file} spans over {MOST_STEPS:,} steps of {duration(step_s)}"
            raise UserError(cause, "check its first and last times, or split it")
        return Series(int(first_s), step_s, self.resample(first_s, step_s, count))

    def resample(self, start_s: float, step_s: int, count: int) -> Floats:
        """Return the mean of each step, or NaN where values cover less than half of it."""
        firsts, lasts = (
            np.clip((at - start_s) / step_s, 0, count) for at in (self.starts, self.ends)
        )
        values = np.full(count, np.nan)
        if not (firsts % 1).any() and not (lasts % 1).any():  # nothing to average: keep every digit
            sizes = (lasts - firsts).astype(int)
            places = np.repeat(firsts.astype(int) - sizes.cumsum() + sizes, sizes)
            values[places + np.arange(len(places))] = np.repeat(self.values, sizes)
        else:
            known = ~np.isnan(self.values)
            cover = _integrate(firsts, lasts, 1.0 * known, count)
            sums = _integrate(firsts, lasts, np.where(known, self.values, 0), count)
            np.divide(sums, cover, out=values, where=cover >= 0.5 - 1e-9)
        return values

    def is_spread(self, series: Series) -> Flags:
        """Return for each step whether its value is the mean of a longer interval."""
        middles = series.start_s + (np.arange(len(series.values)) + 0.5) * series.step_s
        rows = np.maximum(np.searchsorted(self.starts, middles, side="right") - 1, 0)
        return (self.ends - self.starts)[rows] > series.step_s

    @cached_property
    def common_step_s(self) -> int | None:
        """Return the longest step on whose edges all rows lie, or None if it is too short."""
        if self.step_s is None:
            return None
        edges = (
            (each - self.starts[0]).round().astype(np.int64) for each in (self.starts, self.ends)
        )
        common = math.gcd(*(int(np.gcd.reduce(each)) for each in edges))
        return common if common >= min(self.step_s, 300) else None


def _integrate(firsts: Floats, lasts: Floats, rates: Floats, count: int) -> Floats:
    edges = np.arange(count + 1)
    rows = np.maximum(np.searchsorted(firsts, edges, side="right") - 1, 0)
    before: Floats = np.concatenate([[0], (rates * (lasts - firsts)).cumsum()])[rows]
    inside: Floats = rates[rows] * (np.clip(edges, firsts[rows], lasts[rows]) - firsts[rows])
    return np.diff(inside + before)


def snap_to_grid(times: Floats) -> Floats:
    """Round times to their step if a logger wrote them only a few seconds early or late."""
    step_s = 60 * round(float(np.median(np.diff(times))) / 60)
    if step_s:
        grid = min(step_s, STEP_S if step_s % STEP_S == 0 else 60)
        near = np.round(times / grid) * grid
        if np.abs(near - times).max() <= min(step_s / 20, LARGEST_JITTER_S) and np.diff(near).all():
            return near
    return times


def find_steps(times: Floats, *, marks_ends: bool = False) -> Floats | None:
    """Return each row's step, which may change within a file, or None for irregular rows."""
    gaps = np.diff(times)[::-1] if marks_ends else np.diff(times)
    days = np.round(gaps / DAY_S) * DAY_S
    nominal = np.where((days > 0) & (np.abs(gaps - days) <= HOUR_S), days, gaps)
    firsts = np.flatnonzero(np.diff(nominal, prepend=np.nan) != 0)
    sizes, counts = np.unique(nominal, return_counts=True)
    usual = sizes[counts.argmax()]
    lengths = np.diff(firsts, append=len(gaps))
    is_inner = (firsts > 0) & (firsts + lengths < len(gaps)) & (nominal[firsts] > usual)
    runs = firsts[lengths >= np.where(is_inner, SHORTEST_COARSE_RUN, SHORTEST_RUN)]
    if not len(runs) and sizes[0] >= 300 and not (sizes % sizes[0]).any():
        usual = sizes[0]
    steps = np.full(len(times), usual)
    if len(runs):
        latest = np.searchsorted(runs, np.arange(len(times)), side="right") - 1
        steps = nominal[runs[np.maximum(latest, 0)]]
    finest = min(usual, steps.min())
    unit = np.gcd.reduce(np.unique([finest, *np.unique(steps)]).astype(np.int64))
    fits = nominal == steps[:-1]
    if finest < 1 or (sizes % unit).any() or (fits.mean() < 0.5 and finest < STEP_S):
        return None
    # Rows that lie closer than the step around them belong to a finer step.
    steps[:-1] = np.where(fits, gaps, np.minimum(steps[:-1], gaps))
    return steps[::-1] if marks_ends else steps


def most_common_length(lengths: Floats) -> int:
    sizes, counts = np.unique(lengths.round(), return_counts=True)
    return max(1, int(sizes[counts.argmax()]))


def duration(seconds: float) -> str:
    for name, size in (("d", DAY_S), ("h", HOUR_S), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g} {name}"
    return f"{seconds:g} s"


def rises_like_counter(column: Column) -> bool:
    return _counter_verdict(column) is True


def is_counter(parts: list[Column], stamps: str | None) -> bool:
    """Return whether the values are a rising counter. If unclear, the user's `stamps` decides."""
    verdicts = set(map(_counter_verdict, parts))
    if True in verdicts or stamps == "instant":
        return True
    if None in verdicts and not stamps:
        raise UserError(
            f"{parts[0].file}: {parts[0].name} may be a counter, or each interval's energy",
            "give --stamps instant for a counter, else --stamps start or --stamps end",
        )
    return False


def _counter_verdict(column: Column) -> bool | None:
    """Return whether the values are a rising counter, or None if they could be either."""
    known = np.flatnonzero(~np.isnan(column.values))
    known = known[np.argsort(column.times[known], kind="stable")]
    times, kwh = column.times[known], column.values[known] * words.FACTORS.get(column.unit, 1)
    if len(times) < 2 or times[0] == times[-1] or kwh.min() < 0 or not kwh.any():
        return False
    changes, gaps = np.diff(kwh), np.diff(times)
    rises, falls = int((changes > 0).sum()), np.flatnonzero(changes < 0)
    if len(falls) > max(MOST_FALLS * rises, 1 if rises >= LONG_RISE else 0):
        return False
    if words.COUNTER(column.name):
        return True
    as_kw = kwh.max() * HOUR_S / np.median(gaps[gaps > 0])
    if not rises:
        return None if as_kw > ABSURD_KW else False
    if as_kw > HEAVY_KW and (rises >= LONG_RISE or np.median(changes) < 0.1 * kwh.max()):
        return True
    # A counter that restarts each day falls to almost nothing, and always at the same time.
    is_daily = not (np.diff(times[falls] + column.offsets[known][falls]) % DAY_S).any()
    restarts = is_daily and (kwh[falls + 1] < 0.1 * kwh[falls]).all()
    is_open = restarts and column.lengths is None and (rises >= LONG_RISE or as_kw > HEAVY_KW)
    return None if is_open else False


def counter_to_power(column: Column, times: Floats, notes: list[str]) -> Spans:
    """Return the mean power between a counter's readings in kWh, taken at `times`."""
    steps = find_steps(times)
    kwh = column.values
    times, kwh = times[~np.isnan(kwh)], kwh[~np.isnan(kwh)]
    if len(times) < 2:
        raise UserError(
            f"{column.file} has only one reading of {column.name}", "give a longer series"
        )
    # A reading that falls and comes back, mostly to zero, is a failed reading.
    inner = kwh[1:-1]
    dips = np.flatnonzero((inner < kwh[:-2]) & (kwh[2:] >= kwh[:-2])) + 1
    times, kwh = np.delete(times, dips), np.delete(kwh, dips)
    gaps = np.diff(times)
    power = np.diff(kwh) * HOUR_S / gaps
    usual_kw = np.median(power[power > 0]) if (power > 0).any() else 0
    broken = (power < 0) | (power > max(ABSURD_KW / 2, LEAP * usual_kw))
    step_s = None if steps is None else most_common_length(steps)
    is_long = (gaps > max(LONGEST_BRIDGE_S + HOUR_S, 2 * np.median(gaps))) & (power != 0)
    longest_step_s = math.inf if step_s is None else step_s + HOUR_S * (step_s >= DAY_S)
    bridged = ((gaps > longest_step_s) & ~is_long).sum()
    for count, note in (
        (len(dips), "readings that dip below their neighbours are left out"),
        (broken.sum(), "falls or leaps of the counter are gaps"),
        (is_long.sum(), "silences of over a day are gaps, and their energy is left out"),
        (bridged, "silences have their energy spread evenly"),
    ):
        if count:
            notes.append(f"{note}: {count}")
    power[broken | is_long] = np.nan
    return Spans(column.file, times[:-1], times[1:], power, step_s)


@dataclass(frozen=True)
class Interpretation:
    spans: Spans  # energy has become kW; anything else keeps its unit
    form: str  # what kind of values the file has, in words
    stamps: str  # what the timestamps mark, in words
    holds: bool = False  # whether a value holds until the next row
    notes: list[str] = field(default_factory=list)


def interpret(sheet: Sheet, parts: list[Column], hints: Hints, *, is_level: bool) -> Interpretation:
    """Sum sorted columns of one unit into intervals. `is_level` stops kWh from becoming kW."""
    first = parts[0]
    is_energy = first.unit in words.ENERGIES and not is_level
    of_changes = hints.stamps == "instant" or (words.CHANGE(sheet.time_name) and not hints.stamps)
    if is_energy and is_counter(parts, hints.stamps or ("instant" if of_changes else None)):
        column, notes = _sum_parts(parts, "counter"), list[str]()
        column = replace(column, values=column.values * words.ENERGIES[first.unit])
        # If a row has a start and an end, its counter was read at the end.
        times = column.times if column.lengths is None else _spans_from_lengths(column).ends
        spans = counter_to_power(column, snap_to_grid(times) if len(times) > 1 else times, notes)
        return Interpretation(spans, "a rising counter", "when the counter was read", notes=notes)
    column = _sum_parts(parts, "state" if of_changes else "interval")
    if column.lengths is not None and not np.isnan(column.lengths).all():
        interpreted = Interpretation(_spans_from_lengths(column), "", "start and end")
    else:
        interpreted = _spans_from_spacing(
            sheet, column, hints, is_energy=is_energy, of_changes=of_changes
        )
    if not is_energy:
        return interpreted
    spans = interpreted.spans
    power = spans.values * (words.ENERGIES[first.unit] * HOUR_S) / (spans.ends - spans.starts)
    return replace(interpreted, spans=replace(spans, values=power), form="energy per interval")


def is_own_format(sheet: Sheet) -> bool:
    """Return whether the file looks like flexcast's own, whose stamps always mark starts."""
    has_energy = any(
        each.unit in words.ENERGIES and not words.is_series(each.name) for each in sheet.columns
    )
    return words.fold(sheet.time_name) == "time" and sheet.has_offset and not has_energy


def _sum_parts(parts: list[Column], kind: str) -> Column:
    if len(parts) == 1:
        return parts[0]
    times, firsts = np.unique(np.concatenate([each.times for each in parts]), return_index=True)
    table = np.full((len(parts), len(times)), np.nan)
    for row, part in zip(table, parts, strict=True):
        row[np.searchsorted(times, part.times)] = part.values
        known = ~np.isnan(part.values)
        if kind == "counter" and known.any() and len(part.times) < len(times):
            row[:] = np.interp(times, part.times[known], part.values[known])
        elif kind == "state":
            latest = np.searchsorted(part.times, times, side="right") - 1
            row[:] = np.where(latest >= 0, part.values[latest], np.nan)
    if kind == "interval" and all(words.TARIFF(each.name) for each in parts):
        table[np.isnan(table) & ~np.isnan(table).all(axis=0)] = 0  # The other tariff applied then.

    def joined(name: str) -> Floats:
        return np.asarray(np.concatenate([getattr(each, name) for each in parts])[firsts])

    return replace(
        parts[0],
        times=times,
        offsets=joined("offsets"),
        lengths=None if parts[0].lengths is None else joined("lengths"),
        lines=joined("lines").astype(np.int64),
        values=table.sum(axis=0),
    )


def _spans_from_lengths(column: Column) -> Spans:
    assert column.lengths is not None
    starts, known = column.times, ~np.isnan(column.lengths)
    usual_s = most_common_length(column.lengths[known]) if known.any() else STEP_S
    ends = starts + np.where(known, column.lengths, usual_s)
    if (overlaps := ends[:-1] > starts[1:] + 1).any():
        raise column.conflict_error(int(overlaps.argmax()) + 1, "overlap")
    ends[:-1] = np.minimum(ends[:-1], starts[1:])
    is_even = (ends - starts == usual_s).mean() >= 0.5 or not (ends % STEP_S).any()
    return Spans(column.file, starts, ends, column.values, usual_s if is_even else None)


def _spans_from_spacing(
    sheet: Sheet, column: Column, hints: Hints, *, is_energy: bool, of_changes: bool
) -> Interpretation:
    if len(column.times) < 2:
        if words.is_series(column.name) and is_own_format(sheet):  # `export` writes quarter hours.
            lone = replace(column, lengths=np.array([STEP_S], float))
            return Interpretation(_spans_from_lengths(lone), "", "start")
        raise UserError(f"{column.file} has only one row, so its step is unknown", "give more rows")
    times = snap_to_grid(column.times)
    steps = None if of_changes else find_steps(times)
    if steps is None and not is_energy:
        return _spans_from_states(column, of_changes=of_changes)
    side, why, notes = _stamp_side(sheet, column, hints, times, steps)
    if steps is not None and side == "end" and np.ptp(steps):
        steps = find_steps(times, marks_ends=True)
    if steps is None:
        return Interpretation(_uneven_energy(column, side if why else ""), "", f"{side}{why}")
    step_s = most_common_length(steps)
    if step_s > DAY_S + HOUR_S and is_energy:
        cause = f"{column.file} has rows {duration(step_s)} apart"
        raise UserError(cause, "export a value a day or finer, or each row's start and end")
    if step_s == DAY_S and hints.zone and not sheet.has_offset:  # two days a year are not 24 hours
        zone, way = Zone(hints.zone, times[0], times[-1]), -1 if side == "end" else 1
        day_s = DAY_S + way * (zone.offsets(times) - zone.offsets(times + way * DAY_S))
        steps = np.where(steps == DAY_S, day_s, steps)
    starts, ends = (times - steps, times) if side == "end" else (times, times + steps)
    spans = Spans(column.file, starts, ends, column.values, step_s)
    return Interpretation(spans, "", f"{side}{why}", notes=notes)


def _stamp_side(
    sheet: Sheet, column: Column, hints: Hints, times: Floats, steps: Floats | None
) -> tuple[str, str, list[str]]:
    """Return whether the stamps mark starts or ends, the reason if any, and notes."""
    if hints.stamps:
        return hints.stamps, ", by --stamps", []
    if sheet.side:
        return sheet.side, ", as the header says", []
    if steps is None or steps[0] >= DAY_S - HOUR_S:
        return "start", "", []
    clocks = [column.offsets[[0, -1]]]
    if hints.zone and not column.offsets.any():
        clocks.append(Zone(hints.zone, times[0], times[-1]).offsets(times[[0, -1]]))
    if any(((times[[0, -1]] + each) % DAY_S == [steps[0], 0]).all() for each in clocks):
        why = "it runs from one step past midnight to midnight"
        if is_own_format(sheet):
            return "start", "", [f"{why}: if its stamps mark ends, give --stamps end"]
        return "end", f", since {why}", []
    if column.unit in words.ENERGIES or not column.unit:
        for other in sheet.columns:
            if _counts_up(other, column):
                return "end", f", as the counter {other.name} shows", []
    return "start", "", []


def _counts_up(counter: Column, column: Column) -> bool:
    """Return whether each row's value is what the counter has gained since the row before."""
    if counter.name == column.name or not np.array_equal(counter.times, column.times):
        return False
    gains, values = np.diff(counter.values), column.values
    since, until = (np.isclose(gains, each, atol=1e-6).mean() for each in (values[1:], values[:-1]))
    return bool(since > 0.9 > until) and rises_like_counter(counter)


def _uneven_energy(column: Column, side: str) -> Spans:
    gaps = np.diff(column.times)
    if not side:
        line = column.lines[1 + int((gaps % most_common_length(gaps) != 0).argmax())]
        cause = f"{column.file} line {line} breaks the step of {duration(most_common_length(gaps))}"
        raise UserError(cause, "correct it, or say with --stamps whether rows start or end there")
    edges = column.times
    usual_s = np.median(gaps)
    edges = np.r_[edges[0] - usual_s, edges] if side == "end" else np.r_[edges, edges[-1] + usual_s]
    return Spans(column.file, edges[:-1], edges[1:], column.values, None)


def _spans_from_states(column: Column, *, of_changes: bool) -> Interpretation:
    times, gaps = column.times, np.diff(column.times)
    usual_s = float(np.median(gaps))
    # Silence from a logger with a steady pace is a gap. In a log of changes, the value holds.
    is_paced = not of_changes and (np.abs(gaps - usual_s) <= usual_s / 2).mean() >= 0.7
    hold_s = max(STEP_S, 2 * round(usual_s)) if is_paced else LONGEST_STATE_S
    ends = times + np.append(np.minimum(gaps, hold_s), usual_s if is_paced else 1e-3)
    stamps = f"when a value began to hold, until the next row or for {duration(hold_s)}"
    return Interpretation(
        Spans(column.file, times, ends, column.values, None), "", stamps, holds=True
    )
