"""Keeps the log short: a line is written once an hour, and its repeats are counted."""

import logging
import threading

from agent.common import clock
from forecasting.core.time import HOUR_S

MOST_LINES = 60  # This many different lines are written in an hour.

log = logging.getLogger("flexcast")


class RepeatFilter(logging.Filter):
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
