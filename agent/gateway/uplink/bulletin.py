"""Messages for other systems. Each round takes the place of the last, so none goes out late."""

import threading
from collections.abc import Iterable
from typing import NamedTuple


class Notice(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class Bulletin:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._current: list[Notice] = []
        self._unsent: list[Notice] = []

    def replace(self, notices: Iterable[Notice]) -> None:
        """What the broker already retains is not sent again."""
        notices = list(notices)
        with self._lock:
            held = {each for each in self._current if each.retained} - set(self._unsent)
            self._current, self._unsent = notices, [each for each in notices if each not in held]

    def resend_retained(self) -> None:
        with self._lock:
            self._unsent = [each for each in self._current if each.retained or each in self._unsent]

    def first(self) -> Notice | None:
        with self._lock:
            return next(iter(self._unsent), None)

    def acknowledge(self, notice: Notice) -> None:
        with self._lock:
            self._unsent = [each for each in self._unsent if each != notice]
