"""A load whose energy can be put off, such as a heat pump's for the rooms.

Its state is the energy that it owes: what it would have taken if left alone, less what it took.
"""

from dataclasses import dataclass

from forecasting.assets.interface import Limits, Moment, Physics
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_H


@dataclass
class LoadPhysics(Physics):
    usual_kw: Floats  # scenarios x steps

    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        return state + (self.usual_kw[:, now.step] - power) * STEP_H


@dataclass
class LoadLimits(Limits):
    full_kw: Floats  # scenarios x steps

    def highest(self, state: Floats, now: Moment) -> Floats:
        return self.full_kw[:, now.step]
