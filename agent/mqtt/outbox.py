"""Messages that the broker has not acknowledged yet."""

import threading
from collections import deque
from dataclasses import dataclass

from agent.site.messages import Message

MOST_MEASUREMENTS = 7 * 96


@dataclass(frozen=True, eq=False)
class Letter:
    topic: str
    payload: bytes
    retained: bool


class Outbox:
    """The newest of each retained topic goes first, then the measurements in order."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._current: dict[str, Letter] = {}
        self._unsent: dict[str, Letter] = {}
        self._measurements: deque[Letter] = deque(maxlen=MOST_MEASUREMENTS)

    def __len__(self) -> int:
        return len(self._unsent) + len(self._measurements)

    def put(self, message: Message) -> None:
        letter = Letter(message.topic, message.encoded(), message.retained)
        with self._lock:
            if letter.retained:
                self._current[letter.topic] = self._unsent[letter.topic] = letter
            else:
                self._measurements.append(letter)

    def resend_retained(self) -> None:
        """A broker may have lost them, and after a broken connection it holds our will."""
        with self._lock:
            self._unsent = dict(self._current)

    def first(self) -> Letter | None:
        with self._lock:
            return next(iter(self._unsent.values() or self._measurements), None)

    def acknowledge(self, letter: Letter) -> None:
        with self._lock:
            if self._unsent.get(letter.topic) is letter:
                del self._unsent[letter.topic]
            elif self._measurements and self._measurements[0] is letter:
                self._measurements.popleft()
