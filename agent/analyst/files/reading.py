"""The one way from a user's file to a series, with an account of how it was read."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.choice import Wish, choose
from agent.analyst.files.column import Column
from agent.analyst.files.counters import rises_like_counter
from agent.analyst.files.hints import Hints
from agent.analyst.files.meaning import interpret
from agent.analyst.files.sheet import Sheet
from agent.analyst.files.spans import QUARTER_S, Spans, duration
from agent.analyst.files.zones import Zone, offset_name, wall
from agent.common.errors import UserError
from forecasting.core.arrays import Floats
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, HOUR_S

SHORTEST_STEP_S = 60  # for a model


@dataclass(frozen=True)
class Reading:
    name: str
    unit: str  # of the spans' values: one of power, or empty
    spans: Spans
    holds: bool  # whether its rows are changes of state
    facts: dict[str, str]
    left_out: dict[str, int]  # rows, by the reason
    notes: list[str]
    rows: Column  # for its offsets

    def in_kw(self) -> "Reading":
        if not self.unit:
            raise no_unit(self.spans.file, self.name)
        values = self.spans.values * words.POWERS[self.unit]
        return replace(self, unit="kW", spans=replace(self.spans, values=values))

    def at_own_step(self) -> Series:
        """Without a step of its own, quarter hours."""
        step_s = self.spans.common_step_s
        return self.spans.even(step_s) if step_s else self.in_quarters()

    def in_quarters(self) -> Series:
        series = self.spans.even(QUARTER_S, on_clock=True)
        known = np.flatnonzero(~np.isnan(series.values))
        if not len(known):
            cause = f"{self.spans.file} does not cover half of any quarter hour"
            raise UserError(cause, "give a longer series")
        return Series(series.time_s(known[0]), QUARTER_S, series.values[known[0] : known[-1] + 1])

    def for_models(self) -> Series:
        """They need a step of a minute or more that divides a day."""
        step_s = self.spans.common_step_s or 0
        is_fit = step_s >= SHORTEST_STEP_S and DAY_S % step_s == 0
        return self.at_own_step() if is_fit else self.in_quarters()

    def offsets(self, times: Floats, zone: tzinfo | None) -> Floats:
        """The zone's, else those of the file's nearest rows."""
        if zone is not None:
            return Zone(zone, times[0], times[-1]).offsets(times)
        rows = np.searchsorted(self.rows.times, times, side="right") - 1
        return self.rows.offsets[np.maximum(rows, 0)]

    def account(self, series: Series, zone: tzinfo | None) -> dict[str, str]:
        ends = np.array([series.start_s, series.end_s], float)
        offsets = self.offsets(ends, zone)
        first, last = (wall(t + o) + offset_name(o) for t, o in zip(ends, offsets, strict=True))
        period = f"{first} to {last}"
        if self.unit:
            kwh = np.nansum(series.values) * words.POWERS[self.unit] * series.step_s / HOUR_S
            period += f", {kwh:.3f} kWh"
        return self.facts | {
            "period": period,
            "gaps": _gaps(series),
            "rows left out": ", ".join(f"{n} {why}" for why, n in self.left_out.items()) or "none",
        }


def read_series(sheet: Sheet, hints: Hints, wish: Wish, *, is_level: bool = False) -> Reading:
    parts, left_out = [], Counter(sheet.left_out)
    chosen = choose(sheet, wish)
    for column in chosen:
        part, dropped = column.in_order()
        parts.append(replace(part, unit=hints.unit or part.unit))
        left_out.update(dropped)
    name, unit = " + ".join(each.name for each in parts), parts[0].unit
    if all(np.isnan(each.values).all() for each in parts):
        raise UserError(f"{sheet.file} has no values of {name}", "export a period with data")
    is_level |= words.LEVEL(name) and unit in words.ENERGIES and not hints.unit
    if not (unit or is_level or _is_known(name)) and any(map(rises_like_counter, parts)):
        raise no_unit(sheet.file, name)
    meaning = interpret(sheet, parts, hints, is_level=is_level)
    source = "by --unit" if hints.unit else f"from {chosen[0].unit_source}"
    facts = {
        "column": name,
        "unit": ", ".join(filter(None, [unit, meaning.form, source])) if unit else "as it stands",
        "step": _step(meaning.spans),
        "zone": sheet.zone,
        "stamps mark": meaning.stamps,
    }
    notes = [*sheet.notes, *meaning.notes, *_on_others(sheet, chosen, wish)]
    if hints.unit and chosen[0].unit not in ("", hints.unit):
        notes.append(f"--unit overrides the {chosen[0].unit} in {chosen[0].unit_source}")
    if unit in words.ENERGIES:
        unit = "" if is_level else "kW"
    rows = max(parts, key=lambda each: len(each.times))
    return Reading(name, unit, meaning.spans, meaning.holds, facts, +left_out, notes, rows)


def no_unit(file: str, name: str) -> UserError:
    if _is_known(name):
        return UserError(
            f"{file}: {name} is no power or energy", "name another --column, or its --unit"
        )
    cause = f"{file} does not say whether {name} is a power or an energy, or in what unit"
    return UserError(cause, "give --unit W, kW, Wh or kWh")


def _is_known(name: str) -> bool:
    """As something other than power and energy."""
    return words.PRICE(name) or words.FOREIGN(name) or name.lower().endswith(("_c", "plugged"))


def _on_others(sheet: Sheet, chosen: list[Column], wish: Wish) -> list[str]:
    others = [
        each.name
        for each in sheet.columns
        if all(each is not one for one in chosen) and (each.unit or each.header == chosen[0].header)
    ]
    if wish.name:
        return []
    exports = [] if words.EXPORT(chosen[0].name) else list(filter(words.EXPORT, others))
    notes = {
        "this is import only: export stands apart, in": exports,
        "left out, unless --column names one:": [name for name in others if name not in exports],
    }
    return [f"{note} {', '.join(names[:8])}" for note, names in notes.items() if names]


def _step(spans: Spans) -> str:
    common_s = spans.common_step_s
    if spans.step_s is None or common_s is None:
        return "irregular, averaged over 15 min"
    longest_s = (spans.ends - spans.starts).max()
    if spans.step_s >= DAY_S - HOUR_S or common_s == longest_s:
        return duration(spans.step_s)
    return f"up to {duration(longest_s)}, spread evenly over {duration(common_s)}"


def _gaps(series: Series) -> str:
    missing = np.isnan(series.values)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    if not len(edges):
        return "none"
    longest = int(np.diff(edges)[::2].argmax())
    start, end = edges[2 * longest : 2 * longest + 2]
    return (
        f"{len(edges) // 2}, with {missing.sum()} of {len(missing)} steps, the longest "
        f"{duration((end - start) * series.step_s)} from {wall(series.time_s(start))} UTC"
    )
