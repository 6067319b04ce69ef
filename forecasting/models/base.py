"""The one interface that every model stands behind."""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from forecasting.arrays import Floats, State
from forecasting.calendar import Calendar

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
LEVEL_NAMES = ("q05", "q25", "q50", "q75", "q95")
TOTAL_LEVELS = np.array([0.05, 0.5, 0.95])


@dataclass(frozen=True)
class Subject:
    """What is known of a series before any of its values."""

    step_s: int  # divides a day
    calendar: Calendar = field(default_factory=Calendar)
    usual: float = 0.0  # a guess at its mean
    lowest: float = -np.inf
    highest: float = np.inf


@dataclass(frozen=True)
class Forecast:
    mean: Floats  # per step
    quantiles: Floats  # steps x LEVELS
    totals: Floats  # steps x TOTAL_LEVELS, of the values summed from the first step
    paths: Floats  # whole plausible futures x steps; none while the history is too short
    path_weights: Floats


class Model(Protocol):
    name: ClassVar[str]
    # Raised when saved state no longer fits. The model is then taught the stored series again.
    version: ClassVar[int]

    def __init__(self, subject: Subject) -> None: ...

    @property
    def history_days(self) -> float: ...

    def learn(self, start_s: int, values: Floats) -> None:
        """Take consecutive steps, NaN for gaps. How they are cut into calls makes no difference.

        Steps that lie before the end of what was already learnt are ignored.
        """

    def forecast(self, start_s: int, steps: int) -> Forecast:
        """Changes nothing."""

    def expect(self, start_s: int, steps: int) -> Floats:
        """The forecast's mean alone, which costs less."""

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...
