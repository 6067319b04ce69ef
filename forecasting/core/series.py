"""A series of values at even steps."""

from dataclasses import dataclass

from forecasting.core.arrays import Floats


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
