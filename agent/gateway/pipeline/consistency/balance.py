"""Checks the home's balance: the load that is left over must be one that a home can have."""

import math
from dataclasses import dataclass

from agent.gateway.pipeline.consistency.evidence import Doubt, Evidence
from agent.gateway.pipeline.plausibility import Fault
from forecasting.core.time import DAY_S, HOUR_S

ZERO_KW, STANDBY_KW, FLOWING_KW = 0.0005, 0.025, 0.05
# Meters are not read at the same instant, so their error grows with the powers.
ERROR_KW, ERROR_SHARE = 0.1, 0.1
# How many quarter hours of evidence raise a problem, and how many against it end one.
ONE_WAY_QUARTERS, NEGATIVE_QUARTERS, REFUTING_QUARTERS = 12, 4, 6
LAPSES_S = 7 * DAY_S  # A doubt without new evidence ends after this long.
LOAD_MEMORY_QUARTERS = 300

NO_EXPORT = Fault(
    "reads 0 where the home must be exporting",
    "read the meter's signed power, or both its import and export counters",
)
NO_IMPORT = Fault(
    "reads 0 where the home must be importing",
    "read the meter's signed power; if a battery covers the load, add it as an asset",
)
NO_SIGN = Fault(
    "rises with the sun: export seems to be read as import",
    "read the meter's signed power, or both its import and export counters",
)
REVERSED_METER = Fault(
    "leaves the home a negative load: its sign seems reversed",
    "turn the clamp round, or change reversed on the device",
)
UNEXPLAINED = Fault(
    "leaves the home a negative load",
    "add any PV or battery that is missing as an asset, or turn the clamp round (reversed = true)",
)
NOT_BEHIND_METER = Fault(
    "does not fit the grid's power, and leaves the home a negative load",
    "check its sign, and that no other asset includes it; "
    "with a supply of its own it needs behind_meter = false",
)
UNSEEN_OUTPUT = Fault(
    "reads 0 while the home exports", "check that the point is the array's, and restart its device"
)
COUNTED_TWICE = Fault(
    "shows up in the home's load: it seems to be counted twice",
    "check that no other asset includes it, and that the grid's power is net of it; "
    "with a meter of its own it needs behind_meter = false",
)


@dataclass
class Flows:
    """A quarter hour's powers by asset, each signed as it adds to the home's load."""

    start_s: int
    grid: str
    grid_kw: float
    arrays: dict[str, float]
    batteries: dict[str, float]
    loads: dict[str, float]

    def __post_init__(self) -> None:
        others_kw = [*self.arrays.values(), *self.batteries.values(), *self.loads.values()]
        self.load_kw = self.grid_kw + sum(others_kw)
        self.error_kw = ERROR_KW + ERROR_SHARE * sum(map(abs, others_kw))
        self.pv_kw = sum(self.arrays.values())

    @property
    def has_busy_battery(self) -> bool:
        return any(abs(kw) > 3 * FLOWING_KW for kw in self.batteries.values())

    def is_negative(self, less_kw: float = 0.0) -> bool:
        """Return whether the load, less this much, is further below zero than meters can err."""
        return self.load_kw - less_kw < -self.error_kw


class OneWayMeter(Evidence):
    """Finds a meter that shows 0 in place of one direction.

    A battery or an export limit holds the grid at 0 too, but leaves the home its usual load.
    """

    quarters: int = 0  # in which the meter could hide no export, which the next three describe
    mean_kw: float = 0.0
    variance: float = 0.0
    peak_kw: float = 0.0
    exported_s: int = 0
    too_high: int = 0  # quarter hours at 0 with a load that the home does not have
    too_low: int = 0
    evidence_s: int = 0

    def learn(self, flows: Flows, *, shows_standby: bool) -> None:
        grid_kw, load_kw = flows.grid_kw, flows.load_kw
        if flows.start_s - self.evidence_s > LAPSES_S:
            self.too_high = self.too_low = 0
        if abs(grid_kw) > FLOWING_KW:
            self._learn_load(load_kw)
            if grid_kw < 0:
                self.exported_s, self.too_high = flows.start_s, 0
            else:
                self.too_low = 0
        elif abs(grid_kw) < STANDBY_KW and load_kw < STANDBY_KW:
            if shows_standby and self.mean_kw > 4 * STANDBY_KW:
                self.too_low, self.evidence_s = self.too_low + 1, flows.start_s
        elif flows.pv_kw <= FLOWING_KW:
            self._learn_load(load_kw)
            self.too_low -= 0 < self.too_low < ONE_WAY_QUARTERS
        elif abs(grid_kw) < ZERO_KW and self.quarters >= 8 and not flows.has_busy_battery:
            if load_kw > self._highest_kw(flows.start_s):
                self.too_high, self.evidence_s = self.too_high + 1, flows.start_s
            else:
                self.too_high -= 0 < self.too_high < ONE_WAY_QUARTERS

    def doubt(self, grid: str) -> Doubt | None:
        if self.too_high >= ONE_WAY_QUARTERS:
            return Doubt(grid, NO_EXPORT)
        return Doubt(grid, NO_IMPORT) if self.too_low >= ONE_WAY_QUARTERS else None

    def hides_flow(self, flows: Flows) -> bool:
        """Return whether the meter's reading in this quarter hour stands for an unknown one."""
        is_blind = self.too_low >= ONE_WAY_QUARTERS or (
            self.too_high >= ONE_WAY_QUARTERS and flows.pv_kw > FLOWING_KW
        )
        return is_blind and abs(flows.grid_kw) <= FLOWING_KW

    def _highest_kw(self, now_s: int) -> float:
        """Return the highest credible load. A meter that has shown export gets more credit."""
        usual_kw = max(self.mean_kw + 2 * math.sqrt(self.variance), 2 * self.mean_kw, 1.0)
        return max(usual_kw, self.peak_kw) if now_s - self.exported_s < 4 * LAPSES_S else usual_kw

    def _learn_load(self, load_kw: float) -> None:
        self.quarters = min(self.quarters + 1, LOAD_MEMORY_QUARTERS)
        error_kw, weight = load_kw - self.mean_kw, 1 / self.quarters
        self.mean_kw += weight * error_kw
        self.variance = (1 - weight) * (self.variance + weight * error_kw**2)
        self.peak_kw = max(load_kw, self.peak_kw * (1 - 0.2 / LOAD_MEMORY_QUARTERS))


class NegativeLoad(Evidence):
    """Finds a lasting negative load, and the one asset that would explain it, if there is one."""

    quarters: int = 0
    refuting: int = 0
    evidence_s: int = 0
    hours: int = 0  # one bit for each hour of UTC in which it was negative
    misfit: float = 0.0  # a fading count of the negative quarter hours
    misfits: dict[str, float] = {}  # noqa: RUF012 - the same under each explanation
    explanation: str = ""

    def learn(self, flows: Flows) -> None:
        errors_kw, is_negative = _explanations(flows), flows.is_negative()
        self.misfit = 0.97 * self.misfit + is_negative
        self.misfits = {
            key: 0.97 * self.misfits.get(key, 0.0) + flows.is_negative(error_kw)
            for key, error_kw in errors_kw.items()
        }
        if is_negative:
            self.quarters, self.refuting, self.evidence_s = self.quarters + 1, 0, flows.start_s
            self.hours |= _hour_bit(flows.start_s)
            self.explanation = self._explain(flows)
        elif self.quarters >= NEGATIVE_QUARTERS:
            if self.explanation in errors_kw:
                self.refuting += flows.is_negative(errors_kw[self.explanation])
            else:
                self.refuting += bool(self.hours & _hour_bit(flows.start_s))
            if self.refuting >= REFUTING_QUARTERS or flows.start_s - self.evidence_s > LAPSES_S:
                self.forget()
        elif self.quarters:
            self.quarters -= 1
            self.hours *= self.quarters > 0

    def doubt(self, grid: str) -> Doubt | None:
        if self.quarters < NEGATIVE_QUARTERS:
            return None
        how, _, asset = self.explanation.partition(" ")
        if not asset:
            return Doubt(grid, UNEXPLAINED)
        if how == "silent":
            return Doubt(asset, UNSEEN_OUTPUT)
        if asset == grid:
            return Doubt(grid, REVERSED_METER, ("power_kw",))
        return Doubt(asset, NOT_BEHIND_METER, ("power_kw",) * (how == "reversed"))

    def spoils_load(self, flows: Flows) -> bool:
        """Return whether this quarter hour's load is wrong, even if it is not negative."""
        if flows.is_negative() or self.quarters < NEGATIVE_QUARTERS:
            return flows.is_negative()
        if (error_kw := _explanations(flows).get(self.explanation)) is not None:
            return abs(error_kw) > FLOWING_KW
        # An array that is left out also lowers the load in the hours around those of its export.
        return any(self.hours & _hour_bit(flows.start_s + n * HOUR_S) for n in range(-2, 3))

    def _explain(self, flows: Flows) -> str:
        fitting = {key: each for key, each in self.misfits.items() if each < 0.1 * self.misfit}
        if not flows.arrays and self.hours.bit_count() < 18:  # It may still be the sun's doing.
            fitting.pop(f"reversed {flows.grid}", None)
        if fitting:
            return min(fitting, key=fitting.__getitem__)
        silent = [name for name, kw in flows.arrays.items() if kw < STANDBY_KW]
        return f"silent {silent[0]}" if silent and self._is_by_day_only(flows) else ""

    def _is_by_day_only(self, flows: Flows) -> bool:
        """Return whether the meter exports, and its sign was right in the hours before."""
        was_right = self.misfits[f"reversed {flows.grid}"] > 0
        return flows.grid_kw < 0 and was_right and self.hours.bit_count() < 16


def _explanations(flows: Flows) -> dict[str, float]:
    """Return by how much the load would be too high under each possible mistake."""
    signed = {flows.grid: flows.grid_kw} | flows.batteries
    extra = {f"extra {name}": kw for name, kw in (flows.batteries | flows.loads).items()}
    return {f"reversed {name}": 2 * kw for name, kw in signed.items()} | extra


def _hour_bit(time_s: int) -> int:
    return 1 << time_s // HOUR_S % 24


class SunInLoad(Evidence):
    """Finds a load that rises and falls with an array, by regressing their changes.

    The slope is 1 if the array is counted twice, and up to 2 if the meter has lost its sign. A
    load that is switched by the surplus follows the sun too, but holds the grid near 0 or exports.
    """

    last: tuple[float, float] | None = None  # the array's power and the load
    count: float = 0.0
    pv_squares: float = 0.0
    products: float = 0.0
    load_squares: float = 0.0
    slope: float = 0.0  # 0 until it is certain

    def learn(self, flows: Flows, array: str) -> None:
        pv_kw, last = flows.arrays[array], self.last
        self.last = (pv_kw, flows.load_kw) if abs(flows.grid_kw) > 2 * FLOWING_KW else None
        if not self.last or pv_kw < 4 * FLOWING_KW:
            return
        if flows.is_negative(pv_kw) and (flows.grid_kw < 0 or flows.is_negative(2 * flows.grid_kw)):
            if self.count:  # Neither mistake is possible.
                self.forget()
        elif last:
            self._regress(pv_kw - last[0], flows.load_kw - last[1])

    def doubt(self, grid: str, array: str) -> Doubt | None:
        if self.slope > 1.25:
            return Doubt(grid, NO_SIGN)
        return Doubt(array, COUNTED_TWICE) if self.slope else None

    def _regress(self, pv_change_kw: float, load_change_kw: float) -> None:
        self.count = 0.99 * self.count + 1
        self.pv_squares = 0.99 * self.pv_squares + pv_change_kw**2
        self.products = 0.99 * self.products + pv_change_kw * load_change_kw
        self.load_squares = 0.99 * self.load_squares + load_change_kw**2
        if self.count < 24 or self.pv_squares < 0.5:
            return
        slope = self.products / self.pv_squares
        residual = max(self.load_squares - slope * self.products, 0.0) / self.count
        margin = 0.0 if self.slope else 3 * math.sqrt(residual / self.pv_squares)
        self.slope = slope if slope - margin > 0.5 else 0.0
