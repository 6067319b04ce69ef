"""A boiler's offers, from scenarios of its draw run through its controller."""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.interface import Controller
from forecasting.assets.tank.dynamics import Snapshot, TankLimits, TankPhysics
from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.core.arrays import Floats
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Shift, Storage, integrate
from forecasting.flexibility.plan import NO_PLAN, Plan
from forecasting.flexibility.scenarios import Level, Levels, promise, stratified_uniform
from forecasting.flexibility.simulation import simulate
from forecasting.flexibility.tank_holds import Course, longest_boosts, longest_pauses

# With fewer past days than this, made-up days of heavy use fill the number.
FEWEST_DAYS = 20
LEAD_STEPS = 4  # The forecast takes over this early, or the rise to the first peak would stay flat.


@dataclass(frozen=True)
class Heater:
    """How the heater is run. A supply is the share of full power that it can get."""

    controller: Controller
    supply: Floats  # scenarios x steps
    hotter_supply: Floats  # to heat beyond the usual setpoint
    boost_supply: Floats  # during an activation to increase


def boiler_offer(
    state: Snapshot,
    heater: Heater,
    draw: Forecast,
    levels: Levels,
    rival: Forecast | None,
    plan: Plan = NO_PLAN,
    usual: tuple[Floats, float] | None = None,
) -> Offer:
    """Return the offer for all but the last OVERHANG_STEPS of the draw forecast.

    `rival` is the power that a shared compressor needs for the rooms. `usual` is a forecast of the
    heater's own power, which knows neither the state nor the plan, and the trust in it up to 1.
    """
    tank, reach = state.tank, len(draw.mean)
    steps = reach - OVERHANG_STEPS
    draw_kw, weights = draw_scenarios(tank, draw)
    parts = TankPhysics(state, draw_kw), heater.controller, TankLimits(state, heater.boost_supply)
    power_kw, measures = simulate(*parts, state.layers, reach, plan)
    by_step_kw = power_kw.reshape(len(weights), -1, TICKS_PER_STEP).mean(axis=2)
    free = 1 - plan.shares(reach)[0]
    supply = heater.supply * free
    course = Course(draw_kw, by_step_kw, supply, heater.hotter_supply * free, *measures)
    baseline_kw = weights @ power_kw

    def shift(
        level: Level, longest: Floats, moved_kw: Floats, rebound_kw: Floats, weights: Floats
    ) -> Shift:
        longest, starts = longest * TICKS_PER_STEP, np.arange(steps) * TICKS_PER_STEP
        return promise(longest, moved_kw, rebound_kw, starts, weights, level, TICK_S, plan)

    # The last day is repeated, as a pause may be felt a day after its end.
    pauses = longest_pauses(state, course, steps, repeated_steps=STEPS_PER_DAY)
    boosts = longest_boosts(
        state, course, heater.boost_supply, steps, stratified_uniform(len(weights))[:, None]
    )
    del parts, course, measures  # What follows is the peak of the agent's memory.
    supply_kw = tank.heater_kw * np.repeat(weights @ supply, TICKS_PER_STEP)
    reduce = shift(levels.reduce, pauses, power_kw, supply_kw - baseline_kw, weights)

    free_kw = tank.heater_kw * heater.boost_supply - (rival.centred_paths() if rival else 0)
    spare_kw = np.repeat(free_kw, TICKS_PER_STEP, axis=1)
    np.maximum(np.subtract(spare_kw, power_kw, out=spare_kw), 0, out=spare_kw)
    del pauses, free_kw
    # Made-up days guard a pause against cold water. A boost can harm nobody, so it rests on the
    # home's own days alone once those are the majority.
    own = weights * (draw.path_weights > 0)
    own = own / own.sum() if own.sum() > 0.5 else weights
    increase = shift(levels.increase, boosts, spare_kw, baseline_kw, own)
    del spare_kw

    planned, more_kw = Forecast.of_paths(by_step_kw, weights), np.zeros(reach)
    if usual is not None:
        usual_kw, trust = usual
        share = trust * forecast_share(power_kw, weights, reach) * ~plan.affected_steps(reach)
        share *= ~heater.hotter_supply.all(axis=0)  # The forecast knows no weekly run.
        share[0] = 0  # The present step has begun at the power that was just read.
        more_kw = share * (usual_kw - planned.mean)
    content_kwh = tank.content_kwh(float(state.layers.mean()))
    usage_kw = (draw.mean + state.pipes_kw)[:steps]
    return Offer(
        baseline_kw=(planned.mean + more_kw)[:steps],
        reduce=reduce.map(lambda each: add_power(each, more_kw, tank.heater_kw)),
        increase=increase.map(lambda each: add_power(each, -more_kw, tank.heater_kw)),
        storage=_storage(tank, content_kwh, state.loss_kw_per_k, usage_kw, state.heater_layer),
        planned=replace(planned, mean=planned.mean + more_kw),
    )


def empty_offer(tank: Tank, draw: Forecast, baseline_kw: Floats) -> Offer:
    """Return an offer that promises nothing, for a tank whose state is unknown."""
    usage_kw = draw.mean[: len(baseline_kw)]
    return Offer.empty(baseline_kw, _storage(tank, None, tank.loss_kw_per_k, usage_kw, 0))


def _storage(
    tank: Tank, content_kwh: float | None, loss_kw_per_k: float, usage_kw: Floats, heater_layer: int
) -> Storage:
    heated = 1 - heater_layer / LAYERS
    capacity_kwh = heated * tank.content_kwh(tank.max_c)
    return Storage(
        capacity_kwh=capacity_kwh,
        content_kwh=None if content_kwh is None else min(max(content_kwh, 0.0), capacity_kwh),
        min_kwh=heated * tank.content_kwh(tank.comfort_c),
        loss_kw=loss_kw_per_k * (tank.setpoint_c - tank.room_c),
        max_power_kw=round(tank.heater_kw, 3),
        efficiency=tank.cop,
        usage_kw=usage_kw,
    )


def draw_scenarios(tank: Tank, draw: Forecast) -> tuple[Floats, Floats]:
    """Return the scenarios of the draw in kW, and their weights."""
    paths, weights = draw.paths.copy(), draw.path_weights.copy()
    if weights.any():
        # A household that has grown busier than its past days counts in full; a quieter one
        # may be back to them tomorrow.
        usual = float(draw.shares @ paths.sum(axis=1))
        paths *= np.clip(draw.mean.sum() / (usual + 1e-9), 1, 1.4)
    unused = np.flatnonzero(weights == 0)
    made_up = unused[: max(FEWEST_DAYS - (len(weights) - len(unused)), 0)]
    weights[made_up] = weights[weights > 0].mean() if weights.any() else 1.0
    paths[made_up] = made_up_days(tank, len(made_up), paths.shape[1])
    return paths, weights / weights.sum()


def made_up_days(tank: Tank, count: int, steps: int) -> Floats:
    """Return draws in kW: a bath each twelve hours, at any time, from small to half the tank."""
    draw_kw, half_day = np.zeros((count, steps)), DAY_S // STEP_S // 2
    for number, row in enumerate(draw_kw):
        share = 0.2 + 0.3 * (number * 0.618 % 1)
        bath_kw = share * tank.content_kwh(tank.setpoint_c) * HOUR_S / STEP_S
        row[number * half_day // count :: half_day] = bath_kw
    return draw_kw


def forecast_share(power_kw: Floats, weights: Floats, steps: int) -> Floats:
    """Return, by step, how far the baseline follows the heater's forecast, not the simulation.

    The present state stops mattering once a scenario's thermostat has started anew. The forecast
    then has truer peaks, since scenarios are drawn broadly for the sake of their tails. One home
    hides that error in its noise, but a pool adds it up.
    """
    is_on = power_kw > 0
    starts = np.pad(is_on[:, 1:] & ~is_on[:, :-1], ((0, 0), (1, 0)))
    by_step = starts.reshape(len(weights), steps, -1).any(axis=2)
    forgotten = weights @ np.logical_or.accumulate(by_step, axis=1)
    return np.asarray(np.pad(forgotten, (0, LEAD_STEPS), "edge")[LEAD_STEPS:])


def add_power(shift: Shift, more_kw: Floats, most_kw: float) -> Shift:
    """Return the shift with this much more expected power in each step, but no more firm power."""
    starts = STEP_S * np.arange(len(shift.hold_s))
    gained = integrate(more_kw, STEP_S, starts, starts + shift.hold_s)
    power_kw = np.clip(shift.power_kw + gained / np.maximum(shift.hold_s, 1), 0, most_kw)
    return replace(
        shift,
        power_kw=power_kw,
        firm_kw=np.minimum(shift.firm_kw, power_kw),
        rebound_kwh=power_kw * shift.hold_s / HOUR_S,
    )
