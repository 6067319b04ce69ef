"""Limits how often the agent writes, sends or logs, whatever happens outside."""

import logging
import threading
from collections import deque

from agent.common import clock
from forecasting.core.time import HOUR_S

MOST_LINES = 60  # This many different lines are logged in an hour.

log = logging.getLogger("flexcast")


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


class RepeatFilter(logging.Filter):
    """Keeps the log short: a line is written once an hour, and its repeats are counted."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._since = clock.monotonic()
        self._repeats: dict[str, int] = {}
        self._others = 0

    def filter(self, record: logging.LogRecord) -> bool:
        if hasattr(record, "is_summary"):
            return True
        text = record.getMessage()
        with self._lock:
            if text in self._repeats:
                self._repeats[text] += 1
            elif len(self._repeats) < MOST_LINES:
                self._repeats[text] = 0
                return True
            else:
                self._others += 1
        return False

    def summarise(self, now: float, *, is_last: bool = False) -> None:
        if now - self._since < HOUR_S and not is_last:
            return
        with self._lock:
            lines = [f"{n} more times: {text}" for text, n in self._repeats.items() if n]
            if self._others:
                lines.append(f"{self._others} other lines were left out")
            self._since, self._repeats, self._others = now, {}, 0
        for line in lines:
            log.info("%s", line, extra={"is_summary": True})
