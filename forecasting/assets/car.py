"""A car at its wallbox: a load that comes and goes, and the record of what it has charged."""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.core.arrays import Flags, Floats, State
from forecasting.core.time import STEP_H

KEPT_STAYS, RECENT_STAYS = 60, 5
CHARGING_KW = 0.5  # the least that a car charges with is 1.4 kW
SMALLEST_STAY_KWH = 0.5


@dataclass
class CarPhysics(LoadPhysics):
    plugged: Flags  # scenarios x steps
    needed_kwh: Floats  # what it would charge from each step until it leaves

    def drift(self, state: Floats, now: Moment) -> Floats:
        """Forget what a car owed when it left. It cannot be ahead by more than it still needs."""
        return np.maximum(state * self.plugged[:, now.step], -self.needed_kwh[:, now.step])


@dataclass
class CarLimits(LoadLimits):
    needed_kwh: Floats

    def highest(self, state: Floats, now: Moment) -> Floats:
        lacking_kwh = self.needed_kwh[:, now.step] + state
        return np.minimum(self.full_kw[:, now.step], lacking_kwh / STEP_H)


class StayHistory:
    def __init__(self) -> None:
        self.past_kwh: list[float] = []
        self.charged_kwh = 0.0  # since it was plugged in
        self._peaks_kw: list[float] = []
        self._peak_kw = 0.0

    def learn(self, power_kw: float, plugged: bool) -> None:
        """Learn from a step's mean power, and whether the car was plugged in at its end."""
        self.charged_kwh += max(power_kw, 0) * STEP_H
        self._peak_kw = max(self._peak_kw, power_kw)
        if plugged:
            return
        if self.charged_kwh >= SMALLEST_STAY_KWH:
            self.past_kwh = [*self.past_kwh, round(self.charged_kwh, 2)][-KEPT_STAYS:]
        # A shorter charge may not have filled any one step.
        if self._peak_kw > CHARGING_KW and self.charged_kwh >= 2 * self._peak_kw * STEP_H:
            self._peaks_kw = [*self._peaks_kw, round(self._peak_kw, 2)][-RECENT_STAYS:]
        self.reset_stay()

    def reset_stay(self) -> None:
        self.charged_kwh = self._peak_kw = 0.0

    @property
    def rate_kw(self) -> float:
        """Return the power that the car usually reaches, or 0. Its wallbox may give more."""
        peaks = sorted(self._peaks_kw)
        return peaks[(len(peaks) - 1) // 2] if peaks else self._peak_kw

    def state(self) -> State:
        return {"stays": [self.past_kwh, self.charged_kwh, self._peaks_kw, self._peak_kw]}

    def restore(self, state: State) -> None:
        self.past_kwh, self.charged_kwh, self._peaks_kw, self._peak_kw = state["stays"]
