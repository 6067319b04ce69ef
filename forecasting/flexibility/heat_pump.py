"""A heat pump's offers, from how long the rooms stay in their band in scenarios of its power."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.assets.building import Building, relative_cop
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.controllers.catch_up import CatchUp
from forecasting.core.arrays import Flags, Floats
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_H, STEP_S
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Shift, Storage
from forecasting.flexibility.plan import NO_PLAN, Plan, recovery_steps
from forecasting.flexibility.scenarios import (
    Levels,
    pad_scenarios,
    promise,
    restrict,
    stratified_uniform,
)
from forecasting.flexibility.simulation import simulate

PRESENT_FADES_H, POWER_FADES_H = 6.0, 1.0
LEAST_SPREAD_K = 0.1
REBOUND_PACE_H = 2.0
FIRM_MARGIN = 0.02  # of full power, which is itself an estimate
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


def heat_pump_offer(
    pump: Pump,
    rooms: Rooms | None,
    power: Forecast,
    rival: Forecast | None,
    levels: Levels,
    plan: Plan,
) -> Offer:
    """Return the offer. Without `rooms`, only limits set the holds. `rival` is a tank's power."""
    steps = len(pump.pause.allowed)
    reach, starts = steps + OVERHANG_STEPS, np.arange(steps)
    power_kw, shares, errors = pad_scenarios(power.centred_paths()[:, :reach], power.path_weights)
    power_kw = np.maximum(power_kw * (1 + errors[:, None]), 0)
    if pump.now_kw is not None:
        fading = np.exp(-(np.arange(reach) + 1) * STEP_H / POWER_FADES_H)
        power_kw += (pump.now_kw - power_kw) * fading
    baseline_kw = usage_kw = shares @ power_kw[:, :steps]
    is_free = np.ones(steps, bool)
    if plan:
        baseline_kw = shares @ planned_power(pump.full_kw, power_kw[:, :steps], plan)
        is_free = ~recovery_steps(plan, usage_kw, baseline_kw)
    available_kw = np.full((1, reach), pump.full_kw)
    if rival:
        # While it heats the tank it has nothing for the rooms, whatever power that takes.
        tank_kw = pad_scenarios(rival.paths[:, :reach], power.path_weights)[0]
        available_kw = available_kw - tank_kw * max(pump.full_kw / max(tank_kw.max(), 1e-9), 1)
    spare_kw = np.maximum(available_kw - power_kw, 0)
    # Moving past days to the coming weather blurs their stops, and a firm power must not.
    cycling_kw = pad_scenarios(power.paths[:, :reach], power.path_weights)[0]
    cycling_kw = np.maximum(cycling_kw, pump.least_kw) * (cycling_kw > pump.least_kw / 2)

    def shift(sign: int, limit: Limit, moved_kw: Floats, undoing_kw: Floats) -> Shift:
        longest = np.tile(np.clip(limit.daily_s, 0, limit.longest_s) // STEP_S, (len(shares), 1))
        if rooms:
            felt_kw = moved_kw + pump.unseen_kw * (sign > 0)
            comfortable = _comfortable_steps(
                rooms, sign, felt_kw, steps, max(int(longest.max()), 1)
            )
            longest = np.minimum(longest, comfortable)
        terms = shares @ undoing_kw, starts, shares, levels.of(sign), STEP_S
        held = promise(longest, moved_kw, *terms, plan)
        sharp_kw = cycling_kw if sign < 0 else np.maximum(available_kw - cycling_kw, 0)
        sharp_kw = np.minimum(sharp_kw, moved_kw)
        sharp = promise(np.minimum(longest, held.hold_s / STEP_S), sharp_kw, *terms, NO_PLAN)
        firm_kw = np.maximum(sharp.firm_kw - FIRM_MARGIN * pump.full_kw, 0)
        is_allowed = limit.allowed & is_free & (held.hold_s >= limit.shortest_s)
        return restrict(replace(held, firm_kw=firm_kw), is_allowed)

    return Offer(
        baseline_kw=baseline_kw,
        reduce=shift(-1, pump.pause, power_kw, spare_kw),
        increase=shift(1, pump.run, spare_kw, power_kw),
        storage=_storage(rooms, pump.full_kw, usage_kw) if rooms else None,
        basis="measured" if rooms else "configured",
        daily_pause_s=pump.pause.daily_s,
    )


def planned_power(full_kw: float, free_kw: Floats, plan: Plan) -> Floats:
    """Return each scenario's power under a plan, given its power if left alone."""
    free_kw = np.maximum(free_kw, 0)
    most_kw = np.maximum(full_kw, free_kw)
    parts = LoadPhysics(free_kw), CatchUp(free_kw, most_kw, REBOUND_PACE_H), LoadLimits(most_kw)
    return simulate(*parts, np.full(len(free_kw), plan.owed_kwh), free_kw.shape[1], plan)[0]


def _comfortable_steps(rooms: Rooms, sign: int, moved_kw: Floats, steps: int, most: int) -> Floats:
    """Return for how many steps the rooms stay in their band, as scenarios x starts."""
    count, ahead = len(moved_kw), np.arange(most)
    response = rooms.building.response(most)
    effect = np.triu(response[np.abs(ahead - ahead[:, None])])  # of each step on each later one
    lift_per_kw = relative_cop(rooms.outdoor_c) / rooms.building.kw_per_k
    factors = np.interp(stratified_uniform(count, 0.7548776662), (0, 1), RESPONSE_FACTORS)
    # Left alone, the rooms go from where they are to somewhere in their usual spread.
    present = np.exp(-np.arange(len(rooms.usual_c)) * STEP_H / PRESENT_FADES_H)
    expected_c = rooms.usual_c + (rooms.indoor_c - rooms.usual_c[0]) * present
    spread_k = np.maximum(rooms.spread_k, LEAST_SPREAD_K) * np.sqrt(1 - present**8)
    ranks = stratified_uniform(count, 0.4142135624)
    deviates = 0.6 * np.log(ranks / (1 - ranks))  # close to normal ones
    edge_c = rooms.highest_c if sign > 0 else rooms.lowest_c
    longest = np.empty((count, steps))
    for number, moved in enumerate(moved_kw):
        margin_k = sign * (edge_c - expected_c) + deviates[number] * spread_k
        lifts = sliding_window_view(moved * lift_per_kw * factors[number], most)[:steps]
        inside = lifts @ effect <= sliding_window_view(margin_k[1:], most)[:steps]
        longest[number] = np.logical_and.accumulate(inside, axis=1).sum(axis=1)
    return longest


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
