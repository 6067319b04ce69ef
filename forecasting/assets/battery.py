"""A battery's physics and limits, and their estimate from readings. Its state is its kWh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecasting.assets.interface import Limits, Moment, Physics
from forecasting.core.arrays import Floats, State
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.time import STEP_H

STIFFNESS, HALF_LIFE_H = 0.02, 60 * 24
RECALIBRATION = 0.1  # a larger jump in the charge is the battery correcting its own estimate
IDLE_KW = 0.05
# A battery that stops discharging below this share, and rests this long, is at its own reserve.
HIGHEST_FLOOR, EMPTY_AFTER_H = 0.35, 2.0


@dataclass(frozen=True)
class Battery(Physics):
    capacity_kwh: float
    max_kw: float
    reserve_kwh: float
    efficiency: float  # of a round trip
    standby_kw: float = 0.0

    @cached_property
    def one_way(self) -> float:
        return float(np.sqrt(self.efficiency))

    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        stored = np.minimum(power * self.one_way, power / self.one_way)
        return np.maximum(state + (stored - self.standby_kw) * STEP_H, 0)

    def measure(self, state: Floats) -> tuple[Floats]:
        return (state,)


class BatteryLimits(Limits):
    def __init__(self, battery: Battery) -> None:
        self._battery, self.lowest = battery, -battery.max_kw

    def highest(self, state: Floats, now: Moment) -> float:
        return self._battery.max_kw

    def clip(self, state: Floats, now: Moment, power: Floats) -> Floats:
        battery = self._battery
        room = (battery.capacity_kwh - state) / battery.one_way / STEP_H
        stock = np.maximum(state - battery.reserve_kwh, 0) * battery.one_way / STEP_H
        return power.clip(-stock, room)


class BatteryEstimator:
    """Learns what the rating plate leaves out: wear, losses, and where it stops discharging."""

    def __init__(self, rated: Battery) -> None:
        self._rated = rated
        # The weights are the efficiency of charging, the cost of discharging, and a day's loss.
        prior = np.array([rated.one_way, 1 / rated.one_way, 0.0])
        self._fit = RecursiveLeastSquares(prior, STIFFNESS)
        self._soc: float | None = None
        self._rested_h: float | None = None  # since it last discharged
        self.floor = 0.0

    def learn(self, power_kw: float | None, soc: float | None, *, disturbed: bool = False) -> None:
        """Learn from a step's mean power and the state of charge at its end. None marks a gap."""
        before, self._soc = self._soc, soc
        if power_kw is None or soc is None or before is None:
            self._rested_h = None
            return
        moved = power_kw * STEP_H / self._rated.capacity_kwh
        if abs(soc - before - moved) < RECALIBRATION and max(soc, before) < 1:
            row = np.array([[max(moved, 0), min(moved, 0), -STEP_H / 24]])
            self._fit.update(row, np.array([soc - before]), 0.5 ** (STEP_H / HALF_LIFE_H))
        if disturbed:  # Where an activation stops says nothing of the battery's own reserve.
            self._rested_h = None
        elif power_kw < -IDLE_KW:
            self._rested_h, self.floor = 0.0, min(self.floor, soc)
        elif power_kw > IDLE_KW or soc > HIGHEST_FLOOR:
            self._rested_h = None
        elif self._rested_h is not None:
            self._rested_h += STEP_H
            if self._rested_h >= EMPTY_AFTER_H:
                self._rested_h, self.floor = None, soc

    def battery(self) -> Battery:
        """Return the battery as it behaves, but never better than it is rated."""
        rated = self._rated
        gained, spent, daily = np.clip(self._fit.weights(), (0.5, 0.5, 0), (3, 3, 0.5)).tolist()
        capacity_kwh = rated.capacity_kwh * min((gained * spent) ** -0.5, 1.0)
        floor = max(rated.reserve_kwh / rated.capacity_kwh, self.floor)
        efficiency = float(np.clip(gained / spent, 0.5, rated.efficiency))
        standby_kw = daily * capacity_kwh / 24
        return Battery(capacity_kwh, rated.max_kw, floor * capacity_kwh, efficiency, standby_kw)

    def state(self) -> State:
        return {"fit": self._fit.state(), "seen": [self._soc, self._rested_h, self.floor]}

    def restore(self, state: State) -> None:
        self._fit.restore(state["fit"])
        self._soc, self._rested_h, self.floor = state["seen"]
