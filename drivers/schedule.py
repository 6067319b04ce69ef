"""Whose turn it is on a bus. Units that fail get the time that the others leave."""

import math
from dataclasses import dataclass

LONGEST_BACKOFF_S = 30.0
SHORTEST_TRY_S = 0.15
# A slow unit, or any on a bus without idle time, still gets a try of full length this often,
FULL_TRY_EVERY_S = 90.0
# as long as such tries take no more than this share of the bus.
INTRUSION_SHARE = 0.04


@dataclass
class Turn:
    period_s: float
    timeout_s: float
    due: float
    misses: int = 0
    has_answered: bool = False
    fully_tried: float = -math.inf

    @property
    def is_failing(self) -> bool:
        """One lost frame is routine on RS-485, so it costs a working unit nothing."""
        return self.misses > self.has_answered


class Schedule:
    def __init__(self, turns: list[Turn]) -> None:
        self._turns = turns
        self._start = min(turn.due for turn in turns)
        self._intrusion_due = -math.inf

    def next(self, now: float) -> tuple[int, float, float]:
        """Which turn comes next, when, and how long it may wait for a reply."""
        working = [turn for turn in self._turns if not turn.is_failing]
        busy_from = min((turn.due for turn in working), default=math.inf)
        usual_room_s = min((turn.period_s for turn in working), default=math.inf) / 3
        oldest = min((turn.fully_tried for turn in self._turns if turn.is_failing), default=0.0)

        def slot(turn: Turn) -> tuple[float, float]:
            start = max(turn.due, now)
            room_s = 0.8 * (busy_from - start)
            if not turn.is_failing or room_s >= turn.timeout_s:
                return turn.due, turn.timeout_s
            overdue = max(oldest + FULL_TRY_EVERY_S, self._intrusion_due)
            if turn.fully_tried > oldest:
                overdue = math.inf
            if overdue > start and room_s >= max(usual_room_s, SHORTEST_TRY_S):
                return turn.due, room_s
            return overdue, turn.timeout_s

        slots = [slot(turn) for turn in self._turns]
        index = min(range(len(slots)), key=lambda n: (slots[n][0], self._turns[n].fully_tried))
        return index, *slots[index]

    def record(self, index: int, timeout_s: float, now: float, *, answered: bool) -> None:
        turn = self._turns[index]
        if timeout_s >= turn.timeout_s:
            turn.fully_tried = now
            if turn.is_failing and not answered:
                self._intrusion_due = now + timeout_s / INTRUSION_SHARE
        if answered:
            turn.misses, turn.has_answered = 0, True
            # On a common beat, so that the idle time comes in one piece.
            beats = math.floor((max(now, turn.due) - self._start) / turn.period_s + 1e-6)
            turn.due = self._start + (beats + 1) * turn.period_s
        else:
            backoff = turn.period_s * 2 ** min(turn.misses, 10)
            turn.misses += 1
            turn.due = now + min(backoff, max(LONGEST_BACKOFF_S, turn.period_s))
