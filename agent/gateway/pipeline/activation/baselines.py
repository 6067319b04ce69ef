"""Keeps the baselines of an asset's acknowledged offers, so that a notice can freeze one."""

from collections.abc import Collection
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta

from agent.common.contract.site import Quality
from agent.gateway.pipeline.activation.notices import LATEST_S, Period
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S, STEPS_PER_DAY

# The latest few are all kept. Before them, one in each period serves a notice that is very late.
LATEST, PERIOD_S = 10, 2 * HOUR_S

_Powers = Annotated[list[float], Meta(min_length=HORIZON_STEPS)]
_Saved = dict[int, tuple[float, _Powers, list[Period] | None, Quality | None]]


class Baseline(NamedTuple):
    issued_s: float
    power_kw: Floats
    # Release 0.1.0 saved neither of these.
    planned: list[Period] | None  # the activations that it includes
    quality: Quality | None

    @property
    def start_s(self) -> int:
        return int(self.issued_s - self.issued_s % STEP_S)

    def can_settle(self, start_s: int, end_s: int) -> bool:
        """Return whether it covers an activation, and was made without knowing of it."""
        is_planned = any(a < end_s and start_s < b for a, b in self.planned or ())
        return self.issued_s < start_s < self.start_s + HORIZON_STEPS * STEP_S and not is_planned

    def at(self, start_s: int) -> float | None:
        """Return the power in a quarter hour. Beyond its end, the baseline's last day repeats."""
        step = (start_s - self.start_s) // STEP_S
        if step >= HORIZON_STEPS:
            step = HORIZON_STEPS - STEPS_PER_DAY + step % STEPS_PER_DAY
        return float(self.power_kw[step]) if step >= 0 else None


class Baselines:
    state_version = 3

    def __init__(self) -> None:
        self.numbered: dict[int, Baseline] = {}  # oldest first

    def add(self, baseline: Baseline, frozen: Collection[int | None]) -> None:
        """Add a baseline, and thin out the older ones that no booking has frozen."""
        self.numbered[max(self.numbered, default=0) + 1] = baseline
        periods = set()
        for number, each in list(self.numbered.items())[:-LATEST]:
            period = each.issued_s // PERIOD_S
            is_old = each.issued_s < baseline.issued_s - LATEST_S - PERIOD_S
            if (is_old or period in periods) and number not in frozen:
                del self.numbered[number]
            periods.add(period)

    def choose(self, period: Period, booked: Collection[Period], now_s: float) -> int | None:
        """Return the latest that can settle a period, and includes nothing since withdrawn."""
        for number, each in reversed(self.numbered.items()):
            # Bookings are forgotten a day after their end, which is no withdrawal.
            recent = (span for span in each.planned or () if span[1] >= now_s - LATEST_S)
            if each.can_settle(*period) and all(span in booked for span in recent):
                return number
        return None

    def part(self, slot: int | None) -> Part:
        """Return the part for one of `LATEST` slots, or with None for all older baselines.

        The latest baselines take the slots in turn, so that a new one rewrites no other.
        """
        return Part(self, lambda: self._state(slot), self._restore, _Saved)

    @staticmethod
    def upgrade_state(_version: int, state: State) -> State:
        """Add one field, as each version did."""
        return {number: [*each, None] for number, each in state.items()}

    def _state(self, slot: int | None) -> State:
        last_older = max(self.numbered, default=0) - LATEST
        return {
            str(number): [each.issued_s, each.power_kw.tolist(), each.planned, each.quality]
            for number, each in self.numbered.items()
            if slot == (number % LATEST if number > last_older else None)
        }

    def _restore(self, state: State) -> None:
        for number, (issued_s, power_kw, planned, quality) in state.items():
            spans = planned and [(start_s, end_s) for start_s, end_s in planned]
            self.numbered[int(number)] = Baseline(issued_s, np.array(power_kw), spans, quality)
        self.numbered = dict(sorted(self.numbered.items()))
