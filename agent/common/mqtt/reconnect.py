"""The one reconnect loop: it tries the brokers in turn, backs off, and chooses the client id."""

import os
import random
import threading
from collections.abc import Callable, Sequence
from itertools import cycle

from agent.common.errors import UserError
from agent.common.mqtt.session import HandshakeFailed
from agent.common.mqtt.settings import Broker

BACKOFF_S = 1.0, 30.0  # the first pause and the longest
TRIES_PER_ID = 3


class Reconnector:
    def __init__(
        self, brokers: Sequence[Broker], backoff_s: tuple[float, float] = BACKOFF_S
    ) -> None:
        self._brokers = brokers
        self._first_s, self._longest_s = backoff_s
        self._pause_s, self._id_failures = self._first_s, 0

    def run(
        self,
        connect: Callable[[Broker], None],
        report: Callable[[Broker, UserError], None],
        stopping: threading.Event,
    ) -> None:
        """Call `connect`, which holds a session while it lasts, again and again until stopped."""
        for broker in cycle(self._brokers):
            try:
                connect(broker)
            except UserError as fault:
                report(broker, fault)
                # A broker that is away, or that drops one of two twins, says nothing of the id.
                if isinstance(fault, HandshakeFailed) or not self.uses_own_id:
                    self._id_failures = (self._id_failures + 1) % (2 * TRIES_PER_ID)
            pause_s = 0.0
            if broker is self._brokers[-1]:
                # Jitter keeps a fleet from storming a broker that has just come back.
                pause_s = self._pause_s * random.uniform(0.5, 1.0)
                self._pause_s = min(2 * self._pause_s, self._longest_s)
            if stopping.wait(pause_s):
                return

    def reset(self) -> None:
        """Go back to the shortest pause and the client's own id, since a session has worked."""
        self._pause_s, self._id_failures = self._first_s, 0

    @property
    def uses_own_id(self) -> bool:
        return self._id_failures < TRIES_PER_ID

    def client_id(self, own_id: str) -> str:
        """Return `own_id`, or a temporary id if the brokers keep hanging up on that one.

        After a node's death, a NATS cluster can be left with a persistent session that it cannot
        save. It then hangs up on that id until it is restarted, but lets a clean session in.
        """
        return own_id if self.uses_own_id else f"{own_id}~{os.urandom(3).hex()}"
