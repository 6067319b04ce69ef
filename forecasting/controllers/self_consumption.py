"""A battery's usual controller: it stores the home's surplus, and covers what the home lacks."""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class SelfConsumption:
    max_kw: float

    def power(self, state: Floats, now: Moment) -> Floats:
        return now.free * np.minimum(np.maximum(now.surplus, -self.max_kw), self.max_kw)
