"""Follows a running order by the power that its assets report with each signal."""

from collections import defaultdict

import numpy as np

from agent.aggregator.orders.state import OrderState, Turn
from agent.aggregator.resources import SIGNS
from forecasting.core.time import STEP_S
from forecasting.pool.turns import POWER, RUNNING

SWITCHING_S = 30  # So soon after its first signal, a reading may be from before the relay switched.
PATIENCE_S = 600  # A compressor can take this long to follow, and a slow device to show it.
LEAST_MISSED_KW, MOST_MISSED_SHARE = 0.2, 0.5
LATE_S = 5  # A step is summed so long after its end, when its last reports have come.


class Monitor:
    """It saves nothing, so a quarter hour that a stopped pool did not hear stays unknown."""

    def __init__(self, state: OrderState) -> None:
        self._state, self._edges_s = state, state.edges_s
        self._first_s: dict[str, float] = {}  # by turn
        self._missing_since_s: dict[str, float] = {}
        # This holds the sum and the count of the reported powers, by step and turn.
        self._heard: dict[int, dict[str, tuple[float, int]]] = defaultdict(dict)

    def take(self, turn: Turn, power_kw: float, now_s: float) -> bool:
        """Note an asset's power, and return whether it has not followed its signal for too long."""
        if not turn.start_s <= now_s <= turn.end_s + LATE_S:
            return False
        # The reading is from just before now, which on an edge is the earlier step.
        step = int(max(now_s - 1 - self._edges_s[0], 0) // STEP_S)
        is_switched = now_s - self._first_s.setdefault(turn.id, now_s) >= SWITCHING_S
        if now_s > self._edges_s[-1] + LATE_S or step >= len(turn.baseline_kw):
            return False
        if is_switched and self._state.status.delivered_kw[step] is None:
            sum_kw, count = self._heard[step].get(turn.id, (0.0, 0))
            self._heard[step][turn.id] = sum_kw + power_kw, count + 1
        sign, held_kw = SIGNS[self._state.terms.direction], turn.figures[RUNNING]
        due_kw = abs(held_kw - turn.baseline_kw[step])
        if sign * (held_kw - power_kw) <= max(LEAST_MISSED_KW, MOST_MISSED_SHARE * due_kw):
            self._missing_since_s.pop(turn.id, None)
            return False
        return now_s - self._missing_since_s.setdefault(turn.id, now_s) >= PATIENCE_S

    def close_steps(self, now_s: float) -> bool:
        """Write the steps that have ended into the status, and return whether there were any."""
        steps = [step for step in self._heard if self._edges_s[step + 1] + LATE_S <= now_s]
        for step in steps:
            self._state.status.delivered_kw[step] = round(self._delivered_kw(step), 3) + 0.0
            del self._heard[step]
        return bool(steps)

    def _delivered_kw(self, step: int) -> float:
        """Return what a step delivered. An asset that has not reported counts as nothing."""
        turns, heard = self._state.as_table(), self._heard[step]
        sum_kw, count = np.array([heard.get(each.id, (0.0, 0)) for each in self._state.turns]).T
        moved_kw = turns.sign * (sum_kw / count.clip(1) - turns.baseline_kw[:, step]) * (count > 0)
        # No signal tells of an asset whose turn is over, so its expected rebound stands in.
        back_kw = turns.rebound_kw(turns.held_terms()[POWER])
        return float(moved_kw @ turns.held_shares()[:, step] - back_kw[:, step].sum())
