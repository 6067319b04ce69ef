"""Records what a flexible asset has done lately, since a notice may come after the fact."""

import msgspec
import numpy as np
from msgspec import Struct

from agent.gateway.pipeline.assets.base import Condition
from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import Floats, State
from forecasting.core.time import HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP

KNOT_EVERY_S = 10
KNOTS_KEPT_S = HOUR_S
TICK_EDGES_S = np.arange(0.0, STEP_S + 1, TICK_S)
SAVED_ERROR = 1.8  # in kW x seconds, which is half a watt hour, and in seconds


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
        self.quarters: dict[int, QuarterRecord] = {}
        # Both hold the quarter hour's running sums: power x seconds, and seconds.
        self._knots: dict[int, Floats] = {}  # by quarter hour; each row starts with its time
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
        while self.quarters and (oldest_s := min(self.quarters)) + STEP_S <= time_s:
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

    def ticks_kw(self, start_s: int, mean_kw: float) -> Floats:
        """Return the power in each tick of the quarter hour just closed, or else its mean."""
        if start_s not in self._knots:
            return np.full(TICKS_PER_STEP, mean_kw)
        offsets, *sums = _used(self._knots[start_s]).T
        at_edges = (np.interp(TICK_EDGES_S, offsets, each) for each in sums)
        total, seconds = (each[1:] - each[:-1] for each in at_edges)
        return np.asarray((total + (TICK_S - seconds) * mean_kw) / TICK_S)

    def parts(self) -> tuple[Part, Part]:
        """Return the closed quarter hours apart from the running sums, which change often."""
        knots = dict[int, list[tuple[float, float, float]]]
        return Part.of(self), Part(self, self._knots_state, self._restore_knots, knots)

    def state(self) -> State:
        return {"quarters": msgspec.to_builtins(self.quarters), "cuts": dict(self._cuts)}

    def restore(self, state: State) -> None:
        self.quarters = msgspec.convert(state["quarters"], dict[int, QuarterRecord], str_keys=True)
        self._cuts = {int(time_s): sums for time_s, sums in state["cuts"].items()}

    def _knots_state(self) -> State:
        return {str(s): _simplify(_used(each)).round(2).tolist() for s, each in self._knots.items()}

    def _restore_knots(self, state: State) -> None:
        for start_s, knots in state.items():
            for offset_s, *sums in knots:
                self._knot(int(start_s), offset_s, sums)

    def _knot(self, start_s: int, offset_s: float, sums: list[float]) -> None:
        if start_s not in self._knots:
            self._knots[start_s] = np.zeros((STEP_S // KNOT_EVERY_S + 1, 3))
        self._knots[start_s][int(offset_s // KNOT_EVERY_S)] = offset_s, *sums
        self._take_cuts()

    def _take_cuts(self) -> None:
        for time_s, sums in self._cuts.items():
            knots = None if sums else self._knots.get(time_s - time_s % STEP_S)
            if knots is not None and knots[:, 0].max() >= time_s % STEP_S:
                offsets, *columns = _used(knots).T
                sums += [float(np.interp(time_s % STEP_S, offsets, each)) for each in columns]


def _used(knots: Floats) -> Floats:
    """Return the rows that have been written, after one for the start of the quarter hour."""
    return np.concatenate([np.zeros((1, 3)), knots.compress(knots[:, 0] > 0, axis=0)])


def _simplify(knots: Floats) -> Floats:
    """Return the few knots from which the rest can be interpolated (Ramer-Douglas-Peucker)."""
    (offsets, *columns), kept = knots.T, [0, len(knots) - 1]
    while True:
        errors = sum(abs(np.interp(offsets, offsets[kept], each[kept]) - each) for each in columns)
        if not np.max(errors) > SAVED_ERROR:
            return knots[kept]
        kept = sorted([*kept, int(np.argmax(errors))])
