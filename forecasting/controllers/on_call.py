"""A device that takes full power whenever it can, as under a plain thermostat."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.controllers.rule import BaseRule, Past, Signals
from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class OnCall(BaseRule):
    name = "on_call"
    full_kw: float

    @classmethod
    def fit(cls, past: Past) -> Self:
        return cls(past.full_kw)

    def power_kw(self, signals: Signals) -> Floats:
        return np.full(len(signals.local_steps), self.full_kw)

    def describe(self) -> str:
        return "whenever it needs to"
