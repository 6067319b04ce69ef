"""A heat pump's offers, from how long the rooms stay in their band in scenarios of its power."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from forecasting.assets.building import Building, relative_cop
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.controllers.catch_up import CatchUp
from forecasting.controllers.heat_pump_control import BARRED, Schedule
from forecasting.core.arrays import Flags, Floats, Ints, next_false
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_H, STEP_S
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Shift, Storage
from forecasting.flexibility.plan import Plan, recovery_steps
from forecasting.flexibility.scenarios import (
    Levels,
    pad_scenarios,
    promise,
    restrict,
    stratified_uniform,
)
from forecasting.flexibility.simulation import simulate

PRESENT_FADES_H = 6.0  # how long the rooms remember their present temperature
PRESENT_LASTS_H = 1 / 3  # The power just read goes on for about a compressor's shortest run.
LEAST_SPREAD_K = 0.1
REBOUND_PACE_H = 2.0
AFTERMATH_STEPS = 16  # A pause may be felt for this long after its end.
# People notice this many kelvin hours outside the band. The last excess lingers after a hold.
NOTICEABLE_K_H, LINGERS_H = 0.1, 0.5
# The learnt response is multiplied by factors over this range, for wind and its own error.
RESPONSE_FACTORS = (0.8, 1.2)


@dataclass(frozen=True)
class Limit:
    """What the compressor allows in one direction, for a start at each step."""

    allowed: Flags
    shortest_s: float
    longest_s: float
    daily_s: Floats  # what is left of the time that is allowed in 24 hours


@dataclass(frozen=True)
class Pump:
    full_kw: float
    least_kw: float  # below this it stops; the same as full power if it cannot modulate
    unseen_kw: float  # how much more than full power it may have: not sold, but it warms the rooms
    now_kw: float | None
    modulates: bool
    usual_kw: Floats  # by step, the forecast that knows nothing of the schedule
    schedule: Schedule
    may_boost: Flags  # scenarios x steps
    pause: Limit
    run: Limit


@dataclass(frozen=True)
class Rooms:
    """The rooms and their band. The arrays are by step, and reach OVERHANG_STEPS past the offer."""

    building: Building
    indoor_c: float
    outdoor_c: Floats
    usual_c: Floats
    spread_k: Floats
    lowest_c: Floats
    highest_c: Floats


def scheduled_power(power: Forecast, schedule: Schedule, full_kw: float) -> tuple[Forecast, Floats]:
    """Return the forecast of its power under its controller, and scenarios with sharp stops.

    Moving past days to the coming weather blurs their stops, and a firm power must not.
    """
    is_fed, moved_kw = schedule.states != BARRED, np.maximum(power.centred_paths(), 0)
    if (sampled_kw := schedule.sampled_kw) is None:
        if is_fed.all():
            return power, power.paths
        scheduled = Forecast.of_paths(moved_kw * is_fed, power.shares)
        return power.overlay(scheduled, ~is_fed.all(axis=0)), power.paths * is_fed
    # The controller says when it runs, and the weather how much energy that takes.
    factors = moved_kw.sum(axis=1) / np.maximum(sampled_kw.sum(axis=1), 1e-9)
    if schedule.keeps_level:
        factors[:] = 1
    moved_kw = np.minimum(sampled_kw * factors[:, None], np.maximum(sampled_kw, full_kw))
    scheduled = Forecast.of_paths(moved_kw, power.shares)
    return replace(scheduled, path_weights=power.path_weights), sampled_kw


def heat_pump_offer(
    pump: Pump,
    rooms: Rooms | None,
    power: Forecast,
    cycling_kw: Floats,
    rival: Forecast | None,
    levels: Levels,
    plan: Plan,
) -> Offer:
    """Return the offer. Without `rooms`, only limits set the holds. `rival` is a tank's power."""
    steps = len(pump.pause.allowed)
    reach, starts = steps + OVERHANG_STEPS, np.arange(steps)

    def padded(rows: NDArray[Any]) -> NDArray[Any]:
        return pad_scenarios(rows[:, :reach], power.path_weights)[0]

    power_kw, shares, errors = pad_scenarios(power.centred_paths()[:, :reach], power.path_weights)
    cycling_kw = padded(cycling_kw)
    cycling_kw = np.maximum(cycling_kw, pump.least_kw) * (cycling_kw > pump.least_kw / 2)
    states, may_boost = padded(pump.schedule.states), padded(pump.may_boost)
    goes_on = _present_goes_on(states) & (pump.now_kw is not None)
    # The errors only widen a new home's scenarios. They must not move the mean of those that no
    # longer have the power just read, since activations are settled against it.
    mean_error = (shares * errors) @ ~goes_on / np.maximum(shares @ ~goes_on, 1e-9)
    power_kw = np.maximum(power_kw * (1 + errors[:, None] - mean_error), 0)
    power_kw[goes_on] = cycling_kw[goes_on] = max(pump.now_kw or 0, 0)
    unusual_kw = None
    if pump.schedule.sampled_kw is not None:
        usual_kw = pump.usual_kw[:reach]
        unusual_kw = power_kw - np.outer(power_kw.sum(axis=1), usual_kw / (usual_kw.sum() + 1e-9))
    baseline_kw = usage_kw = shares @ power_kw[:, :steps]
    is_free, is_fed = np.ones(steps, bool), states != BARRED
    if plan:
        planned_kw = planned_power(pump.full_kw, power_kw, is_fed, may_boost, plan)
        baseline_kw = shares @ planned_kw[:, :steps]
        is_free = ~recovery_steps(plan, usage_kw, baseline_kw)
    available_kw = pump.full_kw * may_boost
    if rival:
        # While it heats the tank it has nothing for the rooms, whatever power that takes.
        tank_kw = padded(rival.paths)
        available_kw = available_kw - tank_kw * max(pump.full_kw / max(tank_kw.max(), 1e-9), 1)
    spare_kw = np.maximum(available_kw - power_kw, 0)
    # One that modulates runs lower in milder weather. Any other is at full power whenever it runs.
    peaking_kw = power_kw if pump.modulates else cycling_kw

    def shift(sign: int, limit: Limit, moved_kw: Floats, undoing_kw: Floats) -> Shift:
        longest = np.tile(np.clip(limit.daily_s, 0, limit.longest_s) // STEP_S, (len(shares), 1))
        if sign > 0:
            longest = np.minimum(longest, next_false(may_boost)[:, :steps] - starts)
        if rooms:
            felt_kw = moved_kw + pump.unseen_kw * (sign > 0)
            most = max(int(longest.max()), 1)
            comfortable = _comfortable_steps(rooms, sign, felt_kw, unusual_kw, is_fed, steps, most)
            longest = np.minimum(longest, comfortable)
        longest = longest * (longest * STEP_S >= limit.shortest_s)
        terms, level = (shares @ undoing_kw, starts, shares), levels.of(sign)
        sharp_kw = cycling_kw if sign < 0 else np.maximum(available_kw - peaking_kw, 0)
        sure_kw = np.minimum(sharp_kw, moved_kw)
        held = promise(longest, moved_kw, *terms, level, STEP_S, plan, sure_kw=sure_kw)
        held = restrict(held, limit.allowed & is_free)
        return held.map(lambda each: _at_least(each, limit.shortest_s))

    return Offer(
        baseline_kw=baseline_kw,
        reduce=shift(-1, pump.pause, power_kw, spare_kw * is_fed),
        increase=shift(1, pump.run, spare_kw, power_kw),
        storage=_storage(rooms, pump.full_kw, usage_kw) if rooms else None,
        basis="measured" if rooms else "configured",
        daily_pause_s=pump.pause.daily_s,
    )


def planned_power(
    full_kw: float, free_kw: Floats, is_fed: Flags, may_boost: Flags, plan: Plan
) -> Floats:
    """Return each scenario's power under a plan. It catches up only while it is fed."""
    controller = CatchUp(free_kw, np.maximum(full_kw * is_fed, free_kw), REBOUND_PACE_H)
    parts = LoadPhysics(free_kw), controller, LoadLimits(np.maximum(full_kw * may_boost, free_kw))
    return simulate(*parts, np.full(len(free_kw), plan.owed_kwh), free_kw.shape[1], plan)[0]


def longest_in_hindsight(
    building: Building, margin_k: Floats, moved_kw: Floats, outdoor_c: Floats
) -> Floats:
    """Return for how many steps from each start an activation would have gone unnoticed.

    `margin_k` is how far inside their band the rooms were at each step's end. What a gap hides
    counts as comfortable, and a hold that nothing ends is infinite.
    """
    lifts = np.nan_to_num(moved_kw * relative_cop(outdoor_c) / building.kw_per_k)
    margin_k = np.maximum(np.nan_to_num(margin_k, nan=np.inf), 0)
    lifts, margin_k = (np.pad(each, (0, OVERHANG_STEPS - 1)) for each in (lifts, margin_k))
    margin_k[len(moved_kw) :] = np.inf
    effects = _effects(building, OVERHANG_STEPS)
    beyond_k = np.maximum(_beyond_band_k(effects, lifts, margin_k, len(moved_kw)), 0)
    unnoticed = beyond_k.cumsum(axis=1) * STEP_H + beyond_k * LINGERS_H <= NOTICEABLE_K_H
    longest = np.logical_and.accumulate(unnoticed, axis=1).sum(axis=1)
    return np.where(longest < OVERHANG_STEPS, longest, np.inf)


def _at_least(shift: Shift, shortest_s: float) -> Shift:
    """Return the shift without shorter holds. Their spread stays, as bolder ones might do."""
    return replace(restrict(shift, shift.hold_s >= shortest_s), hold_spread_s=shift.hold_spread_s)


def _present_goes_on(states: Ints) -> Flags:
    """Return where each scenario still has the power just read: for a while, within its state."""
    lasts_h = -PRESENT_LASTS_H * np.log(stratified_uniform(len(states), 0.3247179572))
    is_same = np.logical_and.accumulate((states == states[:, :1]) & (states != BARRED), axis=1)
    goes_on: Flags = is_same & (np.arange(states.shape[1]) * STEP_H < lasts_h[:, None])
    goes_on[:, 0] = True
    return goes_on


def through_bars(margin_k: Floats, is_fed: Flags) -> Floats:
    """Return the margin, lowered to the least one in a bar that follows, when it cannot reheat."""
    barred_k = np.append(np.where(is_fed, np.inf, margin_k), np.full(AFTERMATH_STEPS, np.inf))
    least_k = np.fmin.reduce(sliding_window_view(barred_k, AFTERMATH_STEPS + 1), axis=1)
    return np.asarray(np.minimum(margin_k, least_k))


def _comfortable_steps(
    rooms: Rooms,
    sign: int,
    moved_kw: Floats,
    unusual_kw: Floats | None,
    is_fed: Flags,
    steps: int,
    most: int,
) -> Floats:
    """Return for how many steps the rooms stay in their band, as scenarios x starts.

    `unusual_kw` is what prices or the sun add to the power that is usual at each hour.
    """
    count, effects = len(moved_kw), _effects(rooms.building, most)
    lift_per_kw = relative_cop(rooms.outdoor_c) / rooms.building.kw_per_k
    factors = np.interp(stratified_uniform(count, 0.7548776662), (0, 1), RESPONSE_FACTORS)
    # Left alone, the rooms go from where they are to somewhere in their usual spread.
    present = np.exp(-np.arange(len(rooms.usual_c)) * STEP_H / PRESENT_FADES_H)
    expected_c = rooms.usual_c + (rooms.indoor_c - rooms.usual_c[0]) * present
    spread_k = np.maximum(rooms.spread_k, LEAST_SPREAD_K) * np.sqrt(1 - present**8)
    ranks = stratified_uniform(count, 0.4142135624)
    deviates = 0.6 * np.log(ranks / (1 - ranks))  # close to normal ones
    # Its thermostat evens out within hours what it was made to take or to leave.
    ahead_h = np.arange(OVERHANG_STEPS) * STEP_H
    response = rooms.building.response(OVERHANG_STEPS) * np.exp(-ahead_h / PRESENT_FADES_H)
    edge_c = rooms.highest_c if sign > 0 else rooms.lowest_c
    longest = np.empty((count, steps))
    for number, moved in enumerate(moved_kw):
        margin_k = sign * (edge_c - expected_c) + deviates[number] * spread_k
        if unusual_kw is not None:
            warmer_k = np.convolve(unusual_kw[number] * lift_per_kw, response)[: len(moved) - 1]
            margin_k[1:] -= sign * warmer_k
        if sign < 0 and not is_fed[number].all():
            margin_k = through_bars(margin_k, is_fed[number])
        lifts = moved * lift_per_kw * factors[number]
        inside = _beyond_band_k(effects, lifts, margin_k[1:], steps) <= 0
        longest[number] = np.logical_and.accumulate(inside, axis=1).sum(axis=1)
    return longest


def _effects(building: Building, steps: int) -> Floats:
    """Return the effect of a kelvin of lift in each step on the rooms in each later one."""
    ahead = np.arange(steps)
    return np.asarray(np.triu(building.response(steps)[np.abs(ahead - ahead[:, None])]))


def _beyond_band_k(effects: Floats, lifts: Floats, margin_k: Floats, starts: int) -> Floats:
    """Return how far the lifts take the rooms past their margin, as starts x steps since then."""
    changes_k = sliding_window_view(lifts, len(effects))[:starts] @ effects
    return np.asarray(changes_k - sliding_window_view(margin_k, len(effects))[:starts])


def _storage(rooms: Rooms, full_kw: float, usage_kw: Floats) -> Storage:
    """Return the comfort band as a store, in kWh of electricity, since heat is seldom measured."""
    building, band_k = rooms.building, max(rooms.highest_c[0] - rooms.lowest_c[0], 0)
    kwh_per_k = building.kw_per_k * building.time_constant_h / relative_cop(rooms.outdoor_c[0])
    return Storage(
        capacity_kwh=float(kwh_per_k * band_k),
        content_kwh=float(kwh_per_k * np.clip(rooms.indoor_c - rooms.lowest_c[0], 0, band_k)),
        max_power_kw=full_kw,
        usage_kw=usage_kw,
    )
