"""A boiler's offers, from scenarios of its draw run through its controller."""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.interface import Controller
from forecasting.assets.tank.dynamics import Snapshot, TankLimits, TankPhysics
from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.core.arrays import Floats, Ints
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_H, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import LONGEST_HOLD_S, Offer, Shift, Storage, integrate
from forecasting.flexibility.plan import NO_PLAN, Plan
from forecasting.flexibility.scenarios import Level, Levels, promise
from forecasting.flexibility.simulation import simulate

AFTERMATH_S = 4 * HOUR_S
# How far past the last offer the draw forecast has to reach.
OVERHANG_STEPS = (LONGEST_HOLD_S + AFTERMATH_S) // STEP_S
# With fewer past days than this, made-up days of heavy use fill the number.
FEWEST_DAYS = 20
NOTICEABLE_KWH = 0.02  # in a step
# The share of the hot water that the rising cold front spoils, per root of the way that it rises.
FRONT_LOSS = 0.063
# This share of the room below `max_c` is not offered, since the content is only estimated.
ROOM_MARGIN = 0.05
# Scenarios share one model of the tank, so they agree more than the truth allows.
# A saving is not firm in its last fiftieth of a tankful, which one early or late start moves.
FIRM_SHARE, FIRM_SAVING_MARGIN = 0.98, 0.02
NEIGHBOURS = 2
LEAD_STEPS = 4  # The forecast takes over this early, or the rise to the first peak would stay flat.


@dataclass(frozen=True)
class _Scenarios:
    """The water above the heater if no further offer is taken, as scenarios x steps."""

    draw_kw: Floats
    mean_c: Floats  # at each step's start
    usable_kwh: Floats  # at each step's start, in the layers that are warm enough to use


def boiler_offer(
    state: Snapshot,
    controller: Controller,
    supply: Floats,
    draw: Forecast,
    levels: Levels,
    rival: Forecast | None,
    plan: Plan = NO_PLAN,
    usual_kw: Floats | None = None,
) -> Offer:
    """Return the offer for all but the last OVERHANG_STEPS of the draw forecast.

    `supply` is the share of full power that the heater can get in each step. `rival` is the power
    that a shared compressor needs for the rooms. `usual_kw` is the forecast of the heater's own
    power, which knows neither the state nor the plan.
    """
    tank, steps = state.tank, len(draw.mean) - OVERHANG_STEPS
    draw_kw, weights = _draw_scenarios(tank, draw)
    parts = TankPhysics(state, draw_kw), controller, TankLimits(state)
    power_kw, measures = simulate(*parts, state.layers, draw_kw.shape[1], plan)
    scenarios = _Scenarios(draw_kw, *measures)
    starts = np.arange(steps) * TICKS_PER_STEP
    baseline_kw = weights @ power_kw
    supply_kw = tank.heater_kw * np.repeat(supply, TICKS_PER_STEP)
    supply_kw *= 1 - plan.shares(len(supply_kw), TICK_S)[0]
    spare_kw = tank.heater_kw - power_kw
    if rival is not None:
        spare_kw = np.maximum(
            spare_kw - np.repeat(rival.centred_paths(), TICKS_PER_STEP, axis=1), 0
        )

    def shift(
        level: Level, longest: Floats, moved_kw: Floats, rebound_kw: Floats, margin_kwh: float
    ) -> Shift:
        found = promise(
            longest, moved_kw, rebound_kw, starts, weights, level, TICK_S, plan, NEIGHBOURS
        )
        firm_kw = found.firm_kw * FIRM_SHARE - margin_kwh * HOUR_S / np.maximum(found.hold_s, 1)
        return replace(found, firm_kw=np.maximum(firm_kw, 0))

    content_kwh = tank.content_kwh(float(state.layers.mean()))
    by_step_kw = power_kw.reshape(len(weights), -1, TICKS_PER_STEP).mean(axis=2)
    mean_kw, more_kw = weights @ by_step_kw, np.zeros(len(draw.mean))
    if usual_kw is not None:
        share = forecast_share(power_kw, weights, len(mean_kw)) * ~plan.affected_steps(len(mean_kw))
        more_kw = share * (usual_kw * (supply > 0) - mean_kw)
    reduce = shift(
        levels.reduce,
        _longest_pauses(state, scenarios, starts, supply_kw),
        power_kw,
        supply_kw - baseline_kw,
        FIRM_SAVING_MARGIN * tank.content_kwh(tank.setpoint_c) / tank.cop,
    )
    increase = shift(
        levels.increase, _longest_boosts(state, scenarios, starts), spare_kw, baseline_kw, 0.0
    )
    usage_kw = (draw.mean + state.pipes_kw)[:steps]
    return Offer(
        baseline_kw=(mean_kw + more_kw)[:steps],
        reduce=add_power(reduce, more_kw),
        increase=add_power(increase, -more_kw),
        storage=_storage(tank, content_kwh, state.loss_kw_per_k, usage_kw, state.heater_layer),
        planned=Forecast.of_paths(by_step_kw, weights) if plan else None,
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


def _draw_scenarios(tank: Tank, draw: Forecast) -> tuple[Floats, Floats]:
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
    half_day = DAY_S // STEP_S // 2
    for number, row in enumerate(made_up):
        # A bath every twelve hours, at any time of day, from small to half the tank.
        share = 0.2 + 0.3 * (number * 0.618 % 1)
        paths[row] = 0
        bath_kw = share * tank.content_kwh(tank.setpoint_c) * HOUR_S / STEP_S
        paths[row, number * half_day // len(made_up) :: half_day] = bath_kw
    return paths, weights / weights.sum()


def _heat_out(state: Snapshot, draw_kw: Floats, mean_c: float) -> Floats:
    """Return the heat drawn and lost by the start of each tick, and by the end of the last."""
    loss_kw = state.loss_kw_per_k * (mean_c - state.tank.room_c) + state.pipes_kw
    return _cumulative_kwh(np.repeat(draw_kw + loss_kw, TICKS_PER_STEP))


def _cumulative_kwh(power_kw: Floats) -> Floats:
    return np.concatenate([[0], power_kw.cumsum() * TICK_H])


def _longest_pauses(
    state: Snapshot, scenarios: _Scenarios, starts: Ints, supply_kw: Floats
) -> Floats:
    """Return for how many ticks the heater can pause, as scenarios x starts.

    Once the hot water at the top is gone, a tap runs warm only if the heater has by then lifted all
    the water above it to comfort. That sets the latest moment at which it must be back on.
    """
    tank, steps = state.tank, len(starts)
    kwh_per_k = tank.kwh_per_k * (1 - state.heater_layer / LAYERS)
    full_kwh = tank.content_kwh(tank.setpoint_c)
    heated = _cumulative_kwh(supply_kw * tank.cop)
    longest = np.empty((len(scenarios.draw_kw), steps))
    for number, draw_kw in enumerate(scenarios.draw_kw):
        gone = _heat_out(state, draw_kw, (tank.setpoint_c + tank.comfort_c) / 2)
        usable = scenarios.usable_kwh[number, :steps]
        usable = usable - FRONT_LOSS * np.sqrt((1 + 2 * state.mixing) * usable * full_kwh)
        empty = np.maximum(np.searchsorted(gone, gone[starts] + usable) - 1, starts)
        tapped = np.repeat(draw_kw * STEP_S / HOUR_S > NOTICEABLE_KWH, TICKS_PER_STEP)
        # Where even the undisturbed tank ends a bath below comfort, a pause is not to blame
        # for all of that.
        anyway = np.maximum(tank.comfort_c - np.roll(scenarios.mean_c[number], -1), 0) * kwh_per_k
        spare = heated[:-1] - gone[1:] + np.repeat(anyway, TICKS_PER_STEP) / 2
        slack = np.append(np.where(tapped, spare, np.inf), np.inf)
        least = np.minimum.accumulate(slack[::-1])[::-1][empty]
        above_comfort = (scenarios.mean_c[number, :steps] - tank.comfort_c) * kwh_per_k
        back_on = np.searchsorted(heated, least + gone[starts] + above_comfort, side="right") - 1
        longest[number] = back_on - starts
    return longest


def _longest_boosts(state: Snapshot, scenarios: _Scenarios, starts: Ints) -> Floats:
    """Return the ticks until all water above the heater is at `max_c`, as scenarios x starts."""
    tank, steps = state.tank, len(starts)
    kwh_per_k = tank.kwh_per_k * (1 - state.heater_layer / LAYERS) * (1 - ROOM_MARGIN)
    tick_kwh = tank.heater_kw * tank.cop * TICK_H
    longest = np.empty((len(scenarios.draw_kw), steps))
    for number, draw_kw in enumerate(scenarios.draw_kw):
        gone = _heat_out(state, draw_kw, tank.setpoint_c)
        gained = tick_kwh * np.arange(len(gone)) - gone
        room = np.maximum(tank.max_c - scenarios.mean_c[number, :steps], 0) * kwh_per_k
        full = np.searchsorted(np.maximum.accumulate(gained), gained[starts] + room) - 1
        longest[number] = np.maximum(full - starts, room // tick_kwh)
    return longest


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


def add_power(shift: Shift, more_kw: Floats) -> Shift:
    """Return the shift with this much more expected power in each step, but no more firm power."""
    starts = STEP_S * np.arange(len(shift.hold_s))
    gained = integrate(more_kw, STEP_S, starts, starts + shift.hold_s)
    power_kw = np.maximum(shift.power_kw + gained / np.maximum(shift.hold_s, 1), 0)
    return replace(
        shift,
        power_kw=power_kw,
        firm_kw=np.minimum(shift.firm_kw, power_kw),
        rebound_kwh=power_kw * shift.hold_s / HOUR_S,
    )
