"""A boiler's offers, from many futures of its draw run through its thermostat."""

from dataclasses import dataclass

import numpy as np

from forecasting.arrays import DAY_S, HOUR_S, Floats, Ints
from forecasting.flexibility.futures import promise
from forecasting.flexibility.offer import LONGEST_HOLD_S, Offer, Shift, Storage
from forecasting.models.base import Forecast
from forecasting.tank import physics
from forecasting.tank.physics import LAYERS, Tank

STEP_S, TICK_S = 900, 300
TICKS_PER_STEP, TICK_HOURS = STEP_S // TICK_S, TICK_S / HOUR_S
AFTERMATH_S = 4 * HOUR_S
# How far past the last offer the draw forecast has to reach.
OVERHANG_STEPS = (LONGEST_HOLD_S + AFTERMATH_S) // STEP_S
# With fewer past days than this, made-up demanding ones fill the number.
FEWEST_FUTURES = 20
# Of the content at the setpoint: what mixing at the edge of the hot water spoils.
MIXING_RESERVE = 0.1


@dataclass(frozen=True)
class _Futures:
    """The undisturbed tank: futures x ticks, states at each tick's start."""

    weights: Floats
    draw_kwh: Floats
    power_kw: Floats
    content_kwh: Floats
    usable_kwh: Floats  # in layers that are warm enough to use


def boiler_offer(
    tank: Tank, layers: Floats, heating: bool, draw: Forecast, confidence: float
) -> Offer:
    """Offers for all but the last OVERHANG_STEPS of the draw forecast."""
    steps = len(draw.mean) - OVERHANG_STEPS
    futures = _simulate(tank, layers, heating, *_draws(tank, draw))
    starts = np.arange(steps) * TICKS_PER_STEP
    likely = futures.weights @ futures.power_kw
    shifts = [
        promise(
            longest(tank, futures, starts),
            moved_kw,
            tank.heater_kw - futures.weights @ moved_kw,
            starts,
            futures.weights,
            confidence,
            TICK_S,
        )
        for longest, moved_kw in (
            (_longest_pause, futures.power_kw),
            (_longest_boost, tank.heater_kw - futures.power_kw),
        )
    ]
    return Offer(
        baseline_kw=likely.reshape(-1, TICKS_PER_STEP).mean(axis=1)[:steps],
        reduce=shifts[0],
        increase=shifts[1],
        storage=_storage(tank, tank.content_kwh(float(layers.mean())), draw.mean[:steps]),
    )


def blind_offer(tank: Tank, draw: Forecast, baseline_kw: Floats) -> Offer:
    """Nothing is promised of a tank whose state is unknown."""
    steps = len(baseline_kw)
    nothing = Shift.none(steps)
    return Offer(baseline_kw, nothing, nothing, _storage(tank, None, draw.mean[:steps]))


def _storage(tank: Tank, content_kwh: float | None, usage_kw: Floats) -> Storage:
    return Storage(
        capacity_kwh=tank.content_kwh(tank.max_c),
        content_kwh=content_kwh,
        min_kwh=tank.content_kwh(tank.comfort_c),
        loss_kw=tank.loss_kw(tank.content_kwh(tank.setpoint_c)),
        max_power_kw=tank.heater_kw,
        efficiency=tank.cop,
        usage_kw=usage_kw,
    )


def _draws(tank: Tank, draw: Forecast) -> tuple[Floats, Floats]:
    real = draw.path_weights > 0
    missing = max(FEWEST_FUTURES - real.sum(), 0)
    made_up = np.zeros((missing, len(draw.mean)))
    half_day = DAY_S // STEP_S // 2
    for number, path in enumerate(made_up):
        # A bath every twelve hours, at any time of day, from small to half the tank.
        share = 0.2 + 0.3 * (number * 0.618 % 1)
        bath_kw = share * tank.content_kwh(tank.setpoint_c) * HOUR_S / STEP_S
        path[number * half_day // missing :: half_day] = bath_kw
    typical = draw.path_weights[real].mean() if real.any() else 1.0
    weights = np.concatenate([draw.path_weights[real], np.full(missing, typical)])
    return np.vstack([draw.paths[real], made_up]), weights / weights.sum()


def _simulate(
    tank: Tank, start: Floats, heating: bool, draw_kw: Floats, weights: Floats
) -> _Futures:
    draw_kwh = np.repeat(draw_kw, TICKS_PER_STEP, axis=1) * TICK_HOURS
    count, ticks = draw_kwh.shape
    layers, on = np.tile(start[:, None], count), np.full(count, heating)
    content, usable, duty = np.empty((3, ticks, count))
    thermostat = int(tank.thermostat_height * LAYERS)
    full_kwh = tank.heat_kw * TICK_HOURS
    for tick in range(ticks):
        above_cold = (layers - tank.cold_c) * (tank.kwh_per_k / LAYERS)
        content[tick] = above_cold.sum(axis=0)
        usable[tick] = above_cold.sum(axis=0, where=layers >= tank.comfort_c)
        layers = physics.cool(tank, physics.draw(tank, layers, draw_kwh[:, tick]), TICK_HOURS)
        on |= layers[thermostat] < tank.setpoint_c - tank.band_k
        needed_kwh = np.maximum(tank.setpoint_c - layers, 0).mean(axis=0) * tank.kwh_per_k
        duty[tick] = on * np.minimum(needed_kwh / full_kwh, 1.0)
        on &= needed_kwh > full_kwh
        layers = physics.heat(tank, layers, duty[tick] * full_kwh)
    return _Futures(
        weights=weights,
        draw_kwh=draw_kwh,
        power_kw=duty.T * tank.heater_kw,
        content_kwh=content.T,
        usable_kwh=usable.T,
    )


def _spent(draw_kwh: Floats, starts: Ints, loss_kw: float) -> tuple[Floats, Floats]:
    """Starts x ticks since: heat drawn in the tick, and heat gone by its end."""
    ahead = draw_kwh[starts[:, None] + np.arange(OVERHANG_STEPS * TICKS_PER_STEP)]
    return ahead, (ahead + loss_kw * TICK_HOURS).cumsum(axis=1)


def _longest_pause(tank: Tank, futures: _Futures, starts: Ints) -> Floats:
    """Futures x starts, in ticks.

    Once the hot water at the top is gone, a tap runs warm only if the heater has by then lifted
    the whole tank to comfort. That sets the latest moment at which it must be back on.
    """
    full_kwh = tank.content_kwh(tank.setpoint_c)
    longest = np.empty((len(futures.weights), len(starts)))
    for number, draw_kwh in enumerate(futures.draw_kwh):
        drawn, gone = _spent(draw_kwh, starts, tank.loss_kw(full_kwh))
        usable = futures.usable_kwh[number, starts, None] - MIXING_RESERVE * full_kwh
        lacking = (
            tank.content_kwh(tank.comfort_c) - futures.content_kwh[number, starts, None] + gone
        )
        latest = np.arange(drawn.shape[1]) - lacking / (tank.heat_kw * TICK_HOURS)
        at_risk = (gone > usable) & (drawn > 0) & (lacking > 0)
        longest[number] = np.where(at_risk, latest, np.inf).min(axis=1)
    return longest


def _longest_boost(tank: Tank, futures: _Futures, starts: Ints) -> Floats:
    """Futures x starts, in ticks: until the whole tank is at its limit."""
    top_kwh = tank.content_kwh(tank.max_c)
    longest = np.empty((len(futures.weights), len(starts)))
    for number, draw_kwh in enumerate(futures.draw_kwh):
        _, gone = _spent(draw_kwh, starts, tank.loss_kw(tank.content_kwh(tank.setpoint_c)))
        added = tank.heat_kw * TICK_HOURS * np.arange(1, gone.shape[1] + 1)
        # The heater does not reach the very bottom, and the probes miss part of the content.
        room = (top_kwh - futures.content_kwh[number, starts, None]) * (1 - 2 * MIXING_RESERVE)
        full = added - gone > room
        longest[number] = np.where(full.any(axis=1), full.argmax(axis=1), np.inf)
    return longest
