"""Audits one asset's offers: samples them, keeps what then happened, and judges once a day."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from agent.common.contract.site import Quality
from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State, from_plain, to_plain
from forecasting.core.time import (
    DAY_S,
    HORIZON_STEPS,
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    TICKS_PER_STEP,
)
from forecasting.flexibility.audit import Audit, Evidence, Promises, Record
from forecasting.flexibility.hindsight import Past
from forecasting.flexibility.offer import Offer
from forecasting.flexibility.scenarios import Levels

# The first offer of each period is sampled, at every fourth step or, if offers are rarer, at more.
# The period is no divisor of a day, so the sample moves through all times of day.
SAMPLE_PERIOD_S, STRIDE = 25 * STEP_S, 4
KEPT_S = 4 * DAY_S  # A hold, its aftermath and the wait for the review may each last a day.
LEAD_IN_S = HOUR_S  # Hindsight gets this much of the time before the first promise.
# The last one or two blocks of the trace are saved apart, so the rest is seldom written again.
BLOCK_S = 4 * HOUR_S
# A new home sells no firm power until this many days of its own have been judged.
PROBATION_DAYS = 2.5
SIGNS = {"reduce": -1, "increase": 1}
TICKS = [f"tick_{number}_kw" for number in range(TICKS_PER_STEP)]

_SavedTrace = dict[str, tuple[int, list[float | None]]]


class Trace:
    """The last days' numbers by name and quarter hour."""

    def __init__(self) -> None:
        self.end_s = 0
        self._rings: dict[str, Floats] = defaultdict(partial(np.full, KEPT_S // STEP_S, np.nan))

    def append(self, start_s: int, values: Mapping[str, float | None]) -> None:
        self._move_end(start_s + STEP_S)
        self.revise(start_s, values)

    def revise(self, start_s: int, values: Mapping[str, float | None]) -> None:
        if self.end_s - KEPT_S <= start_s < self.end_s:
            place = start_s % KEPT_S // STEP_S
            for name, value in values.items():
                self._rings[name][place] = np.nan if value is None else round(value, 3)

    def past(self, from_s: int, to_s: int) -> Past:
        from_s = max(from_s, self.end_s - KEPT_S)
        places = np.array(_places(from_s, to_s), int)
        return Past(from_s, {name: ring[places] for name, ring in self._rings.items()})

    def parts(self) -> tuple[Part, Part]:
        older, recent = (partial(self._state, is_recent=each) for each in (False, True))
        return (
            Part(self, older, self._restore, _SavedTrace),
            Part(self, recent, self._restore, _SavedTrace),
        )

    def _move_end(self, end_s: int) -> None:
        """Clear what is older than the days kept, or everything if the clock was set back."""
        first_s = max(self.end_s, end_s - KEPT_S) if end_s >= self.end_s else end_s - KEPT_S
        self.end_s = end_s
        for place in _places(first_s, end_s):
            for ring in self._rings.values():
                ring[place] = np.nan

    def _state(self, *, is_recent: bool) -> State:
        split_s = self.end_s - self.end_s % BLOCK_S - BLOCK_S
        span = (split_s, self.end_s) if is_recent else (split_s + 2 * BLOCK_S - KEPT_S, split_s)
        return {name: [span[0], to_plain(each)] for name, each in self.past(*span).values.items()}

    def _restore(self, state: State) -> None:
        for name, (start_s, values) in state.items():
            end_s = start_s + STEP_S * len(values)
            self._move_end(max(end_s, self.end_s))
            self._rings[name][_places(start_s, end_s)] = from_plain(values)


def _places(from_s: int, to_s: int) -> list[int]:
    return [time_s % KEPT_S // STEP_S for time_s in range(from_s, to_s, STEP_S)]


class Auditor:
    def __init__(self, asset: Asset, turn: int) -> None:
        """`turn` sets the quarter hour of its daily review, so that no two assets share a cycle."""
        self.asset, self.trace, self._turn = asset, Trace(), turn
        self._promises = {direction: Promises() for direction in SIGNS}
        self._audits = {direction: Audit() for direction in SIGNS}
        self._period = self._reviewed_day = 0

    def levels(self, confidence: float) -> Levels:
        return Levels(confidence, *(each.level(confidence) for each in self._audits.values()))

    def records(self) -> dict[str, Record]:
        return {direction: each.record() for direction, each in self._audits.items()}

    def borne_out(self, offer: Offer, quality: Quality) -> Offer:
        """Return the offer without any firm power that a new home's days have not borne out."""
        for direction, audit in self._audits.items():
            if quality == "prior" or (quality != "good" and audit.firm.days < PROBATION_DAYS):
                shift = getattr(offer, direction)
                shift = shift.map(lambda each: replace(each, firm_kw=0 * each.firm_kw))
                offer = replace(offer, **{direction: shift})
        return offer

    def sample(self, start_s: int, offer: Offer) -> None:
        """Note an offer as it is published. Only the time decides what is kept, so it is fair."""
        period = start_s // SAMPLE_PERIOD_S
        if period == self._period:
            return
        stride = max(STRIDE // abs(period - self._period), 1)
        self._period = period
        # The first step has already begun, so nobody can take it.
        steps = np.arange(1 + period // STRIDE % stride, HORIZON_STEPS, stride)
        for direction, promises in self._promises.items():
            promises.add(start_s, getattr(offer, direction), steps)

    def record(
        self, start_s: int, values: Mapping[str, float | None], ticks_kw: list[float]
    ) -> None:
        """Keep an undisturbed quarter hour's numbers, and its power in each tick."""
        self.trace.append(start_s, {**values, **dict(zip(TICKS, ticks_kw, strict=True))})

    def pass_over(self, starts: Iterable[int]) -> None:
        """Hide quarter hours that a late notice has shown to be disturbed."""
        for start_s in starts:
            self.trace.revise(start_s, {"power_kw": None})

    def review_if_due(self, open_s: int) -> None:
        day = (open_s // STEP_S - self._turn) // STEPS_PER_DAY
        if day == self._reviewed_day:
            return
        self._reviewed_day = day
        waiting = [each.earliest_s for each in self._promises.values() if each.earliest_s]
        end_s = min(open_s - self.asset.settles_s, self.trace.end_s)
        past = self.trace.past(min(waiting, default=end_s + LEAD_IN_S) - LEAD_IN_S, end_s)
        is_hidden = np.isnan(past.values.get("power_kw", np.empty(0)))
        if is_hidden.all():
            return
        for values in past.values.values():
            values[is_hidden] = np.nan
        if (hindsight := self.asset.hindsight(past)) is None:
            return
        # A hold may end within a step, and then it matters when in the step the power was drawn.
        above_mean_kw = np.column_stack([past[name] - past["power_kw"] for name in TICKS])
        for (direction, sign), possible in zip(SIGNS.items(), hindsight, strict=True):
            movable_kw = np.maximum(possible.movable_kw[:, None] - sign * above_mean_kw, 0).ravel()
            evidence = Evidence(
                past.start_s,
                possible.longest_s,
                movable_kw,
                self.asset.aftermath_s,
                possible.off_from,
            )
            self._audits[direction].review(self._promises[direction], evidence)

    def parts(self) -> dict[str, Part]:
        older, recent = self.trace.parts()
        parts = {"audit": Part.of(self), "audit trace": older, "audit recent trace": recent}
        for direction in SIGNS:
            parts[f"{direction} promises"] = Part.of(self._promises[direction])
            parts[f"{direction} record"] = Part.of(self._audits[direction])
        return parts

    def state(self) -> State:
        return {"period": self._period, "day": self._reviewed_day}

    def restore(self, state: State) -> None:
        self._period, self._reviewed_day = int(state["period"]), int(state["day"])
