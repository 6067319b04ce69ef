"""Rejects readings that are out of range, jump, or are stuck."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

from agent.gateway.pipeline.assets.base import STANDBY_ERROR_KW, Asset, Quantity
from agent.gateway.pipeline.counter import BATCH_S, CONFIRMATIONS, HOUSEHOLD_KW, EnergyCounter
from forecasting.core.arrays import State
from forecasting.core.time import HOUR_S, STEP_S

POWER_ON_C = 85.0  # what a DS18B20 shows until it has measured
NEAR_K = 5.0
STANDBY_KW = 0.2
CHECK_SENSOR = "check the sensor and its wiring"


class Fault(NamedTuple):
    message: str
    remedy: str


class SlewLimit(NamedTuple):
    """How far a value can change at once, and how much further in each second."""

    jump: float
    rise: float
    fall: float


NO_VALUE = Fault("has no value", CHECK_SENSOR)
JUMPED = Fault("has jumped further than it can", CHECK_SENSOR)
RESET = Fault("shows a probe's power-on or error value", "check the probe's supply and wiring")
NEGATIVE = Fault(
    "is negative", "its meter or clamp may be fitted backwards: set reversed = true on the device"
)
# A draw can chill a probe by 40 K in a minute. Nothing heats it that fast.
TANK_SLEW = SlewLimit(12, 5 / 60, 45 / 60)
SLEW_LIMITS = {
    "outdoor_c": SlewLimit(8, 1 / 120, 1 / 120),
    "indoor_c": SlewLimit(5, 1 / 120, 1 / 120),
    "soc_pct": SlewLimit(15, 3 / 60, 3 / 60),
}
# A battery that restarts reports a charge of 0, so a fall to exactly that gets less room.
EMPTY_SLEW = SlewLimit(2, 0, 1 / 60)
SAVED_FIELDS = (
    *("value", "before", "time_s", "changed_s"),
    *("changes", "finest_step", "longest_still_s", "ceiling"),
)


@dataclass(slots=True)
class SeriesCheck:
    """Judges each reading of one series by its recent past."""

    lowest: float
    highest: float
    slew: SlewLimit | None
    is_probe: bool
    is_power: bool
    value: float = math.nan  # the last accepted value
    before: float = math.nan  # the accepted value before that
    time_s: float = -math.inf
    changed_s: float = -math.inf
    changes: int = 0
    finest_step: float = math.inf
    longest_still_s: float = 0.0
    stuck: Fault | None = None  # until it changes
    ceiling: float = HOUSEHOLD_KW
    above_ceiling: int = 0
    too_large: float | None = None  # the last value that was refused as such

    @classmethod
    def of(cls, name: str, quantity: Quantity) -> "SeriesCheck":
        is_probe = name.startswith("tank_")
        slew = TANK_SLEW if is_probe else SLEW_LIMITS.get(name)
        return cls(quantity.lowest, quantity.highest, slew, is_probe, name.endswith("_kw"))

    @property
    def still_s(self) -> float:
        return self.time_s - self.changed_s if math.isfinite(self.time_s) else 0.0

    def take(self, time_s: float, value: float) -> Fault | None:
        last = self.value
        if not self.lowest <= value <= self.highest:
            return self.out_of_range(value)
        if value == last:
            self.time_s, self.above_ceiling = time_s, 0
            return self.stuck
        if fault := self._check_change(time_s, value):
            return fault
        if last == last:  # not the first
            self.changes += 1
            if (step := abs(value - last)) < self.finest_step:
                self.finest_step = step
            if not self.stuck and abs(last) > STANDBY_KW:
                self.longest_still_s = max(self.longest_still_s, self.time_s - self.changed_s)
        self.value, self.before, self.stuck = value, last, None
        self.time_s = self.changed_s = time_s
        return None

    def state(self) -> State:
        numbers = {key: value for key in SAVED_FIELDS if math.isfinite(value := getattr(self, key))}
        return numbers | {"stuck": self.stuck}

    def restore(self, state: State) -> None:
        for key in state.keys() & SAVED_FIELDS:
            setattr(self, key, state[key])
        self.stuck = Fault(*state["stuck"]) if state.get("stuck") else None

    def out_of_range(self, value: float) -> Fault:
        if self.lowest == -STANDBY_ERROR_KW and -self.highest <= value < 0:
            return NEGATIVE
        self.too_large = value
        return Fault(
            f"is outside {self.lowest:g} to {self.highest:g}",
            "check the sensor and its wiring; flexcast check tests the word order",
        )

    def _check_change(self, time_s: float, value: float) -> Fault | None:
        if slew := self.slew:
            change, elapsed_s = value - self.value, time_s - self.time_s
            if self.is_probe and value in (0, POWER_ON_C) and not abs(change) <= NEAR_K:
                return RESET
            is_emptied = value == 0 and slew is SLEW_LIMITS["soc_pct"]
            if is_emptied and -change > EMPTY_SLEW.jump + EMPTY_SLEW.fall * elapsed_s:
                return JUMPED
            if abs(change) > slew.jump and not abs(value - self.before) <= slew.jump / 4:
                rate = slew.rise if change > 0 else slew.fall
                return JUMPED if abs(change) > slew.jump + rate * elapsed_s else None
        elif self.is_power:
            self.above_ceiling = self.above_ceiling + 1 if abs(value) > self.ceiling else 0
            if 0 < self.above_ceiling < CONFIRMATIONS and math.isfinite(self.time_s):
                return JUMPED
            self.ceiling = max(self.ceiling, 3 * abs(value))
        return None


SHORTEST_S = 1800
REMEDY = "check the sensor, and restart its device"
FROZEN = Fault("is stuck: it used to change all the time", REMEDY)
AGAINST_HEAT = Fault("is stuck: it has not moved although the tank was heated", REMEDY)
NOT_COOLING = Fault("is stuck: a warm tank must cool, and no probe has moved", REMEDY)
AGAINST_PROBES = Fault("is stuck: the other probes have moved past it", REMEDY)
AGAINST_COUNTER = Fault("is stuck: the counter shows another power", REMEDY)
AGAINST_POWER = Fault("is stuck: it does not count the power that flows", REMEDY)

# How long a changing value may repeat itself to the last digit. Inverters clip for hours.
LONGEST_STILL_H = {
    ("grid", "power_kw"): 1,
    ("heat_pump", "power_kw"): 6,
    ("heat_pump", "outdoor_c"): 12,
    ("pv", "power_kw"): 12,
    ("battery", "power_kw"): 12,
}
FEWEST_CHANGES = 20
FINE_KW, FINE_K = 0.0099, 0.49
POWER_ERROR_KW, POWER_ERROR_SHARE, ENERGY_ERROR_KWH = 0.1, 0.25, 0.1

WATER_KWH_PER_LITRE_K = 0.001163
INVERSION_K = 8.0  # warm water rises, so a lower probe is never this much warmer for long
COLD_C = 25.0  # a probe below the heater may sit in mains water all day
# How long a probe must stand still, and by how much the heat put in would have warmed the tank.
FINE_PROBE, COARSE_PROBE = (2 * HOUR_S, 10.0), (6 * HOUR_S, 60.0)
# Even a well-insulated tank this warm loses a kelvin in ten hours.
WARM_C, FINE_COOLING_S, COARSE_COOLING_S = 38.0, 6 * HOUR_S, 24 * HOUR_S


class StuckDetector:
    """Finds values that stand still although the rest of their asset says that they cannot.

    Standing still proves nothing by itself: heaters idle, or run at one power.
    """

    def __init__(
        self, asset: Asset, checks: Mapping[str, SeriesCheck], counters: Mapping[str, EnergyCounter]
    ) -> None:
        self._asset = asset
        self._checks = checks
        self._counters = counters
        self._probes = [name for name, check in checks.items() if check.is_probe]
        self._kwh_while_still: dict[str, float] = {}  # what flowed while a quantity stood still
        self._anchor: tuple[float, float] | None = None  # the counters, after the power froze
        self._power_confirmed = False
        # For each pair of probes: when the first had last changed, as of their last right order.
        self._in_order: dict[tuple[str, str], float] = {}

    def review(self, start_s: int, power_kw: float | None) -> dict[str, Fault]:
        """Return the stuck quantities, given the mean power of the quarter hour from `start_s`."""
        flow_kwh = (power_kw or 0.0) * STEP_S / HOUR_S
        for name in self._probes:
            self._tally(name, self._checks[name].changed_s < start_s, flow_kwh)
        for name, counter in self._counters.items():
            self._tally(name, counter.changed_s < start_s, flow_kwh * self._asset.counters[name])
        found = self._frozen()
        if self._probes:
            found |= self._not_cooling() | self._stuck_probes()
        if any(counter.last for counter in self._counters.values()):
            found |= self._power_against_counters() | self._counters_against_power()
        return found

    def state(self) -> State:
        return dict(self._kwh_while_still)

    def restore(self, state: State) -> None:
        self._kwh_while_still = dict(state)

    def _tally(self, name: str, is_still: bool, kwh: float) -> None:
        self._kwh_while_still[name] = (self._kwh_while_still.get(name, 0) + max(kwh, 0)) * is_still

    def _frozen(self) -> dict[str, Fault]:
        found = {}
        for (kind, name), hours in LONGEST_STILL_H.items():
            if kind != self._asset.settings.kind or (check := self._checks[name]).still_s < HOUR_S:
                continue
            if check.is_power and (abs(check.value) <= STANDBY_KW or self._power_confirmed):
                continue
            is_fine = check.finest_step < (FINE_KW if check.is_power else FINE_K)
            longest_s = max(hours * HOUR_S, 4 * check.longest_still_s)
            if is_fine and check.changes >= FEWEST_CHANGES and check.still_s >= longest_s:
                found[name] = FROZEN
        return found

    def _not_cooling(self) -> dict[str, Fault]:
        probes = [self._checks[name] for name in self._probes]
        warm = [each for each in probes if each.value >= WARM_C]
        least_s = FINE_COOLING_S if any(map(_is_fine_probe, warm)) else COARSE_COOLING_S
        is_stuck = warm and all(each.still_s >= least_s for each in probes)
        return dict.fromkeys(self._probes, NOT_COOLING) if is_stuck else {}

    def _stuck_probes(self) -> dict[str, Fault]:
        found, checks, settings = {}, self._checks, self._asset.settings
        for name in self._probes:
            check = checks[name]
            is_fine = _is_fine_probe(check) and check.value > COLD_C
            least_s, least_k = FINE_PROBE if is_fine else COARSE_PROBE
            # A coarse probe may rest in one layer for days, while the others take the heat.
            witnesses = [name] if is_fine else self._probes
            heat_kwh = min(self._kwh_while_still[each] for each in witnesses) * settings.cop
            warming_k = heat_kwh / (settings.volume_l * WATER_KWH_PER_LITRE_K)
            if check.still_s >= least_s and warming_k >= least_k:
                found[name] = AGAINST_HEAT
        for lower, upper in combinations(self._probes, 2):
            inversion_k = checks[lower].value - checks[upper].value
            for name, other in ((lower, upper), (upper, lower)):
                check, was = checks[name], self._in_order.get((name, other))
                if inversion_k <= 0:
                    self._in_order[name, other] = check.changed_s
                # Probes that were never in order are swapped, which `check` finds.
                is_passed = inversion_k > INVERSION_K and was == check.changed_s
                if is_passed and check.still_s >= SHORTEST_S > checks[other].still_s:
                    found[name] = AGAINST_PROBES
        return found

    def _power_against_counters(self) -> dict[str, Fault]:
        power = self._checks["power_kw"]
        read = [(name, each, each.last) for name, each in self._counters.items() if each.last]
        moved_s = max((each.changed_s for _, each, _ in read), default=power.changed_s)
        if not power.still_s or moved_s <= power.changed_s:
            self._anchor, self._power_confirmed = None, False
            return {}
        net_kwh = sum(self._asset.counters[name] * last[1] for name, _, last in read)
        if self._anchor is None or self._anchor[0] <= power.changed_s:
            self._anchor, self._power_confirmed = (moved_s, net_kwh), False
        hours = (moved_s - self._anchor[0]) / HOUR_S
        if hours * HOUR_S < SHORTEST_S or power.time_s < moved_s - STEP_S:
            return {}
        counted_kwh, self._anchor = net_kwh - self._anchor[1], (moved_s, net_kwh)
        if any(each.left and each.left[0] > moved_s - 2 * hours * HOUR_S for _, each, _ in read):
            return {}  # a counter was replaced
        allowed_kwh = (POWER_ERROR_KW + POWER_ERROR_SHARE * abs(power.value)) * hours
        allowed_kwh += sum(each.step_kwh for _, each, _ in read if each.has_risen)
        self._power_confirmed = abs(counted_kwh - power.value * hours) <= allowed_kwh
        return {} if self._power_confirmed else {"power_kw": AGAINST_COUNTER}

    def _counters_against_power(self) -> dict[str, Fault]:
        found, power = {}, self._checks["power_kw"]
        for name, counter in self._counters.items():
            still_s = counter.last[0] - counter.changed_s if counter.last else 0.0
            allowed_kwh = 2 * counter.step_kwh + ENERGY_ERROR_KWH
            allowed_kwh += POWER_ERROR_KW * min(still_s / HOUR_S, 1)
            if still_s < (SHORTEST_S if counter.is_smooth else BATCH_S):
                continue
            if self._kwh_while_still[name] <= allowed_kwh or abs(power.value) <= STANDBY_KW:
                continue
            if power.changed_s > counter.changed_s + STEP_S:
                found[name] = AGAINST_POWER
            elif counter.has_risen:  # Neither moves, so either may be the stuck one.
                found |= {name: AGAINST_POWER, "power_kw": AGAINST_COUNTER}
        return found


def _is_fine_probe(check: SeriesCheck) -> bool:
    return check.finest_step < FINE_K or check.value % 0.5 > 0
