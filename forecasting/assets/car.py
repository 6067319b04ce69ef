"""A car at its wallbox: a load that comes and goes, and the record of what it has charged."""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.core.arrays import Flags, Floats, State
from forecasting.core.time import STEP_H, STEPS_PER_DAY

KEPT_STAYS, RECENT_STAYS = 60, 12
CHARGING_KW = 0.5  # the least that a car charges with is 1.4 kW
SMALLEST_STAY_KWH = 0.5
CUT_STAYS = 3
# It is out of its routine after this multiple of a wait that is long for it, and half a day.
OVERDUE_FACTOR, SHORTEST_OVERDUE_STEPS, FEWEST_WAITS = 1.5, STEPS_PER_DAY // 2, 3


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
        if self.present_rate_kw:
            self._peaks_kw = [*self._peaks_kw, round(self._peak_kw, 2)][-RECENT_STAYS:]
        self.reset_stay()

    def reset_stay(self) -> None:
        self.charged_kwh = self._peak_kw = 0.0

    @property
    def rate_kw(self) -> float:
        """Return the power that the car usually reaches, or 0. Its wallbox may give more."""
        peaks = sorted(self._peaks_kw)
        return peaks[(len(peaks) - 1) // 2] if peaks else self._peak_kw

    @property
    def rates_kw(self) -> tuple[float, float]:
        """Return the slowest and the fastest that it, or another car, has lately charged."""
        peaks = self._peaks_kw or [self._peak_kw]
        return min(peaks), max(peaks)

    @property
    def present_rate_kw(self) -> float:
        """Return the power reached in this stay, or 0 if the charge may not have filled a step."""
        is_shown = self._peak_kw > CHARGING_KW and self.charged_kwh >= 2 * self._peak_kw * STEP_H
        return self._peak_kw * is_shown

    @property
    def spread_kwh(self) -> float:
        """Return the standard deviation of its stays' energy."""
        return float(np.std(self.past_kwh or [0]))

    @property
    def sure_share(self) -> float:
        """Return the share of a stay's energy that is left one standard deviation below it."""
        return float(np.exp(-np.log(self.past_kwh or [1]).std()))

    @property
    def is_cut_short(self) -> bool:
        """Return whether its largest charges are all alike, as when a timer ends them."""
        largest_kwh = max(self.past_kwh, default=0.0)
        return sum(kwh >= 0.99 * largest_kwh for kwh in self.past_kwh) >= CUT_STAYS

    def state(self) -> State:
        return {"stays": [self.past_kwh, self.charged_kwh, self._peaks_kw, self._peak_kw]}

    def restore(self, state: State) -> None:
        self.past_kwh, self.charged_kwh, self._peaks_kw, self._peak_kw = state["stays"]


class IdleTime:
    """Counts the steps for which a car is plugged in between two charges, over all its stays."""

    def __init__(self) -> None:
        self.steps = 0
        self._waits: list[int] = []  # for each stay, the longest count that a charge ended
        self._wait: int | None = None

    def learn(self, power_kw: float, plugged: bool) -> None:
        if power_kw >= CHARGING_KW:
            self._wait, self.steps = max(self._wait or 0, self.steps), 0
        elif plugged:
            self.steps += 1
        if not plugged and self._wait is not None:
            self._waits, self._wait = [*self._waits, self._wait][-KEPT_STAYS:], None

    @property
    def longest_steps(self) -> float:
        """Return the count beyond which it is no longer expected to charge."""
        if len(self._waits) < FEWEST_WAITS:
            return np.inf
        long_wait = sorted(self._waits)[int(0.95 * (len(self._waits) - 1))]
        return max(OVERDUE_FACTOR * long_wait, SHORTEST_OVERDUE_STEPS)

    def state(self) -> State:
        return {"steps": self.steps, "waits": self._waits, "wait": self._wait}

    def restore(self, state: State) -> None:
        self.steps, self._waits, self._wait = state["steps"], state["waits"], state["wait"]
