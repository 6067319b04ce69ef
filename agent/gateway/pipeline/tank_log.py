"""A tank's readings by five-minute tick, which is how the estimator takes them."""

from collections.abc import Mapping

import numpy as np

from agent.gateway.pipeline.quarters import Quarters
from forecasting.core.arrays import Floats, State
from forecasting.core.time import STEP_S, TICK_S


class TankLog:
    def __init__(self, power: str, gauges: list[str]) -> None:
        self._power, self._gauges = power, gauges
        self._ticks = Quarters(0, TICK_S)
        self._first: dict[str, tuple[float, float]] = {}  # each gauge's very first reading

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        if self._power in readings:
            self._ticks.add(self._power, time_s, readings[self._power], hold_s)
        for gauge in self._gauges:
            # Marked, not held: an old temperature would pass for a tank at rest.
            if (value := readings.get(gauge)) is not None:
                self._ticks.mark(gauge, time_s, value)
                if gauge not in self._first:
                    self._first[gauge] = (time_s, value)

    def opening(self, start_s: int) -> Floats:
        """The gauges at the start of the very first quarter hour. NaN at any other."""
        firsts = (self._first.get(gauge, (0.0, 0.0)) for gauge in self._gauges)
        return np.array([value if 0 <= at - start_s < TICK_S else np.nan for at, value in firsts])

    def close(self, start_s: int) -> tuple[Floats, Floats]:
        """A quarter hour's power by tick, and its gauges as ticks x gauges. NaN where unknown."""
        while self._ticks.open_s < start_s:
            self._ticks.skip_empty(start_s)
            if self._ticks.open_s < start_s:
                self._ticks.close()
        ticks = [self._ticks.close() for _ in range(STEP_S // TICK_S)]
        gauges = [[tick.ends.get(gauge) for gauge in self._gauges] for tick in ticks]
        return np.array([tick.mean(self._power) for tick in ticks], dtype=float), np.array(
            gauges, dtype=float
        )

    def state(self) -> State:
        return {"ticks": self._ticks.state(), "first": self._first}

    def restore(self, state: State) -> None:
        self._ticks.restore(state["ticks"])
        self._first = {gauge: (at, value) for gauge, (at, value) in state["first"].items()}
