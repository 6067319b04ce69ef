"""Limits how often something outside can make the agent write or send."""

from collections import deque


class RateLimit:
    def __init__(self, times: int, period_s: float) -> None:
        self._taken: deque[float] = deque(maxlen=times)
        self._period_s = period_s

    def take(self, now: float) -> bool:
        """Count one more event and return True, unless it is over the limit. `now` is monotonic."""
        if len(self._taken) == self._taken.maxlen and now - self._taken[0] < self._period_s:
            return False
        self._taken.append(now)
        return True
