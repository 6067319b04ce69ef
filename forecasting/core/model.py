"""The interface of every forecasting model, and the forecast that a model returns."""

from collections.abc import Callable, Mapping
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

# The kind "ev" is whether a car is plugged in, and "charging" is its power.
Kind = Literal["load", "hot-water", "heat-pump", "pv", "ev", "charging"]

# Inputs are other series that are known ahead, by name, with a value or NaN for each step.
Inputs = Mapping[str, Floats]
NO_INPUTS: Inputs = MappingProxyType({})
OUTDOOR, IRRADIANCE, OUTSIDE_PV = "outdoor_c", "irradiance_w_m2", "forecast_kw"
PRICE = "price"  # The name of every price input starts with this.
# Only `learn` gets this input. It is 1 where a value was spread out from a coarser step.
SPREAD = "spread"


@dataclass(frozen=True)
class Subject:
    """What a model is told about its series before it sees any values."""

    step_s: int  # It must divide a day.
    calendar: Calendar = field(default_factory=Calendar)
    usual: float = 0.0  # a guess at its mean
    lowest: float = -np.inf
    highest: float = np.inf
    kind: Kind = "load"
    inputs: tuple[str, ...] = ()  # the names of the inputs that the model may use
    # What an error costs at each step of the local day, for models that weigh errors by price.
    error_costs: tuple[float, ...] | None = None

    @property
    def clock(self) -> Calendar:
        """Return the calendar that the series follows. The sun knows no summer time or holidays."""
        return self.calendar.standard_time() if self.kind == "pv" else self.calendar


@dataclass(frozen=True)
class Forecast:
    mean: Floats  # per step
    quantiles: Floats  # steps x LEVELS
    totals: Floats  # steps x TOTAL_LEVELS, of the values summed from the first step
    # Each row of PATHS x steps is one sample path. The same row of two series' forecasts comes from
    # the same past days. A row for which there is too little history has a weight of zero.
    paths: Floats
    path_weights: Floats

    @classmethod
    def of_paths(cls, paths: Floats, weights: Floats) -> "Forecast":
        """Return the forecast that summarises sample paths, whose weights must add up to 1."""
        quantiles = weighted_quantiles(paths.T, weights, LEVELS)
        totals = weighted_quantiles(paths.cumsum(axis=1).T, weights, TOTAL_LEVELS)
        return cls(weights @ paths, quantiles, totals, paths, weights)

    @property
    def shares(self) -> Floats:
        """Return the paths' weights, scaled to add up to 1."""
        weights = self.path_weights if self.path_weights.any() else np.ones(len(self.paths))
        return np.asarray(weights / weights.sum())

    def overlay(self, better: "Forecast", steps: Flags) -> "Forecast":
        """Return this forecast with the flagged steps taken from a better one."""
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
        """Return a forecast with the same uncertainty around another mean."""
        shift = mean - self.mean
        totals = self.totals + shift.cumsum()[:, None]
        return Forecast(
            mean, self.quantiles + shift[:, None], totals, self.paths + shift, self.path_weights
        )

    def scaled(self, factor: float) -> "Forecast":
        """Return this forecast with all its values multiplied by a factor of zero or more."""
        values = self.mean, self.quantiles, self.totals, self.paths
        mean, quantiles, totals, paths = (factor * each for each in values)
        return Forecast(mean, quantiles, totals, paths, self.path_weights)

    def plus(self, other: "Forecast", sign: float) -> "Forecast":
        """Return the sum or difference of two forecasts, path by path to keep their correlation."""
        paths = self.centred_paths() + sign * other.centred_paths()
        return Forecast.of_paths(paths, self.shares).shift_to(self.mean + sign * other.mean)

    def centred_paths(self) -> Floats:
        """Return the paths, shifted so that they average to the mean."""
        if not self.path_weights.any():
            return np.tile(self.mean, (len(self.paths), 1))
        usual = self.path_weights @ self.paths / self.path_weights.sum()
        return np.where(self.path_weights[:, None] > 0, self.paths - usual, 0) + self.mean

    def clip(self, lowest: float, highest: Floats | float) -> "Forecast":
        """Return this forecast with its mean, quantiles and totals clipped, but not its paths."""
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
    # Raise this when saved state no longer fits. The model is then retrained on the stored series.
    version: ClassVar[int]

    def __init__(self, subject: Subject) -> None: ...

    @property
    def inputs(self) -> tuple[str, ...]:
        """Return those of the subject's inputs that the model uses."""

    @property
    def history_days(self) -> float: ...

    def notes(self) -> list[str]:
        """Return sentences that tell the user what the model has chosen or found."""

    def learn(self, start_s: int, values: Floats, inputs: Inputs = NO_INPUTS) -> None:
        """Learn consecutive steps, with NaN for gaps. Steps that were already learnt are ignored.

        The result is the same however the steps are divided among calls.
        """

    def forecast(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Forecast:
        """Return a forecast without changing the model. An input may be NaN at any step."""

    def expect(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats:
        """Return only the forecast's mean, which is cheaper to compute."""

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        """Return the part of the mean that is due to prices, or None if the model cannot tell."""

    def state(self, pack: Callable[[State], object] = dict) -> State:
        """Return the state. Each large piece goes through `pack`, which may make it smaller."""

    def restore(self, state: State) -> None: ...
