"""A tank's physics and limits in a simulation. Its state is the temperature of each layer."""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.interface import OFF, Limits, Moment, Physics
from forecasting.assets.tank import physics
from forecasting.assets.tank.estimator import Estimator
from forecasting.assets.tank.physics import HEIGHTS, LAYERS, Tank
from forecasting.core.arrays import Floats, Ints
from forecasting.core.model import PATHS
from forecasting.core.random import uniform
from forecasting.core.time import HOUR_S, STEP_S, TICK_H, TICKS_PER_STEP

LOSS_UNCERTAINTY = 0.15  # as a share of the learnt standing loss
FRESH_S = 120  # An estimate up to this old needs no correction by the latest probes.
STALE_S = 1800  # An older one says less than the probes alone.
PROBE_ERROR_K, USUAL_DRAW = 0.5, 0.05  # The draw is a share of the tank.


@dataclass(frozen=True)
class Snapshot:
    """A tank's possible present states, and what has been learnt of its physics."""

    tank: Tank  # with the learnt setpoint, cold water, full power and COP
    layers: Floats  # layers x equally likely states
    heater_layer: int
    mixing: float
    conduction: float
    loss_kw_per_k: float
    pipes_kw: Floats  # per step: lost by a circulation pump

    def lacking_kwh(self, layers: Floats, celsius: float) -> Floats:
        """Return the heat that would bring all the water above the heater to this temperature."""
        lacking_k = np.maximum(celsius - layers[self.heater_layer :], 0).sum(axis=0)
        return np.asarray(lacking_k * (self.tank.kwh_per_k / LAYERS))


def snapshot(
    estimator: Estimator, now_s: float, probes: Floats, hours: Ints, count: int
) -> Snapshot:
    """Return `count` states that fit the latest `probes`. `hours` is each step's local hour."""
    plate, particles, heater = estimator.tank, estimator.particles, estimator.heater
    traits = {name: trait.mean for name, trait in particles.traits.items()}
    layers = particles.layers[:, particles.sample(count)]
    if now_s - estimator.end_s > STALE_S:
        layers = physics.plausible_layers(plate, probes, uniform(0, 1, count)[0])
    elif now_s - estimator.end_s > FRESH_S:
        sense, spread = physics.probe_weights(plate)
        layers = np.sort(layers + spread @ (probes[:, None] - sense @ layers), axis=0)
    return Snapshot(
        tank=replace(
            plate,
            setpoint_c=heater.setpoint_c,
            cold_c=min(traits["cold_c"], plate.comfort_c - 5),
            heater_kw=heater.full_kw,
            cop=estimator.efficiency.cop(plate.setpoint_c - 12),
        ),
        layers=layers,
        heater_layer=_heater_layer(estimator),
        mixing=traits["mixing"],
        conduction=traits["conduction"],
        loss_kw_per_k=estimator.loss.kw_per_k,
        pipes_kw=estimator.pipes_kw[hours],
    )


def paused_snapshot(estimator: Estimator, now_s: float, probes: Floats, hours: Ints) -> Snapshot:
    """Return the states of a tank that is not heated, with what was drawn since its estimate.

    A cold front that passes a probe is a small draw, where `snapshot` would cool half the tank.
    """
    fall = estimator.particles.last - probes
    if now_s - estimator.end_s > STALE_S or not np.isfinite(fall).all():
        return snapshot(estimator, now_s, probes, hours, PATHS)
    state = snapshot(estimator, estimator.end_s, probes, hours, PATHS)
    if fall.max() < PROBE_ERROR_K:
        return state
    sense, spread = physics.probe_weights(estimator.tank)
    moves = physics.displacements()[np.abs(physics.MIXINGS - state.mixing).argmin()]
    warm = state.layers - state.tank.cold_c
    misses = (sense - sense @ moves) @ warm - fall[:, None]  # volumes x probes x states
    costs = (misses**2).sum(axis=1) / PROBE_ERROR_K**2 + physics.VOLUMES[:, None] / USUAL_DRAW
    best, states = costs.argmin(axis=0), np.arange(warm.shape[1])
    warm = np.einsum("sij,js->is", moves[best], warm) + spread @ misses[best, :, states].T
    return replace(state, layers=np.sort(warm, axis=0) + state.tank.cold_c)


def heat_above_heater(estimator: Estimator) -> tuple[float | None, float | None]:
    """Return what `TankPhysics.measure` would of the last quarter hour's end, or None in a gap."""
    if estimator.end_s != estimator.closed_s:
        return None, None
    particles = estimator.particles
    tank = replace(estimator.tank, cold_c=particles.traits["cold_c"].mean)
    mean_c, usable_kwh = measure(tank, particles.layers[_heater_layer(estimator) :])
    return float(mean_c @ particles.weights), float(usable_kwh @ particles.weights)


def _heater_layer(estimator: Estimator) -> int:
    """Return the lowest layer that is heated. A condenser around the wall reaches further down."""
    traits = estimator.particles.traits
    wrapped = traits["wrapped"].mean if estimator.tank.cop > 1 else 0.0
    return round(traits["heater_layer"].mean * (1 - wrapped))


def measure(tank: Tank, above: Floats) -> tuple[Floats, Floats]:
    """Return the mean temperature of these layers, and the kWh in those that are hot enough."""
    usable_k = (above - tank.cold_c).sum(axis=0, where=above >= tank.comfort_c)
    return above.mean(axis=0), usable_k * (tank.kwh_per_k / LAYERS)


def tank_facts(estimator: Estimator, sensor_layer: int, band_k: float) -> dict[str, float]:
    """Return what has been learnt of a tank, as `status` shows it."""
    plate, traits = estimator.tank, estimator.particles.traits
    facts = {
        "standing_loss_w": 1000 * estimator.loss.kw_per_k * (plate.setpoint_c - plate.room_c),
        "cold_water_c": traits["cold_c"].mean,
        "setpoint_c": estimator.heater.setpoint_c,
        "band_k": band_k,
        "thermostat_height_pct": 100 * float(HEIGHTS[sensor_layer]),
        "heater_height_pct": 100 * traits["heater_layer"].mean / LAYERS,
    }
    if estimator.efficiency.is_heat_pump:
        facts |= {f"cop_at_{celsius}": estimator.efficiency.cop(celsius) for celsius in (25, 50)}
    return {name: round(value, 1) for name, value in facts.items()}


class TankPhysics(Physics):
    """Counts power as kWh of heat in a tick. `draw_kw` is scenarios x steps."""

    ticks_per_step = TICKS_PER_STEP

    def __init__(self, snapshot: Snapshot, draw_kw: Floats) -> None:
        self._snapshot, self._tank, self._draw_kw = snapshot, snapshot.tank, draw_kw
        self.units_per_kw = snapshot.tank.cop * TICK_H
        errors = 2 * uniform(1, 2, len(draw_kw))[0] - 1
        self._loss_kw_per_k = snapshot.loss_kw_per_k * (1 + LOSS_UNCERTAINTY * errors)

    def drift(self, state: Floats, now: Moment) -> Floats:
        """Apply a whole step's losses in its first tick, and its draw in its second."""
        tank, snapshot, ticks = self._tank, self._snapshot, TICKS_PER_STEP
        if now.tick % ticks == 0:
            loss, conduction = ticks * self._loss_kw_per_k, ticks * snapshot.conduction
            state = physics.cool(tank, state, loss, conduction)
            state -= snapshot.pipes_kw[now.step] * STEP_S / HOUR_S / tank.kwh_per_k
        elif now.tick % ticks == 1:
            state = physics.draw(tank, state, self._draw_kw[:, now.step] * STEP_S / HOUR_S)
        return state

    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        heater_layer = self._snapshot.heater_layer
        return state if power is OFF else physics.heat(self._tank, state, power, heater_layer)

    def measure(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the mean temperature above the heater, and the kWh there that are hot enough."""
        return measure(self._tank, state[self._snapshot.heater_layer :])


@dataclass
class TankLimits(Limits):
    snapshot: Snapshot
    boost_supply: Floats  # scenarios x steps: the share of full power that a boost can get

    def highest(self, state: Floats, now: Moment) -> Floats:
        return self.snapshot.tank.tick_kwh * self.boost_supply[:, now.step]

    def clip(self, state: Floats, now: Moment, power: Floats) -> Floats:
        """Stop a boost at `max_c`. The tank's own controller may have been seen to go higher."""
        if not now.increased:
            return power
        return np.minimum(power, self.snapshot.lacking_kwh(state, self.snapshot.tank.max_c))
