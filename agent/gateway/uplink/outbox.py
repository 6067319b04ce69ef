"""Queues of the messages that the broker has not acknowledged yet."""

import threading
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from agent.common.contract.site import Delivery, Flexibility, Measurement, Message, Receipt
from forecasting.core.time import STEPS_PER_DAY

MOST_MEASUREMENTS = 10 * STEPS_PER_DAY
MOST_DELIVERIES = 512
MOST_RECEIPTS = 2048
MOST_ACKNOWLEDGED = 256
SIGNAL_FRESH_S = 10.0


@dataclass(frozen=True, eq=False, slots=True)
class QueuedMessage:
    topic: str
    payload: bytes
    start_s: int | None = None  # of a measurement
    activation: str | None = None  # the id of a delivery
    is_offer: bool = False
    is_receipt: bool = False

    @property
    def retained(self) -> bool:
        return self.start_s is None and self.activation is None and not self.is_receipt


class Outbox:
    """Sends the newest of each retained topic, then deliveries, receipts and measurements.

    A measurement's revision replaces a waiting one, and so does a later delivery for the same
    activation. Beyond the limits, the oldest are dropped.
    """

    def __init__(self) -> None:
        self.holds_measurements = False
        self.delivered_s = 0  # the start of the newest measurement that has arrived
        self.dropped = 0
        # The offers that the broker has acknowledged wait here until the agent's loop takes them.
        self.acknowledged_offers: deque[QueuedMessage] = deque(maxlen=MOST_ACKNOWLEDGED)
        self._lock = threading.Lock()
        self._current: dict[str, QueuedMessage] = {}
        self._unsent: dict[str, QueuedMessage] = {}
        self._deliveries: dict[str, QueuedMessage] = {}
        self._receipts: deque[QueuedMessage] = deque(maxlen=MOST_RECEIPTS)
        self._measurements: dict[int, QueuedMessage] = {}

    def __len__(self) -> int:
        return sum(map(len, (self._unsent, self._deliveries, self._receipts, self._measurements)))

    def put(self, *messages: Message) -> None:
        self.add([encode(message) for message in messages])

    def holds_delivery(self, activation: str) -> bool:
        return activation in self._deliveries

    def holds_offer(self) -> bool:
        with self._lock:
            return any(each.is_offer for each in self._unsent.values())

    def measurements(self) -> dict[int, bytes]:
        with self._lock:
            return {start_s: message.payload for start_s, message in self._measurements.items()}

    def restore(self, topic: str, payloads: Mapping[int, bytes]) -> None:
        older = payloads.keys() - self.measurements().keys()
        self.add(QueuedMessage(topic, payloads[start_s], start_s) for start_s in older)

    def forget_from(self, start_s: float) -> None:
        """Drop the measurements from `start_s` on, which a wrong clock has dated."""
        with self._lock:
            self._measurements = {s: each for s, each in self._measurements.items() if s < start_s}
            self.delivered_s = 0

    def resend_retained(self) -> None:
        """Queue the retained topics again: the broker may have lost them, or hold our will."""
        with self._lock:
            self._unsent = dict(self._current)

    def first(self) -> QueuedMessage | None:
        with self._lock:
            urgent = self._unsent.values() or self._deliveries.values() or self._receipts
            if urgent or self.holds_measurements or not self._measurements:
                return next(iter(urgent), None)
            return self._measurements[min(self._measurements)]

    def acknowledge(self, message: QueuedMessage) -> None:
        with self._lock:
            if message.is_offer:
                self.acknowledged_offers.append(message)
            if message.is_receipt:
                if self._receipts and self._receipts[0] is message:
                    self._receipts.popleft()
            elif message.activation is not None:
                if self._deliveries.get(message.activation) is message:
                    del self._deliveries[message.activation]
            elif message.start_s is None:
                if self._unsent.get(message.topic) is message:
                    del self._unsent[message.topic]
            elif self._measurements.get(message.start_s) is message:
                del self._measurements[message.start_s]
                self.delivered_s = max(self.delivered_s, message.start_s)

    def add(self, messages: Iterable[QueuedMessage]) -> None:
        with self._lock:
            for message in messages:
                if message.is_receipt:
                    self._receipts.append(message)
                elif message.activation is not None:
                    self._deliveries[message.activation] = message
                elif message.start_s is None:
                    self._current[message.topic] = self._unsent[message.topic] = message
                else:
                    self._measurements[message.start_s] = message
            while len(self._deliveries) > MOST_DELIVERIES:
                del self._deliveries[next(iter(self._deliveries))]
            while len(self._measurements) > MOST_MEASUREMENTS:
                del self._measurements[min(self._measurements)]
                self.dropped += 1


def encode(message: Message) -> QueuedMessage:
    payload = message.payload
    start_s = int(payload.start.timestamp()) if isinstance(payload, Measurement) else None
    activation = payload.id if isinstance(payload, Delivery) else None
    kinds = isinstance(payload, Flexibility), isinstance(payload, Receipt)
    return QueuedMessage(message.topic, message.encoded(), start_s, activation, *kinds)


class SignalSlots:
    """Hands the newest signal of each asset to the broker's thread. None outlasts a connection."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._signals: dict[str, tuple[bytes, float]] = {}
        self._needs_new = False

    def __bool__(self) -> bool:
        return bool(self._signals)

    def put(self, signals: Iterable[Message], made: float) -> None:
        with self._lock:
            self._signals |= {each.topic: (each.encoded(), made) for each in signals}

    def take_fresh(self) -> dict[str, bytes]:
        """Empty the slots, and return the payloads by topic. Old ones are asked for anew."""
        with self._lock:
            signals, self._signals = self._signals, {}
            oldest = time.monotonic() - SIGNAL_FRESH_S
            fresh = {name: payload for name, (payload, made) in signals.items() if made >= oldest}
            self._needs_new |= len(fresh) < len(signals)
            return fresh

    def start_anew(self) -> None:
        """Drop what was made before this connection, and ask for the present signals."""
        with self._lock:
            self._signals, self._needs_new = {}, True

    def take_request(self) -> bool:
        with self._lock:
            needs_new, self._needs_new = self._needs_new, False
            return needs_new


class IntegrationMessage(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


class IntegrationOutbox:
    """Messages for Home Assistant and S2. Each round replaces the last, so none goes out late."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._current: list[IntegrationMessage] = []
        self._unsent: list[IntegrationMessage] = []

    def replace(self, messages: Iterable[IntegrationMessage]) -> None:
        """Queue a new round, except for what the broker already retains."""
        messages = list(messages)
        with self._lock:
            held = {each for each in self._current if each.retained} - set(self._unsent)
            self._current, self._unsent = messages, [each for each in messages if each not in held]

    def resend_retained(self) -> None:
        with self._lock:
            self._unsent = [each for each in self._current if each.retained or each in self._unsent]

    def first(self) -> IntegrationMessage | None:
        with self._lock:
            return next(iter(self._unsent), None)

    def acknowledge(self, message: IntegrationMessage) -> None:
        with self._lock:
            self._unsent = [each for each in self._unsent if each != message]
