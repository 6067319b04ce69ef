"""A battery's physics and limits, and their estimate from readings. Its state is its kWh."""

import math
from dataclasses import dataclass, replace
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
    charge_kw: float
    discharge_kw: float
    reserve_kwh: float
    efficiency: float  # of a round trip
    standby_kw: float = 0.0
    ceiling: float = 1.0  # the share of its capacity at which charging stops
    # Over this share below the ceiling it charges slowly: at `slow_share` of its full power, or
    # without one, at a power that falls evenly to nothing.
    taper: float = 0.0
    slow_share: float = 0.0
    final_taper: float = 0.0  # This last share of its capacity is too brief a taper to simulate.
    inverter_kw: float = math.inf  # the most that it and the PV can give together

    @cached_property
    def one_way(self) -> float:
        return float(np.sqrt(self.efficiency))

    @property
    def max_kw(self) -> float:
        return max(self.charge_kw, self.discharge_kw)

    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        stored = np.minimum(power * self.one_way, power / self.one_way)
        return np.maximum(state + (stored - self.standby_kw) * STEP_H, 0)

    def measure(self, state: Floats) -> tuple[Floats]:
        return (state,)

    def most_in_kw(self, content_kwh: Floats) -> Floats:
        """Return the highest mean power at which it can charge for a step."""
        room_kwh = np.maximum(self.ceiling * self.capacity_kwh - content_kwh, 0) / self.one_way
        if self.slow_share:
            fast_kw = np.maximum(room_kwh - self.taper * self.capacity_kwh, 0) / STEP_H
            most_kw = self.slow_share * self.charge_kw + (1 - self.slow_share) * fast_kw
            return np.minimum(np.minimum(most_kw, room_kwh / STEP_H), self.charge_kw)
        # In an even taper, the power is in proportion to the room that is left in mid-step.
        hours = max(STEP_H, STEP_H / 2 + self.taper * self.capacity_kwh / self.charge_kw)
        return np.minimum(room_kwh / hours, self.charge_kw)

    def most_out_kw(self, pv_kw: Floats) -> Floats:
        """Return the power at which it can discharge beside this much PV."""
        return np.clip(self.inverter_kw - pv_kw, 0, self.discharge_kw)


class BatteryLimits(Limits):
    def __init__(self, battery: Battery, pv_kw: Floats | None = None) -> None:
        """`pv_kw` is scenarios x steps, and is needed only if the two share an inverter."""
        self._battery, self.lowest = battery, -battery.discharge_kw
        self._out_kw = None if pv_kw is None else battery.most_out_kw(pv_kw)

    def highest(self, state: Floats, now: Moment) -> float:
        return self._battery.charge_kw

    def clip(self, state: Floats, now: Moment, power: Floats) -> Floats:
        battery = self._battery
        out_kw = battery.discharge_kw if self._out_kw is None else self._out_kw[:, now.step]
        stock_kw = np.maximum(state - battery.reserve_kwh, 0) * (battery.one_way / STEP_H)
        power = np.maximum(power, -np.minimum(stock_kw, out_kw))
        return np.minimum(power, battery.most_in_kw(state))


class BatteryEstimator:
    """Learns what the rating plate leaves out: wear, losses, and where it stops discharging."""

    def __init__(self, rated: Battery) -> None:
        self.rated = rated
        self.forget_wear()
        self._soc: float | None = None
        self._rested_h: float | None = None  # since it last discharged
        self.floor = 0.0

    def forget_wear(self) -> None:
        # The weights are the efficiency of charging, the cost of discharging, and a day's loss.
        prior = np.array([self.rated.one_way, 1 / self.rated.one_way, 0.0])
        self._fit = RecursiveLeastSquares(prior, STIFFNESS)

    def learn(self, power_kw: float | None, soc: float | None, *, disturbed: bool = False) -> None:
        """Learn from a step's mean power and the state of charge at its end. None marks a gap."""
        before, self._soc = self._soc, soc
        if power_kw is None or soc is None or before is None:
            self._rested_h = None
            return
        moved = power_kw * STEP_H / self.rated.capacity_kwh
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
        """Return the battery with its wear and losses, but never better than it is rated."""
        rated = self.rated
        gained, spent, daily = np.clip(self._fit.weights(), (0.5, 0.5, 0), (3, 3, 0.5)).tolist()
        capacity_kwh = rated.capacity_kwh * min((gained * spent) ** -0.5, 1.0)
        efficiency = float(np.clip(gained / spent, 0.5, rated.efficiency))
        return replace(
            rated,
            capacity_kwh=capacity_kwh,
            reserve_kwh=rated.reserve_kwh / rated.capacity_kwh * capacity_kwh,
            efficiency=efficiency,
            standby_kw=daily * capacity_kwh / 24,
        )

    def state(self) -> State:
        return {"fit": self._fit.state(), "seen": [self._soc, self._rested_h, self.floor]}

    def restore(self, state: State) -> None:
        self._fit.restore(state["fit"])
        self._soc, self._rested_h, self.floor = state["seen"]
