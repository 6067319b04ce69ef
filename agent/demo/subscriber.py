"""The demo's subscriber, which outlasts a restart of the broker as the agent does."""

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from agent.common.errors import UserError
from agent.common.mqtt.reconnect import Reconnector
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker

MOST_WAITING = 1000  # Further messages are dropped until these have been taken.
BACKOFF_S = 0.2, 1.0  # It should be back before the agent, whose signals nobody keeps.
SERVE_S = 0.2


class Subscriber:
    """Receives in its own thread, so that the home goes on while the broker is away."""

    def __init__(self, broker: Broker, pattern: str) -> None:
        self.fault: UserError | None = None  # why it is not connected now
        self._pattern, self._reconnector = pattern, Reconnector([broker], BACKOFF_S)
        self._waiting: queue.Queue[tuple[str, bytes]] = queue.Queue(MOST_WAITING)
        self._has_tried, self._stopping = threading.Event(), threading.Event()

    @contextmanager
    def running(self) -> Iterator["Subscriber"]:
        """Subscribe during the block. If the first try fails, its fault is raised."""
        arguments = self._listen, self._note_fault, self._stopping
        thread = threading.Thread(target=self._reconnector.run, args=arguments, daemon=True)
        thread.start()
        try:
            self._has_tried.wait()
            if self.fault:
                raise self.fault
            yield self
        finally:
            self._stopping.set()
            thread.join(10 * SERVE_S)

    def take(self) -> tuple[str, bytes] | None:
        """Return the next topic and payload, or None if none comes in a moment."""
        with suppress(queue.Empty):
            return self._waiting.get(timeout=SERVE_S)
        return None

    def _listen(self, broker: Broker) -> None:
        with closing(Session(broker, f"flexcast-demo-{os.getpid()}")) as session:
            session.subscribe(self._pattern, self._receive)
            self._reconnector.reset()
            self.fault = None
            self._has_tried.set()
            while not self._stopping.is_set():
                session.serve(SERVE_S)

    def _receive(self, topic: str, payload: bytes) -> None:
        with suppress(queue.Full):
            self._waiting.put_nowait((topic, payload))

    def _note_fault(self, _broker: Broker, fault: UserError) -> None:
        self.fault = fault
        self._has_tried.set()
