"""The client id to connect with.

After a node's death, a NATS cluster can be left with a lasting session that it cannot save, and
then hangs up on that id until it is restarted. A passing id gets in, without a lasting session.
"""

import os

from agent.common.errors import UserError
from agent.common.mqtt.session import Unwelcome

TRIES = 3  # with each kind of id in turn


class Identity:
    def __init__(self, own_id: str) -> None:
        self._own_id = own_id
        self._failures = 0

    @property
    def is_own(self) -> bool:
        return self._failures < TRIES

    def client_id(self) -> str:
        return self._own_id if self.is_own else f"{self._own_id}~{os.urandom(3).hex()}"

    def failed(self, fault: UserError) -> None:
        """A broker that is away, or that drops a twin of this gateway, says nothing of the id."""
        if isinstance(fault, Unwelcome) or not self.is_own:
            self._failures = (self._failures + 1) % (2 * TRIES)

    def worked(self) -> None:
        self._failures = 0
