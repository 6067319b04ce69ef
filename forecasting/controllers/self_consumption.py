"""A battery's usual controller: it stores the home's surplus, and covers what the home lacks."""

from dataclasses import dataclass
from typing import Self

from forecasting.controllers.rule import BaseRule, Past, Signals
from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class SelfConsumption(BaseRule):
    name = "self_consumption"

    @classmethod
    def fit(cls, past: Past) -> Self:
        return cls()

    def power_kw(self, signals: Signals) -> Floats:
        return signals.surplus_kw

    def describe(self) -> str:
        return "with spare solar power and covers the home's load"
