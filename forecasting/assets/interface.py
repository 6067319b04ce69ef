"""The three parts of a flexible asset in a simulation: physics, controller and limits.

A state is an array whose last axis runs over the scenarios. A power is the mean over one tick, for
each scenario, in the unit that `Physics.units_per_kw` sets.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from forecasting.core.arrays import Floats

OFF = np.zeros(1)  # No power in any scenario. Returning this very array lets work be skipped.


class Moment(NamedTuple):
    """One tick of a simulation. Ticks and steps count from the simulation's start."""

    tick: int
    step: int
    increased: float  # the share of the tick that is booked to increase
    free: float  # the share that is left to the asset's own controller
    last_power: Floats  # in the tick before
    surplus: Floats  # the power that the home would export without this asset
    price: float  # per kWh; NaN if unknown


class Physics(ABC):
    ticks_per_step = 1
    units_per_kw = 1.0

    def drift(self, state: Floats, now: Moment) -> Floats:
        """Return the state after what happens whatever the power, such as a draw of hot water."""
        return state

    @abstractmethod
    def advance(self, state: Floats, now: Moment, power: Floats) -> Floats:
        """Return the state after one tick at this power."""

    def measure(self, state: Floats) -> tuple[Floats, ...]:
        """Return what is recorded of the state at the start of each step."""
        return ()


class Controller(Protocol):
    def power(self, state: Floats, now: Moment) -> Floats:
        """Return the tick's mean power in each scenario, if it runs for the share `now.free`.

        Ticks come once and in order, so a controller may remember, and then serves one simulation.
        """


class Limits(ABC):
    lowest = 0.0  # the power during an activation to reduce

    @abstractmethod
    def highest(self, state: Floats, now: Moment) -> Floats | float:
        """Return the power during an activation to increase."""

    def clip(self, state: Floats, now: Moment, power: Floats) -> Floats:
        """Return as much of the power as the state allows."""
        return power
