"""The one interface that every model stands behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import ClassVar, Literal, Protocol

import numpy as np

from forecasting.core.arrays import Flags, Floats, State, weighted_quantiles
from forecasting.core.calendar import Calendar

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
LEVEL_NAMES = ("q05", "q25", "q50", "q75", "q95")
TOTAL_LEVELS = np.array([0.05, 0.5, 0.95])
PATHS = 56

# "ev" is whether a car is plugged in; "charging" is its power.
Kind = Literal["load", "hot-water", "heat-pump", "pv", "ev", "charging"]

# Other series that are known ahead, by name: a value for each step, or NaN.
Inputs = Mapping[str, Floats]
NO_INPUTS: Inputs = MappingProxyType({})
OUTDOOR, IRRADIANCE, OUTSIDE_PV = "outdoor_c", "irradiance_w_m2", "forecast_kw"
PRICE = "price"  # the name of a price input starts with this
# Given to `learn` only: 1 for a value that was spread from a coarser step.
SPREAD = "spread"


@dataclass(frozen=True)
class Subject:
    """What is known of a series before any of its values."""

    step_s: int  # divides a day
    calendar: Calendar = field(default_factory=Calendar)
    usual: float = 0.0  # a guess at its mean
    lowest: float = -np.inf
    highest: float = np.inf
    kind: Kind = "load"
    inputs: tuple[str, ...] = ()  # those on offer
    # What an error costs at each step of the local day, for models that weigh errors by price.
    error_costs: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Forecast:
    mean: Floats  # per step
    quantiles: Floats  # steps x LEVELS
    totals: Floats  # steps x TOTAL_LEVELS, of the values summed from the first step
    # PATHS x steps: whole plausible futures. The same row of two series' forecasts comes from
    # the same past days. A row that the history cannot fill has no weight.
    paths: Floats
    path_weights: Floats

    @classmethod
    def of_paths(cls, paths: Floats, weights: Floats) -> "Forecast":
        """The weights add up to 1."""
        quantiles = weighted_quantiles(paths.T, weights, LEVELS)
        totals = weighted_quantiles(paths.cumsum(axis=1).T, weights, TOTAL_LEVELS)
        return cls(weights @ paths, quantiles, totals, paths, weights)

    @property
    def shares(self) -> Floats:
        """The paths' weights, adding up to 1."""
        weights = self.path_weights if self.path_weights.any() else np.ones(len(self.paths))
        return np.asarray(weights / weights.sum())

    def overlay(self, better: "Forecast", steps: Flags) -> "Forecast":
        """Take the given steps from a better forecast."""
        mean = np.where(steps, better.mean, self.mean)
        unbroken = np.logical_and.accumulate(steps)[:, None]
        return Forecast(
            mean,
            np.where(steps[:, None], better.quantiles, self.quantiles),
            np.where(unbroken, better.totals, self.totals + (mean - self.mean).cumsum()[:, None]),
            np.where(steps, better.paths, self.paths),
            np.minimum(self.path_weights, better.path_weights),
        )

    def shift_to(self, mean: Floats) -> "Forecast":
        """The same uncertainty around another mean."""
        shift = mean - self.mean
        totals = self.totals + shift.cumsum()[:, None]
        return Forecast(
            mean, self.quantiles + shift[:, None], totals, self.paths + shift, self.path_weights
        )

    def plus(self, other: "Forecast", sign: float) -> "Forecast":
        """The sum of two series. Paths from the same past days keep what moves together."""
        paths = self.centred_paths() + sign * other.centred_paths()
        return Forecast.of_paths(paths, self.shares).shift_to(self.mean + sign * other.mean)

    def centred_paths(self) -> Floats:
        """The paths, moved so that they average to the mean."""
        if not self.path_weights.any():
            return np.tile(self.mean, (len(self.paths), 1))
        usual = self.path_weights @ self.paths / self.path_weights.sum()
        return np.where(self.path_weights[:, None] > 0, self.paths - usual, 0) + self.mean

    def clip(self, lowest: float, highest: Floats | float) -> "Forecast":
        ceiling = np.broadcast_to(highest, self.mean.shape)[:, None]
        floor = np.full_like(ceiling, lowest)
        totals = np.clip(self.totals, floor.cumsum(axis=0), ceiling.cumsum(axis=0))
        return replace(
            self,
            mean=np.clip(self.mean, lowest, highest),
            quantiles=np.clip(self.quantiles, floor, ceiling),
            totals=np.maximum.accumulate(totals) if lowest >= 0 else totals,
        )


class Model(Protocol):
    name: ClassVar[str]
    # Raised when saved state no longer fits. The model is then taught the stored series again.
    version: ClassVar[int]

    def __init__(self, subject: Subject) -> None: ...

    @property
    def inputs(self) -> tuple[str, ...]:
        """Those of the subject's inputs that it makes use of."""

    @property
    def history_days(self) -> float: ...

    def notes(self) -> list[str]:
        """Sentences for its user on what it has chosen or found."""

    def learn(self, start_s: int, values: Floats, inputs: Inputs = NO_INPUTS) -> None:
        """Take consecutive steps, NaN for gaps. How they are cut into calls makes no difference.

        Steps that lie before the end of what was already learnt are ignored.
        """

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        """Changes nothing. Steps without an input are forecast as if there were none."""

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        """The forecast's mean alone, which costs less."""

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        """The part of the mean that answers prices. None from a model that tells none apart."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
