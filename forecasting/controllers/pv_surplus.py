"""A device that takes the power which the home would otherwise export."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.controllers.rule import BaseRule, Past, Signals
from forecasting.core.arrays import Floats

# The surpluses at which it may start, as shares of its full power.
MODULATING_STARTS = (0.02, 0.1, 0.2, 0.35)
SWITCHED_STARTS = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0, 4.0)


@dataclass(frozen=True)
class PvSurplus(BaseRule):
    """A diverter modulates to match the surplus. A relay switches full power on above a level."""

    name = "surplus"
    start_kw: float
    least_kw: float
    full_kw: float

    @classmethod
    def fit(cls, past: Past) -> Self | None:
        if not (past.surplus_kw > 0).any():
            return None
        full_kw = past.full_kw
        rules = [cls(share * full_kw, 0.0, full_kw) for share in MODULATING_STARTS]
        rules += [cls(share * full_kw, full_kw, full_kw) for share in SWITCHED_STARTS]
        return min(rules, key=lambda rule: rule.cost(past))

    def power_kw(self, signals: Signals) -> Floats:
        surplus_kw = signals.surplus_kw
        taken_kw = np.clip(surplus_kw, self.least_kw, self.full_kw)
        return np.where(surplus_kw > self.start_kw, taken_kw, 0.0)

    def describe(self) -> str:
        if self.least_kw:
            return f"while more than {self.start_kw:.1f} kW of solar power is spare"
        return "with spare solar power"

    @property
    def parameters(self) -> int:
        return 2
