"""Checks a battery's charge against its power, and tells its sleep from a failure."""

from agent.gateway.pipeline.consistency.evidence import Doubt, Evidence
from agent.gateway.pipeline.plausibility import Fault
from forecasting.core.time import STEP_H, STEPS_PER_DAY

# Charge and energy are compared once either has moved by this share of the capacity.
MOVED_SHARE = 0.15
MISMATCH = 3.0  # A capacity may be guessed, and a state of charge is only an estimate.
IDLE_SHARE_PER_H = 0.02  # The electronics may use this much without it reaching the cells.
VERDICTS = 2  # One alone may be the battery correcting its estimate.
FULL_PCT = 99  # An estimate leaps to and from full, and balancing the cells takes power there.

MISMATCHES = {
    "reversed": (
        Fault("has the wrong sign: the charge falls while it charges", "check the point's sign"),
        ("power_kw",),
    ),
    "no power": (
        Fault(
            "is too small for how the charge moves",
            "check the point, its unit and capacity_kwh, and restart the device",
        ),
        ("power_kw",),
    ),
    "no charge": (
        Fault(
            "does not move the state of charge",
            "check both points and capacity_kwh, and restart the device",
        ),
        ("soc_pct",),
    ),
}


class ChargeAgainstPower(Evidence):
    from_pct: float | None = None  # the charge at the start of the present comparison
    quarters: int = 0
    energy: float = 0.0  # since then, as a share of the capacity
    active_energy: float = 0.0  # the same, without idling and without balancing when full
    mismatch: str = ""
    verdicts: int = 0

    def learn(self, power_kw: float | None, soc_pct: float | None, capacity_kwh: float) -> None:
        """Take a quarter hour's mean power, and the charge at its end."""
        if power_kw is None or soc_pct is None or self.from_pct is None:
            self._begin(soc_pct)
            return
        rate = power_kw / capacity_kwh
        is_active = abs(rate) > IDLE_SHARE_PER_H and not (rate > 0 and self.from_pct >= FULL_PCT)
        self.quarters += 1
        self.energy += rate * STEP_H
        self.active_energy += rate * STEP_H * is_active
        moved = (soc_pct - self.from_pct) / 100
        if max(abs(moved), abs(self.active_energy)) >= MOVED_SHARE:
            self._judge(moved, is_full=max(soc_pct, self.from_pct) >= FULL_PCT)
            self._begin(soc_pct)
        elif self.quarters >= STEPS_PER_DAY // 2:  # Over days, the cells lose charge by themselves.
            self._begin(soc_pct)

    def doubt(self, asset: str) -> Doubt | None:
        found = MISMATCHES.get(self.mismatch)
        return Doubt(asset, *found) if found and self.verdicts >= VERDICTS else None

    def _begin(self, soc_pct: float | None) -> None:
        self.from_pct, self.quarters, self.energy, self.active_energy = soc_pct, 0, 0.0, 0.0

    def _judge(self, moved: float, *, is_full: bool) -> None:
        if abs(moved) > MISMATCH * abs(self.energy):
            if is_full:
                return
            mismatch = "no power"
        elif abs(self.energy) > MISMATCH * abs(moved):
            mismatch = "no charge"
        else:
            mismatch = "reversed" if moved * self.energy < 0 else ""
        is_same = mismatch == self.mismatch or self.verdicts >= VERDICTS
        self.verdicts = (self.verdicts * is_same + 1) if mismatch else 0
        self.mismatch = mismatch


NEARLY_EMPTY_PCT, LOW_PCT, IDLE_KW = 15.0, 30.0, 0.1
SURPLUS_KW, SURPLUS_QUARTERS = 0.3, 4
LONGEST_SLEEP_QUARTERS = 3 * STEPS_PER_DAY // 2
NOT_WOKEN = Fault("has no value, although the battery should have woken", "restart the battery")


class BatterySleep(Evidence):
    """Some batteries switch off when they are empty, until there is power to charge them."""

    silent: int = 0  # quarter hours in a row
    surplus: int = 0  # those of them in which the home exported

    @property
    def is_overdue(self) -> bool:
        return self.surplus >= SURPLUS_QUARTERS or self.silent >= LONGEST_SLEEP_QUARTERS

    def may_sleep(self, last_kw: float, last_pct: float, reserve_pct: float) -> bool:
        """Return whether silence after these readings is sleep."""
        is_empty = last_pct <= max(NEARLY_EMPTY_PCT, reserve_pct + 2) and last_kw < IDLE_KW
        has_stopped = last_pct <= LOW_PCT and abs(last_kw) < IDLE_KW
        return (is_empty or has_stopped) and not self.is_overdue

    def learn(self, *, is_silent: bool, grid_kw: float) -> None:
        self.silent = (self.silent + 1) * is_silent
        self.surplus = (self.surplus + (grid_kw < -SURPLUS_KW)) * is_silent
