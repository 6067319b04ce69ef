"""Mends a file's columns: error codes become gaps, and substitute values fill gaps."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from forecasting.core.arrays import Flags, Floats

MOST_LISTED = 3
# A logger writes the limit of its register, which it may have scaled, or a row of nines.
_LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**24 - 1, 2**31 - 1, 2**31, 2**32 - 1)
LIMITS = [sign * each / 10**shift for each in _LIMITS for shift in range(4) for sign in (1, -1)]
_NINES = [10**digits - less for digits in range(3, 11) for less in (1, 0.1, 0.01)]
NINES = [*_NINES, *(-each for each in _NINES), -99, -99.9, -99.99]
LOST_PROBE_C = -127  # from a DS18B20
# Any other value is wild if it is this many times nearly all the others, and too large for a home.
WILD_TIMES, WILD_KW, WILD_WITHOUT_UNIT = 100, 200.0, 1e5


def without_error_codes(column: Column, unit: str) -> Column:
    """Return the column with gaps for its error codes and wild values, and a note naming them."""
    values = column.values
    if words.PRICE(column.name):
        # Balancing markets do reach rows of nines, since their caps are written so.
        nines = _far_outside(values, np.isin(values, NINES) & (np.abs(values) > 9000))
        column = _noted(column, nines, "is kept as a price, though it may be an error code")
        wrong = _far_outside(values, np.isin(values, LIMITS) & (np.abs(values) > 30_000))
    else:
        is_code = np.isin(values, [*LIMITS, *NINES, LOST_PROBE_C])
        if unit in ("W", "Wh"):  # A device that only knows on and off may well draw 999 W.
            is_code &= (values < 0) | (values > 5000)
        least = WILD_KW / words.FACTORS[unit] if unit else WILD_WITHOUT_UNIT
        wild = _wild(np.where(is_code, np.nan, values), least)
        wrong = wild | _far_outside(np.where(wild, np.nan, values), is_code)
    if not wrong.any():
        return column
    column = _noted(column, wrong, "is taken for a logger's error code, and is a gap")
    return replace(column, values=np.where(wrong, np.nan, values))


def _far_outside(values: Floats, suspects: Flags) -> Flags:
    """Return the suspects that lie far from all other values, or are the only negative ones."""
    if not suspects.any() or not len(others := values[~suspects & ~np.isnan(values)]):
        return np.zeros(len(values), bool)
    low, high = float(others.min()), float(others.max())
    margin = max(high - low, abs(low), abs(high))
    return suspects & ((values > high + margin) | (values < (0 if low >= 0 else low - margin)))


def _wild(values: Floats, least: float) -> Flags:
    sizes = np.abs(values)
    if not (sizes > least).any():
        return np.zeros(len(values), bool)
    usual = float(np.quantile(sizes[sizes > 0], 0.99, method="lower"))
    return sizes > max(least, WILD_TIMES * usual)


def _noted(column: Column, rows: Flags, verdict: str) -> Column:
    """Return the column with a note that names the values and lines of those rows, if any."""
    if not rows.any():
        return column
    found = _listed([f"{each:.12g}" for each in np.unique(column.values[rows])[: MOST_LISTED + 1]])
    lines = np.unique(column.lines[rows])
    where = f"{len(lines)} lines: " if len(lines) > 1 else "line "
    where += _listed([*map(str, lines[: MOST_LISTED + 1])])
    return replace(column, notes=(*column.notes, f"{found} in {column.name} {verdict} ({where})"))


def _listed(texts: list[str]) -> str:
    return ", ".join(texts[:MOST_LISTED]) + ", ..." * (len(texts) > MOST_LISTED)


def with_substitutes(columns: list[Column]) -> list[Column]:
    """Return one register's columns, each filled up from its substitute values.

    A grid operator puts these in a column of their own, for intervals that its meter has missed.
    """
    columns, names = list(columns), [each.name for each in columns]
    spares = [at for at, name in enumerate(names) if words.SUBSTITUTE(name)]
    flows = [at for at, name in enumerate(names) if not (words.FOREIGN(name) or words.PRICE(name))]
    for previous, at in pairwise([-1, *spares]):
        spare, direction = columns[at], words.direction(names[at])
        if spare.fault or not spare.has_values:  # It holds remarks, or nothing.
            continue
        fitting = [
            each
            for each in flows
            if spare.unit in ("", columns[each].unit)
            and direction in ("", words.direction(names[each]))
        ]
        if len(fitting) > 1:
            fitting = [each for each in fitting if previous < each < at]
        if len(fitting) == 1:
            columns[fitting[0]] = _filled(columns[fitting[0]], spare)
            continue
        note = f"the substitute values in {spare.name} are left out, as they fit no one column"
        for each in flows:
            columns[each] = replace(columns[each], notes=(*columns[each].notes, note))
    return columns


def _filled(column: Column, spare: Column) -> Column:
    is_given, is_measured = ~np.isnan(spare.values), ~np.isnan(column.values)
    if np.isin(spare.values[is_given], (0, 1)).all() and (is_given & is_measured).any():
        return column  # It only flags the rows whose value is a substitute.
    # Some portals write a zero where nothing was measured.
    used = is_given & (~is_measured | ((column.values == 0) & (spare.values != 0)))
    unused = is_given & ~used & (spare.values != 0) & (spare.values != column.values)
    counts = {
        f"substitute values from {spare.name} stand in where nothing was measured": used.sum(),
        f"substitute values in {spare.name} give way to measured ones": unused.sum(),
    }
    notes = (*column.notes, *spare.notes, *(f"{note}: {n}" for note, n in counts.items() if n))
    return replace(column, values=np.where(used, spare.values, column.values), notes=notes)
