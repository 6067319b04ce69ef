"""Records what a flexible asset has done lately, since a notice may come after the fact."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import MutableSequence
from itertools import pairwise

import msgspec
import numpy as np
from msgspec import Struct

from agent.gateway.pipeline.assets.base import Condition
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State
from forecasting.core.time import HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP

KNOT_EVERY_S = 10
KNOTS_KEPT_S = HOUR_S
SAVED_ERROR = 1.8  # in kW x seconds, which is half a watt hour, and in seconds

# The times since a quarter hour's start, and its two running sums at each. All begin with 0.
Knots = tuple[MutableSequence[float], MutableSequence[float], MutableSequence[float]]


class QuarterRecord(Struct, array_like=True, gc=False):
    power_kw: float | None
    reduce: Condition
    increase: Condition
    disturbed: bool  # The models do not learn a disturbed quarter hour.


class AssetHistory:
    """Records an asset's recent energy and condition, since a notice may come late.

    An activation may start and end inside a quarter hour, whose energy is then cut there.
    """

    def __init__(self) -> None:
        self.quarters: dict[int, QuarterRecord] = {}  # oldest first
        # Both hold the quarter hour's running sums: power x seconds, and seconds.
        self._knots: dict[int, Knots] = {}  # by quarter hour
        self._cuts: dict[int, list[float]] = {}  # by time; empty until that has passed

    def observe(self, time_s: float, sums: list[float]) -> None:
        start_s = int(time_s - time_s % STEP_S)
        self._knot(start_s, time_s - start_s, sums)

    def close(self, start_s: int, sums: list[float] | None, record: QuarterRecord) -> None:
        """Record a quarter hour. `sums` is None if its power came from a counter."""
        self.quarters[start_s] = record
        if sums:
            self._knot(start_s, STEP_S, sums)
        else:
            self._knots.pop(start_s, None)
            self._cuts |= {s: [] for s in self._cuts if start_s < s < start_s + STEP_S}
        self._knots = {s: each for s, each in self._knots.items() if s > start_s - KNOTS_KEPT_S}

    def cut_at(self, time_s: int) -> None:
        if time_s % STEP_S:
            self._cuts.setdefault(time_s, [])
            self._take_cuts()

    def forget_before(self, time_s: float) -> None:
        while self.quarters and (oldest_s := next(iter(self.quarters))) + STEP_S <= time_s:
            del self.quarters[oldest_s]
        self._cuts = {s: each for s, each in self._cuts.items() if s >= time_s}

    def energy_kwh(self, start_s: int, from_s: int, to_s: int) -> float | None:
        """Return the energy in a part of the quarter hour from `start_s`, or None in a gap."""
        mean_kw = self.quarters[start_s].power_kw if start_s in self.quarters else None
        if mean_kw is None:
            return None

        def until(time_s: int) -> float:
            total, seconds = self._cuts.get(time_s) or (0.0, 0.0)
            return total + (time_s - start_s - seconds) * mean_kw

        return (until(to_s) - until(from_s)) / HOUR_S

    def ticks_kw(self, start_s: int, mean_kw: float) -> list[float]:
        """Return the power in each tick of the quarter hour just closed, or else its mean."""
        if start_s not in self._knots:
            return [mean_kw] * TICKS_PER_STEP
        edges = [_sums_at(self._knots[start_s], at_s) for at_s in range(0, STEP_S + 1, TICK_S)]
        return [
            (total - before + (TICK_S - (seconds - before_s)) * mean_kw) / TICK_S
            for (before, before_s), (total, seconds) in pairwise(edges)
        ]

    def parts(self) -> tuple[Part, Part]:
        """Return the closed quarter hours apart from the running sums, which change often."""
        knots = dict[int, list[tuple[float, float, float]]]
        return Part.of(self), Part(self, self._knots_state, self._restore_knots, knots)

    def state(self) -> State:
        return {"quarters": msgspec.to_builtins(self.quarters), "cuts": dict(self._cuts)}

    def restore(self, state: State) -> None:
        quarters = msgspec.convert(state["quarters"], dict[int, QuarterRecord], str_keys=True)
        self.quarters = dict(sorted(quarters.items()))
        self._cuts = {int(time_s): sums for time_s, sums in state["cuts"].items()}

    def _knots_state(self) -> State:
        return {
            str(start_s): _simplify(np.array(knots).T).round(2).tolist()
            for start_s, knots in self._knots.items()
        }

    def _restore_knots(self, state: State) -> None:
        for start_s, knots in state.items():
            for offset_s, *sums in knots:
                self._knot(int(start_s), offset_s, sums)

    def _knot(self, start_s: int, offset_s: float, sums: list[float]) -> None:
        if start_s not in self._knots:
            self._knots[start_s] = (array("d", [0]), array("d", [0]), array("d", [0]))
        offsets, totals, seconds = self._knots[start_s]
        if offset_s:
            # The newest knot of each short interval replaces the others.
            place = bisect_left(offsets, offset_s - offset_s % KNOT_EVERY_S, 1)
            del offsets[place:], totals[place:], seconds[place:]
            offsets.append(offset_s)
            totals.append(sums[0])
            seconds.append(sums[1])
            self._take_cuts()

    def _take_cuts(self) -> None:
        for time_s, sums in self._cuts.items():
            knots = None if sums else self._knots.get(time_s - time_s % STEP_S)
            if knots and knots[0][-1] >= time_s % STEP_S:
                sums += _sums_at(knots, time_s % STEP_S)


def _sums_at(knots: Knots, offset_s: float) -> tuple[float, float]:
    """Return the running sums at a time, interpolated between the knots around it."""
    offsets, totals, seconds = knots
    at = bisect_right(offsets, offset_s) - 1
    if offsets[at] == offset_s or at == len(offsets) - 1:
        return totals[at], seconds[at]
    between_s, since_s = offsets[at + 1] - offsets[at], offset_s - offsets[at]
    return (
        (totals[at + 1] - totals[at]) / between_s * since_s + totals[at],
        (seconds[at + 1] - seconds[at]) / between_s * since_s + seconds[at],
    )


def _simplify(knots: Floats) -> Floats:
    """Return the few knots from which the rest can be interpolated (Ramer-Douglas-Peucker)."""
    (offsets, *columns), kept = knots.T, [0, len(knots) - 1]
    while True:
        errors = sum(abs(np.interp(offsets, offsets[kept], each[kept]) - each) for each in columns)
        if not np.max(errors) > SAVED_ERROR:
            return knots[kept]
        kept = sorted([*kept, int(np.argmax(errors))])
