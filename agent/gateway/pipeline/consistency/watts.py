"""Finds a power that is given in W, whose small values would pass for kW."""

from agent.gateway.pipeline.consistency.evidence import Evidence
from agent.gateway.pipeline.counter import HOUSEHOLD_KW
from agent.gateway.pipeline.plausibility import Fault
from forecasting.core.time import DAY_S

QUARTERS, REFUTING_QUARTERS = 2, 4
ORDINARY_KW = (0.05, 5.0)  # In W, hardly any device stays in this range.

IN_WATTS = Fault("seems to be in W, not kW", "correct the point's scale, or the log's column")


class Watts(Evidence):
    quarters: int = 0
    refuting: int = 0
    evidence_s: int = 0
    last: float = 0.0

    @property
    def is_found(self) -> bool:
        return self.quarters >= QUARTERS

    def learn(self, start_s: int, power_kw: float | None, too_large: float | None) -> None:
        """Take a quarter hour's power and, if it has none, a value refused as too large."""
        if too_large is not None:
            # A device's code for an error is always the same number.
            if too_large != self.last and abs(too_large) <= 1000 * HOUSEHOLD_KW:
                self.quarters, self.refuting, self.evidence_s = self.quarters + 1, 0, start_s
            self.last = too_large
        elif self.quarters:
            is_ordinary = ORDINARY_KW[0] < abs(power_kw or 0.0) < ORDINARY_KW[1]
            self.refuting = (self.refuting + 1) * is_ordinary
            if self.refuting >= REFUTING_QUARTERS or start_s - self.evidence_s > 2 * DAY_S:
                self.forget()
