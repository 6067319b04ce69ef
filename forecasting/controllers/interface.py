"""What every controller gives to a simulation."""

from typing import Protocol

from forecasting.assets.interface import Moment
from forecasting.core.arrays import Floats


class Controller(Protocol):
    def power(self, state: Floats, now: Moment) -> Floats:
        """Return the tick's mean power in each scenario, if it runs for the share `now.free`.

        Ticks come once and in order, so a controller may remember, and then serves one simulation.
        """
