"""Messages that the broker has not acknowledged yet."""

import threading
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from agent.common.contract.site import Delivery, Flexibility, Measurement, Message

MOST_MEASUREMENTS = 10 * 96
MOST_DELIVERIES = 512
MOST_ACKNOWLEDGED = 256


@dataclass(frozen=True, eq=False, slots=True)
class Letter:
    topic: str
    payload: bytes
    start_s: int | None = None  # of a measurement
    activation: str | None = None  # the id of a delivery
    is_offer: bool = False

    @property
    def retained(self) -> bool:
        return self.start_s is None and self.activation is None


class Outbox:
    """The newest of each retained topic goes first, then deliveries, then measurements by start.

    A measurement's revision takes the place of a waiting one, and so does a later delivery for the
    same activation. Beyond the limits, the oldest go.
    """

    def __init__(self) -> None:
        self.holds_measurements = False
        self.delivered_s = 0  # the start of the newest measurement that has arrived
        self.dropped = 0
        # The offers that the broker has acknowledged wait here until the agent's loop takes them.
        self.acknowledged_offers: deque[Letter] = deque(maxlen=MOST_ACKNOWLEDGED)
        self._lock = threading.Lock()
        self._current: dict[str, Letter] = {}
        self._unsent: dict[str, Letter] = {}
        self._deliveries: dict[str, Letter] = {}
        self._measurements: dict[int, Letter] = {}

    def __len__(self) -> int:
        return len(self._unsent) + len(self._deliveries) + len(self._measurements)

    def put(self, *messages: Message) -> None:
        self._add([_letter(message) for message in messages])

    def holds_delivery(self, activation: str) -> bool:
        return activation in self._deliveries

    def holds_offer(self) -> bool:
        with self._lock:
            return any(each.is_offer for each in self._unsent.values())

    def measurements(self) -> dict[int, bytes]:
        with self._lock:
            return {start_s: letter.payload for start_s, letter in self._measurements.items()}

    def restore(self, topic: str, payloads: Mapping[int, bytes]) -> None:
        older = payloads.keys() - self.measurements().keys()
        self._add(Letter(topic, payloads[start_s], start_s) for start_s in older)

    def forget_from(self, start_s: float) -> None:
        """Those of a wrong date."""
        with self._lock:
            self._measurements = {s: each for s, each in self._measurements.items() if s < start_s}
            self.delivered_s = 0

    def resend_retained(self) -> None:
        """A broker may have lost them, and after a broken connection it holds our will."""
        with self._lock:
            self._unsent = dict(self._current)

    def first(self) -> Letter | None:
        with self._lock:
            urgent = self._unsent or self._deliveries
            if urgent or self.holds_measurements or not self._measurements:
                return next(iter(urgent.values()), None)
            return self._measurements[min(self._measurements)]

    def acknowledge(self, letter: Letter) -> None:
        with self._lock:
            if letter.is_offer:
                self.acknowledged_offers.append(letter)
            if letter.activation is not None:
                if self._deliveries.get(letter.activation) is letter:
                    del self._deliveries[letter.activation]
            elif letter.start_s is None:
                if self._unsent.get(letter.topic) is letter:
                    del self._unsent[letter.topic]
            elif self._measurements.get(letter.start_s) is letter:
                del self._measurements[letter.start_s]
                self.delivered_s = max(self.delivered_s, letter.start_s)

    def _add(self, letters: Iterable[Letter]) -> None:
        with self._lock:
            for letter in letters:
                if letter.activation is not None:
                    self._deliveries[letter.activation] = letter
                elif letter.start_s is None:
                    self._current[letter.topic] = self._unsent[letter.topic] = letter
                else:
                    self._measurements[letter.start_s] = letter
            while len(self._deliveries) > MOST_DELIVERIES:
                del self._deliveries[next(iter(self._deliveries))]
            while len(self._measurements) > MOST_MEASUREMENTS:
                del self._measurements[min(self._measurements)]
                self.dropped += 1


def _letter(message: Message) -> Letter:
    payload = message.payload
    start_s = int(payload.start.timestamp()) if isinstance(payload, Measurement) else None
    activation = payload.id if isinstance(payload, Delivery) else None
    # Copied, because the encoder's buffer is larger than what it holds.
    data = bytes(memoryview(message.encoded()))
    return Letter(message.topic, data, start_s, activation, isinstance(payload, Flexibility))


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
