"""The baselines that an asset's offers have given, so that a notice can freeze one."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from agent.gateway.pipeline.activation.notices import LATEST_S
from forecasting.core.arrays import Floats, State
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S, STEPS_PER_DAY

# The latest few are all kept. Before them, one in each period serves a notice that is very late.
LATEST, PERIOD_S = 10, 2 * HOUR_S
SAVED = 2


class Baseline(NamedTuple):
    issued_s: float
    power_kw: Floats

    @property
    def start_s(self) -> int:
        return int(self.issued_s - self.issued_s % STEP_S)

    def reaches(self, time_s: float) -> bool:
        return time_s < self.start_s + HORIZON_STEPS * STEP_S

    def at(self, start_s: int) -> float | None:
        """Beyond its end, its last day repeats."""
        step = (start_s - self.start_s) // STEP_S
        if step >= HORIZON_STEPS:
            step = HORIZON_STEPS - STEPS_PER_DAY + step % STEPS_PER_DAY
        return float(self.power_kw[step]) if step >= 0 else None


class Baselines:
    def __init__(self) -> None:
        self.numbered: dict[int, Baseline] = {}  # oldest first
        # Stands in for the last one, which still allows for an activation that has been moved.
        self.instead: int | None = None

    def add(self, baseline: Baseline, frozen: Collection[int | None]) -> None:
        self.numbered[max(self.numbered, default=0) + 1], self.instead = baseline, None
        periods = set()
        for number, each in list(self.numbered.items())[:-LATEST]:
            period = each.issued_s // PERIOD_S
            is_old = each.issued_s < baseline.issued_s - LATEST_S - PERIOD_S
            if (is_old or period in periods) and number not in frozen:
                del self.numbered[number]
            periods.add(period)

    def choose(self, start_s: float) -> int | None:
        """The last one that cannot have seen the activation, or failing that the first."""
        reaching = [number for number, each in self.numbered.items() if each.reaches(start_s)]
        before = [number for number in reaching if self.numbered[number].issued_s <= start_s]
        if self.instead in before:
            return self.instead
        return before[-1] if before else next(iter(reaching), None)

    def state(self, frozen: Collection[int | None]) -> State:
        kept = {*frozen, *list(self.numbered)[-SAVED:]}
        return {
            str(number): [each.issued_s, each.power_kw.tolist()]
            for number, each in self.numbered.items()
            if number in kept
        }

    def restore(self, state: State) -> None:
        self.numbered = {
            int(number): Baseline(issued_s, np.array(power_kw))
            for number, (issued_s, power_kw) in state.items()
        }
