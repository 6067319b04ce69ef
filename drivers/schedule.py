"""Whose turn it is on a bus. Units that fail get the time that the others leave."""

from dataclasses import dataclass

LONGEST_BACKOFF_S = 30.0
# On a bus with no idle time, a failing unit is still tried this long after it was due.
LONGEST_WAIT_S = 60.0


@dataclass
class Turn:
    period_s: float
    cost_s: float  # how long the bus is held if the unit stays silent
    due: float
    misses: int = 0

    def record(self, answered: bool, now: float) -> None:
        self.misses = 0 if answered else self.misses + 1
        if answered:
            self.due = max(self.due + self.period_s, now)
        else:
            backoff = self.period_s * 2 ** min(self.misses - 1, 10)
            self.due = now + min(backoff, max(LONGEST_BACKOFF_S, self.period_s))


def next_turn(turns: list[Turn], now: float) -> tuple[int, float]:
    """Which turn comes next, and when."""
    next_healthy = min((turn.due for turn in turns if not turn.misses), default=float("inf"))

    def start(turn: Turn) -> float:
        fits = max(turn.due, now) + turn.cost_s <= next_healthy
        # One lost frame is routine on RS-485, so the first miss costs a unit nothing.
        return turn.due if turn.misses <= 1 or fits else turn.due + LONGEST_WAIT_S

    index = min(range(len(turns)), key=lambda n: start(turns[n]))
    return index, start(turns[index])
