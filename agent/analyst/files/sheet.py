"""Reads a file of any shape into columns of values, with their times in UTC."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.body import Body, find_registers, is_unit_column
from agent.analyst.files.column import Column
from agent.analyst.files.layout import Head, find_structure, pad
from agent.analyst.files.repairs import with_substitutes, without_error_codes
from agent.analyst.files.source import Rows, open_rows
from agent.analyst.files.zones import Clocks, find_offsets, lengths_of, offset_name
from agent.common.errors import UserError
from agent.common.terminal import show_progress
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import DAY_S

FEW_COLUMNS = 8
MOST_YEARS = 50


@dataclass(frozen=True)
class Hints:
    """Holds what the user's options say about a file, where the file itself may not tell."""

    zone: tzinfo | None = None
    unit: str | None = None
    stamps: str | None = None  # start, end or instant
    day_first: bool | None = None


@dataclass(frozen=True)
class Sheet:
    file: str
    columns: list[Column]
    time_name: str
    side: str  # what the header says that the stamps mark: start, end or nothing
    zone: str  # where the time zone came from, in words
    has_offset: bool  # whether every stamp has a UTC offset
    is_plain_table: bool  # whether it is a time and then columns of values, without registers
    left_out: Counter[str]
    notes: list[str]


def load_sheet(path: Path, hints: Hints, wanted: Sequence[str] = ()) -> Sheet:
    """Read a file's columns. If a wide header has all `wanted` names, only those are read."""
    with show_progress("Reading") as progress, open_rows(path, progress) as source:
        head, layout, rows = find_structure(source, wanted)
        names = {layout.names[at] for at in layout.values}
        is_wide = len(names) > FEW_COLUMNS and not any(map(words.SUBSTITUTE, names))
        if wanted and set(wanted) <= names and is_wide:
            values = [at for at in layout.values if layout.names[at] in wanted]
            layout = replace(layout, values=values)
        body = Body(source, head, layout)
        lines = body.read(rows)
    notes = [*source.notes, *layout.notes]
    clocks = _clocks(source.name, body, lines, hints, notes)
    body.left_out["above the header"] = len(head.titles)
    columns, has_registers = _columns(source, body, clocks, lines, hints)
    has_offset = not np.isnan(clocks[0].offsets).any()
    zone = f"{hints.zone}, for its local times"
    if not math.isnan(offset_s := layout.time.offset_s):
        zone = f"UTC{offset_name(offset_s) if offset_s else ''}"
        zone += ", as Unix time is" if layout.time.counted else ", as the header says"
    elif has_offset:
        zone = "as each stamp says"
    return Sheet(
        source.name,
        columns,
        layout.time.name,
        layout.time.side,
        zone,
        has_offset,
        not has_registers and layout.time.date < layout.values[0],
        body.left_out,
        notes,
    )


def _clocks(file: str, body: Body, lines: Ints, hints: Hints, notes: list[str]) -> list[Clocks]:
    """Return the local times of the rows, followed by those of their ends if they have any."""
    found = [each.finish() for each in body.stamps]
    codes = np.concatenate([np.where(each[0] < 0, found[0][0], each[0]) for each in found])
    days, order = body.dates.days(file, codes, np.tile(lines, len(found)), hints.day_first)
    if order:
        notes.append(f"dates are read {order}")
    clocks = [Clocks(days[codes] * DAY_S + clock, offsets) for codes, clock, offsets in found]
    local = clocks[0].local
    if np.ptp(local) > MOST_YEARS * 365.25 * DAY_S:
        ends = f"lines {lines[local.argmin()]} and {lines[local.argmax()]}"
        raise UserError(f"{file} spans over {MOST_YEARS} years", f"check the times in {ends}")
    return clocks


def _columns(
    source: Rows, body: Body, clocks: list[Clocks], lines: Ints, hints: Hints
) -> tuple[list[Column], bool]:
    """Return a column for each value of each register, and whether there are several registers."""
    file, head, layout, names = source.name, body.head, body.layout, body.layout.names
    labels = {names[at]: each for at, each in body.labels.items()}
    unit_columns = [name for name in labels if is_unit_column(name, list(labels[name].texts))]
    registers = find_registers(file, labels, clocks[0].local)
    values: dict[int, Floats] = {}
    for at, numbers in body.numbers.items():
        elsewhere = {mark for each in body.numbers.values() for mark in each.decimals}
        likely = hints.unit or _unit(head, names[at], at, "", registers[0][0].values())[0]
        values[at] = numbers.finish(source.separator, likely, elsewhere)
    # A column that was empty in the sample may have turned out to be one of remarks.
    empty = [at for at, each in values.items() if np.isnan(each).all()]
    idle = [at for at in empty if not words.unit_in(names[at])]
    for at in idle if len(idle) < len(values) else ():
        if len(registers) > 1 or body.numbers[at].fault:
            del values[at]
    columns = []
    for texts, rows in registers:
        own = {at: each[rows] for at, each in values.items()}
        starts, lengths = clocks[0][rows], None
        offsets, skipped = find_offsets(file, starts, lines[rows], list(own.values()), hints.zone)
        if layout.end:
            same_date = layout.end.date == layout.time.date
            lengths = lengths_of(starts, offsets, clocks[1][rows], hints.zone, same_date=same_date)
        body.left_out["in the hour that the clocks skip"] += int(skipped.sum())
        label = " ".join(text for name, text in texts.items() if text and name not in unit_columns)
        timing = starts.local - offsets, offsets, lengths, lines[rows]
        read = []
        for at, cells in own.items():
            name = f"{label} {names[at]}".strip() if len(own) > 1 or not label else label
            unit, where = _unit(head, names[at], at, body.numbers[at].unit, texts.values())
            column = Column(
                file, name, names[at], unit, where, *timing, cells, body.numbers[at].fault
            )
            column = column.take(~skipped) if skipped.any() else column
            read.append(without_error_codes(column, hints.unit or unit))
        columns += with_substitutes(read)
    return [each for each in columns if len(each.times)], len(registers) > 1


def _unit(head: Head, name: str, at: int, suffix: str, texts: Iterable[str]) -> tuple[str, str]:
    """Return a column's unit and where it is stated. The statement nearest to the values wins."""
    stated = {
        "the cells": [suffix],
        "the row of units": [words.unit_in(pad(head.units, at + 1)[at])],
        "the header": [words.unit_in(name)],
    }
    if not (words.FOREIGN(name) or words.PRICE(name)):
        stated["the rows"] = [words.unit_in(text) for text in texts]
        # A title's unit applies to electricity, not to rows of another quantity such as gas.
        titles = [] if any(map(words.FOREIGN, texts)) else head.titles
        stated["the title above it"] = [words.unit_in_title(pad(r, at + 1)[at]) for r in titles]
        stated["the title"] = [words.unit_in_title(cell) for row in titles for cell in row]
    for where, units in stated.items():
        if found := set(units) - {""}:
            return (found.pop(), where) if len(found) == 1 else ("", "")
    return "", ""
