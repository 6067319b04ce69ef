"""What an asset could really have done, worked out afterwards from what it measured."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Floats


@dataclass(frozen=True)
class Past:
    """An asset's last day or two, by quarter hour. NaN marks a gap, or an activation."""

    start_s: int
    values: Mapping[str, Floats]

    @property
    def steps(self) -> int:
        return len(self.values["power_kw"])

    def __getitem__(self, name: str) -> Floats:
        return self.values[name] if name in self.values else np.full(self.steps, np.nan)


class Possible(NamedTuple):
    """What an activation in one direction could have done, for each step of a `Past`."""

    # The longest hold from the step's start that would have gone unnoticed. It is infinite if
    # nothing ends it before a gap or the end of the past, and NaN if the asset cannot tell.
    longest_s: Floats
    movable_kw: Floats  # the power that was there to move in the step
    off_from: float = np.inf  # the step from which on its owner has switched it off


class Hindsight(NamedTuple):
    reduce: Possible
    increase: Possible

    @classmethod
    def of_power(
        cls, power_kw: Floats, lowest_kw: float, highest_kw: Floats | float
    ) -> "Hindsight":
        """Return the hindsight of an asset that knows its power, but cannot judge a hold."""
        unknown = np.full(len(power_kw), np.nan)
        return cls(
            Possible(unknown, power_kw - lowest_kw), Possible(unknown, highest_kw - power_kw)
        )

    def with_holds(self, reduce_s: Floats, increase_s: Floats) -> "Hindsight":
        return Hindsight(
            self.reduce._replace(longest_s=reduce_s), self.increase._replace(longest_s=increase_s)
        )
