"""Rolling-origin forecasts over a recorded series, each made from the rows before it alone."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from forecasting.core.arrays import Floats
from forecasting.core.model import NO_INPUTS, Inputs, Model


@dataclass(frozen=True)
class Series:
    start_s: int
    step_s: int
    values: Floats  # NaN in gaps

    @property
    def end_s(self) -> int:
        return self.time_s(len(self.values))

    def time_s(self, index: int) -> int:
        return self.start_s + index * self.step_s


@dataclass(frozen=True)
class Trial:
    origin: int  # index of the first step that was forecast
    mean: Floats
    quantiles: Floats
    totals: Floats
    response: Floats | None = None  # the part of the mean that answers prices


def backtest(
    model: Model, series: Series, origins: Iterable[int], steps: int, inputs: Inputs = NO_INPUTS
) -> Iterator[Trial]:
    """`inputs` run beside the series, and are taken as perfect forecasts of themselves."""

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
