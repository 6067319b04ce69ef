"""A load that repeats its own past days, and makes up afterwards for what an activation moved."""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class CatchUp:
    usual_kw: Floats  # scenarios x steps
    full_kw: Floats  # scenarios x steps
    pace_h: float  # It aims to take the energy that it owes within this time.

    def power(self, state: Floats, now: Moment) -> Floats:
        wanted_kw: Floats = self.usual_kw[:, now.step] + state / self.pace_h
        return now.free * np.clip(wanted_kw, 0, self.full_kw[:, now.step])
