"""A tank's physics and limits in a simulation. Its state is the temperature of each layer."""

import numpy as np

from forecasting.assets.interface import OFF, Limits, Moment, Physics
from forecasting.assets.tank import physics
from forecasting.assets.tank.snapshot import Snapshot
from forecasting.core.arrays import Floats
from forecasting.core.random import uniform
from forecasting.core.time import HOUR_S, STEP_S, TICK_H, TICKS_PER_STEP

LOSS_UNCERTAINTY = 0.15  # as a share of the learnt standing loss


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
            state = physics.cool(
                tank, state, ticks * self._loss_kw_per_k, ticks * snapshot.conduction
            )
            state -= snapshot.pipes_kw[now.step] * STEP_S / HOUR_S / tank.kwh_per_k
        elif now.tick % ticks == 1:
            state = physics.draw(tank, state, self._draw_kw[:, now.step] * STEP_S / HOUR_S)
        return state

    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        heater_layer = self._snapshot.heater_layer
        return state if power is OFF else physics.heat(self._tank, state, power, heater_layer)

    def measure(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the mean temperature above the heater, and the kWh there that are hot enough."""
        tank, above = self._tank, state[self._snapshot.heater_layer :]
        usable_k = (above - tank.cold_c).sum(axis=0, where=above >= tank.comfort_c)
        return above.mean(axis=0), usable_k * (tank.kwh_per_k / physics.LAYERS)


class TankLimits(Limits):
    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def highest(self, state: Floats, now: Moment) -> float:
        return self._snapshot.tank.tick_kwh

    def clip(self, state: Floats, now: Moment, power: Floats) -> Floats:
        """Stop a boost at `max_c`. The tank's own controller may have been seen to go higher."""
        if not now.increased:
            return power
        return np.minimum(power, self._snapshot.lacking_kwh(state, self._snapshot.tank.max_c))
