"""How long a tank's heater can pause or boost, given what the tank does if it is left alone.

Offers ask this of scenarios, and the audit of what really happened. Simulating every pause from
every start would take a hundred times as long as these balances of energy do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from forecasting.assets.tank.dynamics import Snapshot
from forecasting.assets.tank.physics import LAYERS
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import STEP_H, STEP_S, STEPS_PER_DAY
from forecasting.flexibility.scenarios import stratified_uniform

NOTICEABLE_KWH = 0.02  # in a step
# The share of the hot water that the rising cold front spoils, per root of the way that it rises.
FRONT_LOSS = 0.063
OVERSHOOT_K = 2.0  # Any thermostat may overshoot by this much.
LIMIT_TOLERANCE_K = 1.5  # The cut-out at `max_c` and the estimate may disagree by this much.
BLOCK_STEPS = 5376  # So many steps are worked out at a time, to keep the arrays small.
FED_SHARE = 0.5  # With less of its power than this, a heater is barred from a boost.


@dataclass(frozen=True)
class Course:
    """The water above the heater if no further offer is taken, as scenarios x steps."""

    draw_kw: Floats
    power_kw: Floats
    supply: Floats  # the share of full power that the heater can get
    hotter_supply: Floats  # the part of that with which it heats beyond its usual setpoint
    mean_c: Floats  # at each step's start
    usable_kwh: Floats  # at each step's start, in the layers that are warm enough to use

    def blocks(self, repeated_steps: int) -> Iterator["Course"]:
        """Yield a few scenarios at a time, each with so many of its last steps repeated."""
        count, steps = self.draw_kw.shape
        size, end = max(BLOCK_STEPS // (steps + repeated_steps), 1), max(steps - repeated_steps, 0)
        for first in range(0, count, size):
            rows = (each[first : first + size] for each in vars(self).values())
            yield Course(*(np.hstack([each, each[:, end:]]) for each in rows))


def longest_pauses(state: Snapshot, course: Course, steps: int, repeated_steps: int = 0) -> Floats:
    """Return for how many steps the heater can pause, as scenarios x the first `steps` starts.

    A pause is harmless if the heater makes up for it before the hot water at the top is gone, or
    else lifts the cold water beneath to comfort in time for every later draw. It is infinite if
    the course ends first.
    """
    blocks = course.blocks(repeated_steps)
    return np.vstack([_longest_pauses(state, block, steps) for block in blocks])


def _longest_pauses(state: Snapshot, course: Course, steps: int) -> Floats:
    tank, starts = state.tank, np.arange(steps)
    kwh_per_k = tank.kwh_per_k * (1 - state.heater_layer / LAYERS)
    gone = _heat_out(state, course.draw_kw, (tank.setpoint_c + tank.comfort_c) / 2)
    usable = course.usable_kwh[:, :steps]
    full_kwh = tank.content_kwh(tank.setpoint_c)
    usable = usable - FRONT_LOSS * np.sqrt((1 + 2 * state.mixing) * usable * full_kwh)
    empty = np.maximum(_search(gone, gone[:, :steps] + usable - 1e-6) - 1, starts)
    is_tapped = course.draw_kw * STEP_H > NOTICEABLE_KWH

    def heat(supply: Floats) -> Floats:
        return _cumulative(np.maximum(supply * tank.heater_kw, course.power_kw) * tank.cop)

    def latest_return(offered: Floats, slack: Floats, counts: Flags, base: Floats) -> Floats:
        """Return until when heat may be missed, given the slack of each draw that counts."""
        least = np.take_along_axis(_least_ahead(slack[:, 1:], counts), empty, axis=1)
        return _last_at_most(offered, least + base)

    # A draw runs warm if the mean was at comfort, then or not long before. The hot water that is
    # drawn in between does not count with its heat above comfort, which warms nothing beneath it.
    span_k = max(tank.setpoint_c - tank.comfort_c, 0.0)
    excess = span_k / (span_k + tank.comfort_c - tank.cold_c)
    oldest = _search(gone, gone - kwh_per_k * (tank.comfort_c - tank.cold_c))
    offered = heat(course.supply)
    slack = _trailing_max(offered - (1 - excess) * gone, oldest) - excess * gone
    # Some draws are too much even for a tank that is kept at its setpoint whenever it is fed.
    shortfall = np.maximum.accumulate(offered - gone, axis=1) - slack
    is_too_much = shortfall[:, 1:] > kwh_per_k * span_k
    above_comfort = (course.mean_c[:, :steps] - tank.comfort_c) * kwh_per_k
    warm = latest_return(offered, slack, is_tapped & ~is_too_much, gone[:, :steps] + above_comfort)

    # The usual programme cannot bring a paused tank back to where a hotter one has left it.
    is_hotter = course.mean_c > tank.setpoint_c + OVERSHOOT_K
    offered, taken = (
        heat(np.where(is_hotter, course.hotter_supply, course.supply)),
        _cumulative(course.power_kw * tank.cop),
    )
    before_large, before_any = (
        latest_return(offered, offered - taken, counts, taken[:, :steps])
        for counts in (is_tapped & is_too_much, is_tapped)
    )
    return np.maximum(np.maximum(np.minimum(warm, before_large), before_any) - starts, 0)


def longest_boosts(
    state: Snapshot, course: Course, boost_supply: Floats, steps: int, chances: Floats
) -> Floats:
    """Return the steps until the tank is at `max_c` or its supply ends, as scenarios x starts.

    `chances`, from 0 to 1, place each case within the doubt about how much heat there is room for.
    """
    tank, starts = state.tank, np.arange(steps)
    kwh_per_k = tank.kwh_per_k * (1 - state.heater_layer / LAYERS)
    step_kwh, times = tank.heater_kw * tank.cop * STEP_H, np.arange(boost_supply.shape[1] + 1)
    gained = step_kwh * times - _heat_out(state, course.draw_kw, tank.setpoint_c)
    errors_k = LIMIT_TOLERANCE_K * (2 * chances - 1)
    room_k = np.maximum(tank.max_c - course.mean_c[:, :steps] + errors_k, 0)
    room_kwh = room_k * kwh_per_k
    full = _last_at_most(np.maximum.accumulate(gained, axis=1), gained[:, :steps] + room_kwh)
    longest = np.maximum(full - starts, room_kwh / step_kwh)
    barred = _least_ahead(1.0 * times[:-1], boost_supply < FED_SHARE)[:, :steps]
    return np.where(room_k > 0, np.minimum(longest, barred - starts), 0.0)


def holds_in_hindsight(state: Snapshot, course: Course, boost_supply: Floats) -> Floats:
    """Return the seconds of the longest pause and boost from each step of one measured course.

    Each stretch between two gaps is judged alone, and a gap's holds are NaN.
    """
    values = np.vstack([*vars(course).values(), boost_supply])
    edges = np.flatnonzero(np.diff(np.isfinite(values).all(axis=0), prepend=False, append=False))
    holds = np.full((2, values.shape[1]), np.nan)
    for first, end in edges.reshape(-1, 2):
        *columns, boost = values[:, None, first:end]
        known, steps = Course(*columns), end - first
        holds[0, first:end] = longest_pauses(state, known, steps)
        # Hindsight is no surer of the room, and must not steer the offers' doubt of it away.
        holds[1, first:end] = longest_boosts(state, known, boost, steps, stratified_uniform(steps))
    return holds * STEP_S


def _heat_out(state: Snapshot, draw_kw: Floats, mean_c: float) -> Floats:
    loss_kw = state.loss_kw_per_k * (mean_c - state.tank.room_c)
    return _cumulative(
        draw_kw + loss_kw + np.resize(state.pipes_kw[:STEPS_PER_DAY], draw_kw.shape[1])
    )


def _cumulative(power_kw: Floats) -> Floats:
    """Return the kWh by the start of each step, and by the end of the last."""
    summed = np.zeros((len(power_kw), power_kw.shape[1] + 1))
    np.cumsum(power_kw * STEP_H, axis=1, out=summed[:, 1:])
    return summed


def _least_ahead(values: Floats, counts: Flags) -> Floats:
    """Return, from each place of a row on and from its end, the least value that counts."""
    counted = np.full((len(counts), counts.shape[1] + 1), np.inf)
    np.copyto(counted[:, :-1], values, where=counts)
    return np.minimum.accumulate(counted[:, ::-1], axis=1)[:, ::-1]


def _search(rising: Floats, limits: Floats) -> Ints:
    """Return how many values of the same row are within each limit."""
    if limits.shape[1] == 1:  # The guard has many rows and one start.
        return np.asarray((rising <= limits).sum(axis=1, keepdims=True))
    return np.array(
        [row.searchsorted(own, "right") for row, own in zip(rising, limits, strict=True)]
    )


def _last_at_most(rising: Floats, limits: Floats) -> Floats:
    """Return the last time, with its fraction of a step, at which a row is within each limit."""
    whole = _search(rising, limits + 1e-9) - 1
    inside = np.clip(whole, 0, rising.shape[1] - 2)
    rows = np.arange(len(rising))[:, None]
    low, high = rising[rows, inside], rising[rows, inside + 1]
    part = np.clip((limits - low) / np.maximum(high - low, 1e-9), 0, 1)
    return np.where(whole > inside, np.inf, inside + part)


def _trailing_max(values: Floats, oldest: Ints) -> Floats:
    """Return each row's largest value from the place `oldest` up to each place."""
    lengths = np.arange(1, values.shape[1] + 1) - oldest
    result, spans, span = values.copy(), values.copy(), 1
    while (span := 2 * span) <= lengths.max():
        # Two stretches of this length, one from either end, cover a window of up to twice that.
        spans[:, span // 2 :] = np.maximum(spans[:, span // 2 :], spans[:, : -(span // 2)])
        rows, places = np.nonzero((lengths >= span) & (lengths < 2 * span))
        result[rows, places] = np.maximum(
            spans[rows, places], spans[rows, oldest[rows, places] + span - 1]
        )
    return result
