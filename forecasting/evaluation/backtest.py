"""Rolling-origin forecasts over a recorded series, each made from the rows before it alone."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.model import NO_INPUTS, Inputs, Model
from forecasting.core.series import Series
from forecasting.core.time import DAY_S


@dataclass(frozen=True)
class Trial:
    """One forecast of a backtest."""

    origin: int  # index of the first step that was forecast
    mean: Floats
    quantiles: Floats
    totals: Floats
    response: Floats | None = None  # the part of the mean that is due to prices


def backtest(
    model: Model, series: Series, origins: Iterable[int], steps: int, inputs: Inputs = NO_INPUTS
) -> Iterator[Trial]:
    """Yield a forecast from each origin. Recorded inputs serve as their own perfect forecasts."""

    def between(first: int, end: int) -> Inputs:
        return {name: values[first:end] for name, values in inputs.items()}

    learnt = 0
    for origin in origins:
        model.learn(series.time_s(learnt), series.values[learnt:origin], between(learnt, origin))
        learnt = origin
        ahead = series.time_s(origin), steps, between(origin, origin + steps)
        forecast = model.forecast(*ahead)
        yield Trial(
            origin, forecast.mean, forecast.quantiles, forecast.totals, model.response(*ahead)
        )


@dataclass(frozen=True)
class Outcomes:
    """One forecaster's forecasts and the measured values, as arrays of origins x steps ahead."""

    series: Series
    origins: Ints
    mean: Floats  # NaN where there is no forecast
    quantiles: Floats | None = None  # with the levels as a third axis

    @classmethod
    def of_trials(cls, series: Series, trials: Sequence[Trial]) -> "Outcomes":
        origins = np.array([trial.origin for trial in trials])
        mean = np.array([trial.mean for trial in trials])
        return cls(series, origins, mean, np.array([trial.quantiles for trial in trials]))

    def with_column(self, values: Floats) -> "Outcomes":
        """Return the outcomes of an outside forecast, which has one value per series step."""
        return Outcomes(self.series, self.origins, values[self.targets])

    def same_weekdays(self) -> "Outcomes":
        """Return the baseline: the mean of the last three same weekdays known at each origin."""
        week = 7 * DAY_S // self.series.step_s
        latest = self.targets - week * (1 + np.arange(self.steps) // week)
        total, count = np.zeros(latest.shape), np.zeros(latest.shape)
        for at in (latest - week * back for back in range(3)):
            past = np.where(at >= 0, self.series.values[np.maximum(at, 0)], np.nan)
            total, count = total + np.nan_to_num(past), count + np.isfinite(past)
        return Outcomes(self.series, self.origins, total / np.where(count, count, np.nan))

    def only(self, steps: Flags) -> "Outcomes":
        return replace(self, mean=np.where(steps, self.mean, np.nan))

    @property
    def steps(self) -> int:
        return int(self.mean.shape[1])

    @property
    def targets(self) -> Ints:
        return self.origins[:, None] + np.arange(self.steps)

    @cached_property
    def actual(self) -> Floats:
        return self.series.values[self.targets]

    @cached_property
    def errors(self) -> Floats:
        """Return the forecast minus the measured value."""
        return self.mean - self.actual

    @cached_property
    def known(self) -> Flags:
        return np.isfinite(self.errors)

    def latest_errors(self) -> Floats:
        """Return one error for each step of the series, from the last forecast that covers it."""
        errors = np.full(len(self.series.values), np.nan)
        for origin, own, known in zip(self.origins, self.errors, self.known, strict=True):
            errors[origin : origin + self.steps][known] = own[known]
        return errors
