"""Tells a meter's rising counter from energy per interval, and turns it into power."""

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from agent.analyst.files.spans import Spans, find_steps, usual_of
from agent.common.errors import UserError
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S

# A home would have to draw this much for a value to be one interval's energy.
HEAVY_KW, ABSURD_KW = 20.0, 200.0
# Chance does not make use rise so many times in a row.
LONG_RISE = 8
MOST_FALLS = 0.1
LEAP = 100  # times the usual rate: another meter, or a wrong reading
LONGEST_BRIDGE_S = DAY_S


def rises_like_counter(column: Column) -> bool:
    return _verdict(column) is True


def is_counter(parts: list[Column], stamps: str | None) -> bool:
    """`stamps` is what the user has said they mark, which settles a doubt."""
    verdicts = set(map(_verdict, parts))
    if True in verdicts or stamps == "instant":
        return True
    if None in verdicts and not stamps:
        raise UserError(
            f"{parts[0].file}: {parts[0].name} may be a counter, or each interval's energy",
            "give --stamps instant for a counter, else --stamps start or --stamps end",
        )
    return False


def _verdict(column: Column) -> bool | None:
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
    # One that starts again each day falls to almost nothing, and always at the same time.
    restarts = (kwh[falls + 1] < 0.1 * kwh[falls]).all() and not (
        np.diff(times[falls] + column.offsets[known][falls]) % DAY_S
    ).any()
    is_open = restarts and column.lengths is None and (rises >= LONG_RISE or as_kw > HEAVY_KW)
    return None if is_open else False


def counted(column: Column, times: Floats, notes: list[str]) -> Spans:
    """Power between the readings, which were taken at `times`. The values are kWh."""
    steps = find_steps(times)
    kwh = column.values
    times, kwh = times[~np.isnan(kwh)], kwh[~np.isnan(kwh)]
    if len(times) < 2:
        raise UserError(
            f"{column.file} has only one reading of {column.name}", "give a longer series"
        )
    # A reading that falls and comes back, mostly to zero, was never taken.
    inner = kwh[1:-1]
    dips = np.flatnonzero((inner < kwh[:-2]) & (kwh[2:] >= kwh[:-2])) + 1
    times, kwh = np.delete(times, dips), np.delete(kwh, dips)
    gaps = np.diff(times)
    power = np.diff(kwh) * HOUR_S / gaps
    usual_kw = np.median(power[power > 0]) if (power > 0).any() else 0
    broken = (power < 0) | (power > max(ABSURD_KW / 2, LEAP * usual_kw))
    step_s = None if steps is None else usual_of(steps)
    is_long = (gaps > max(LONGEST_BRIDGE_S + HOUR_S, 2 * np.median(gaps))) & (power != 0)
    bridged = (
        0
        if step_s is None
        else int(((gaps > step_s + HOUR_S * (step_s >= DAY_S)) & ~is_long).sum())
    )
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
