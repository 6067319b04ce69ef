"""One series' recent past, by which its next reading is judged."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from agent.gateway.pipeline.assets.base import STANDBY_ERROR_KW, Quantity
from agent.gateway.pipeline.counter import CONFIRMATIONS, HOUSEHOLD_KW
from forecasting.core.arrays import State

POWER_ON_C = 85.0  # what a DS18B20 shows until it has measured
NEAR_K = 5.0
STANDBY_KW = 0.2
CHECK_SENSOR = "check the sensor and its wiring"


class Doubt(NamedTuple):
    message: str
    remedy: str


class Pace(NamedTuple):
    """How much a value can change: at once, and then for each second."""

    leap: float
    rise: float
    fall: float


NO_VALUE = Doubt("has no value", CHECK_SENSOR)
JUMPED = Doubt("has jumped further than it can", CHECK_SENSOR)
RESET = Doubt("shows a probe's power-on or error value", "check the probe's supply and wiring")
NEGATIVE = Doubt(
    "is negative", "its meter or clamp may be fitted backwards: set reversed = true on the device"
)
# A draw can chill a probe by 40 K in a minute. Nothing heats it that fast.
TANK_PACE = Pace(12, 5 / 60, 45 / 60)
PACES = {
    "outdoor_c": Pace(8, 1 / 120, 1 / 120),
    "indoor_c": Pace(5, 1 / 120, 1 / 120),
    "soc_pct": Pace(15, 3 / 60, 3 / 60),
}
LEARNT = (
    *("value", "before", "time_s", "changed_s"),
    *("changes", "finest_step", "longest_still_s", "ceiling"),
)


@dataclass(slots=True)
class Track:
    lowest: float
    highest: float
    pace: Pace | None
    is_probe: bool
    is_power: bool
    value: float = math.nan  # the last one believed
    before: float = math.nan  # and the one before it
    time_s: float = -math.inf
    changed_s: float = -math.inf
    changes: int = 0
    finest_step: float = math.inf
    longest_still_s: float = 0.0
    stuck: Doubt | None = None  # until it changes
    ceiling: float = HOUSEHOLD_KW
    above_ceiling: int = 0

    @classmethod
    def of(cls, name: str, quantity: Quantity) -> "Track":
        is_probe = name.startswith("tank_")
        pace = TANK_PACE if is_probe else PACES.get(name)
        return cls(quantity.lowest, quantity.highest, pace, is_probe, name.endswith("_kw"))

    @property
    def still_s(self) -> float:
        return self.time_s - self.changed_s if math.isfinite(self.time_s) else 0.0

    def take(self, time_s: float, value: float) -> Doubt | None:
        last = self.value
        if not self.lowest <= value <= self.highest:
            return self.out_of_range(value)
        if value == last:
            self.time_s, self.above_ceiling = time_s, 0
            return self.stuck
        if doubt := self._implausible(time_s, value):
            return doubt
        if last == last:  # not the first
            self.changes += 1
            if (step := abs(value - last)) < self.finest_step:
                self.finest_step = step
            still_s = self.time_s - self.changed_s
            if still_s > self.longest_still_s and not self.stuck and abs(last) > STANDBY_KW:
                self.longest_still_s = still_s
        self.value, self.before, self.stuck = value, last, None
        self.time_s = self.changed_s = time_s
        return None

    def state(self) -> State:
        numbers = {key: value for key in LEARNT if math.isfinite(value := getattr(self, key))}
        return numbers | {"stuck": self.stuck}

    def restore(self, state: State) -> None:
        for key in state.keys() & LEARNT:
            setattr(self, key, state[key])
        self.stuck = Doubt(*state["stuck"]) if state.get("stuck") else None

    def out_of_range(self, value: float) -> Doubt:
        if self.lowest == -STANDBY_ERROR_KW and -self.highest <= value < 0:
            return NEGATIVE
        return Doubt(
            f"is outside {self.lowest:g} to {self.highest:g}",
            "check the sensor and its wiring; flexcast check tests the word order",
        )

    def _implausible(self, time_s: float, value: float) -> Doubt | None:
        if pace := self.pace:
            change, elapsed_s = value - self.value, time_s - self.time_s
            if self.is_probe and value in (0, POWER_ON_C) and not abs(change) <= NEAR_K:
                return RESET
            if abs(change) > pace.leap and not abs(value - self.before) <= pace.leap / 4:
                rate = pace.rise if change > 0 else pace.fall
                return JUMPED if abs(change) > pace.leap + rate * elapsed_s else None
        elif self.is_power:
            self.above_ceiling = self.above_ceiling + 1 if abs(value) > self.ceiling else 0
            if 0 < self.above_ceiling < CONFIRMATIONS and math.isfinite(self.time_s):
                return JUMPED
            self.ceiling = max(self.ceiling, 3 * abs(value))
        return None
