"""A heat pump's offers, from how long the rooms stay in their band in scenarios of its power."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forecasting.assets.building import relative_cop
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.controllers.catch_up import CatchUp
from forecasting.controllers.heat_pump_control import BARRED, Schedule
from forecasting.core.arrays import Flags, Floats, Ints, next_false
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_H, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Shift, Storage
from forecasting.flexibility.plan import Plan, recovery_steps
from forecasting.flexibility.room_holds import Rooms, comfortable_steps
from forecasting.flexibility.scenarios import (
    Levels,
    deviates,
    pad_scenarios,
    promise_in_ticks,
    restrict,
    stratified_uniform,
    without_slivers,
)
from forecasting.flexibility.simulation import simulate

PRESENT_LASTS_H = 1 / 3  # The power just read goes on for about a compressor's shortest run.
REBOUND_PACE_H = 2.0
# The weather drifts away from the present one by this much, at this pace (as measured in WPuQ).
WEATHER_SPREAD_K, WEATHER_LASTS_H = 4.0, 36.0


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
    weather_error: Floats  # by step, the share by which unknown weather may change its power
    schedule: Schedule
    may_boost: Flags  # scenarios x steps
    pause: Limit
    run: Limit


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
    # A pump that cycles may switch at any moment, so only a whole step of that is sure.
    surely_goes_on = goes_on if pump.modulates else goes_on & np.roll(goes_on, -1, axis=1)
    # The errors only widen a new home's scenarios. They must not move the mean of those that no
    # longer have the power just read, since activations are settled against it.
    mean_error = (shares * errors) @ ~goes_on / np.maximum(shares @ ~goes_on, 1e-9)
    power_kw = np.maximum(power_kw * (1 + errors[:, None] - mean_error), 0)
    power_kw[goes_on] = cycling_kw[surely_goes_on] = max(pump.now_kw or 0, 0)
    baseline_kw = usage_kw = shares @ power_kw[:, :steps]
    is_free, is_fed = np.ones(steps, bool), states != BARRED
    if plan:
        planned_kw = planned_power(pump.full_kw, power_kw, is_fed, may_boost, plan)
        baseline_kw = shares @ planned_kw[:, :steps]
        is_free = ~recovery_steps(plan, usage_kw, baseline_kw)
    colder = deviates(len(shares), 0.5698402910)
    weather = np.maximum(1 + np.outer(colder - shares @ colder, pump.weather_error) * ~goes_on, 0)
    power_kw = power_kw * weather
    cycling_kw = cycling_kw * weather if pump.modulates else cycling_kw
    del weather  # What follows is the peak of the agent's memory.
    available_kw = pump.full_kw * may_boost
    if rival:
        # While it heats the tank it has nothing for the rooms, whatever power that takes.
        tank_kw = padded(rival.paths)
        available_kw = available_kw - tank_kw * max(pump.full_kw / max(tank_kw.max(), 1e-9), 1)
        del tank_kw
    spare_kw = np.maximum(available_kw - power_kw, 0)
    # One that modulates runs lower in milder weather. Any other is at full power whenever it runs.
    peaking_kw = power_kw if pump.modulates else cycling_kw

    def unnoticed_steps(rooms: Rooms, sign: int, most: int) -> Floats:
        steady_kw = power_kw if pump.modulates else _steady_kw(power_kw, is_fed, shares)
        more_kw, unusual_kw = np.maximum(available_kw - steady_kw, 0), None
        if pump.schedule.sampled_kw is not None:
            usual = pump.usual_kw[:reach] / (pump.usual_kw[:reach].sum() + 1e-9)
            unusual_kw = steady_kw - np.outer(steady_kw.sum(axis=1), usual)
        moved_kw, opposite_kw = (
            (more_kw + pump.unseen_kw, steady_kw) if sign > 0 else (steady_kw, more_kw * is_fed)
        )
        against_kw = undone_kw(opposite_kw, modulates=pump.modulates)
        return comfortable_steps(rooms, sign, moved_kw, against_kw, unusual_kw, steps, most)

    def shift(sign: int, limit: Limit, moved_kw: Floats, undoing_kw: Floats) -> Shift:
        longest = np.tile(np.clip(limit.daily_s, 0, limit.longest_s) / STEP_S, (len(shares), 1))
        if sign > 0:
            longest = np.minimum(longest, next_false(may_boost)[:, :steps] - starts)
        if rooms:
            longest = np.minimum(longest, unnoticed_steps(rooms, sign, int(longest.max()) + 1))
        longest = np.floor(longest * TICKS_PER_STEP + 1e-9)
        longest *= longest * TICK_S >= limit.shortest_s
        sharp_kw = cycling_kw if sign < 0 else np.maximum(available_kw - peaking_kw, 0)
        terms = shares @ undoing_kw, shares, levels.of(sign), plan
        held = promise_in_ticks(longest, moved_kw, *terms, np.minimum(sharp_kw, moved_kw))
        held = restrict(held, limit.allowed & is_free)
        if not pump.modulates:  # What is moved comes in whole runs, or in whole rests.
            least_s = (pump.pause if sign > 0 else pump.run).shortest_s
            held = without_slivers(held, pump.least_kw, max(least_s, STEP_S))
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


def weather_error(forecast_c: Floats, heating_k: float) -> Floats:
    """Return the standard deviation of its power, as a share, for want of a weather forecast.

    Its scenarios are past days moved to the expected weather, so they lack this error.
    """
    unknown_h = np.isnan(forecast_c).cumsum() * STEP_H
    error_k = WEATHER_SPREAD_K * np.sqrt(1 - np.exp(-unknown_h / WEATHER_LASTS_H))
    return np.asarray(error_k / max(heating_k, 2 * WEATHER_SPREAD_K))


def undone_kw(opposite_kw: Floats, *, modulates: bool) -> Floats:
    """Return by how much its controller works against a hold that has ended.

    Only a thermostat is sure to. A pump that modulates may follow nothing but its heating curve.
    """
    return opposite_kw * (not modulates)


def _steady_kw(power_kw: Floats, is_fed: Flags, shares: Floats) -> Floats:
    """Return each scenario's power without its cycles.

    The rooms swing with those, so a hold that begins with a long run also begins with cool rooms.
    """
    while_fed_kw = (shares @ power_kw) / np.maximum(shares @ is_fed, 1e-9) * is_fed
    levels = power_kw.sum(axis=1) / np.maximum(while_fed_kw.sum(axis=1), 1e-9)
    return np.asarray(while_fed_kw * levels[:, None])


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
