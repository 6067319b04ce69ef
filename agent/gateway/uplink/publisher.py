"""A thread that keeps a connection to one of the brokers and empties the outbox into it."""

import math
import random
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import cycle

from agent.common.contract.site import offline_status, topic
from agent.common.errors import UserError
from agent.common.mqtt.reconnect import Identity
from agent.common.mqtt.session import Forbidden, Session
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink.outbox import Bulletin, Outbox

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 30.0
STEADY_S = 10.0  # a shorter connection does not end the back-off
IDLE_S = 5.0
GOODBYE_S = 3.0
ECHO_TIMEOUT_S = 10.0
STUCK_S = 600.0
FIRST_RESUBSCRIBE_S, LONGEST_RESUBSCRIBE_S = 5.0, 900.0


class Publisher(threading.Thread):
    def __init__(
        self,
        brokers: list[Broker],
        site: str,
        outbox: Outbox,
        receive: Callable[[str, bytes | UserError], None],
    ) -> None:
        """`receive` gets each input by the last level of its topic."""
        super().__init__(name="mqtt", daemon=True)
        self.broker = brokers[0]
        self.bulletin = Bulletin()
        self.connected = False
        self.fault: UserError | None = None
        self._brokers = brokers
        self._site = site
        self._outbox = outbox
        self._receive = receive
        self._stopping = threading.Event()
        self._bell, self._ear = socket.socketpair()
        self._bell.setblocking(False)
        self._ear.setblocking(False)
        self._stirred = time.monotonic()
        self._session: Session | None = None
        self._has_echo = False

    @property
    def works(self) -> bool:
        session = self._session
        stirred = max(self._stirred, session.stirred if session else 0.0)
        return self.is_alive() and time.monotonic() - stirred < STUCK_S

    def wake(self) -> None:
        """There is something new in the outbox."""
        with suppress(BlockingIOError):
            self._bell.send(b"!")

    def stop(self) -> None:
        self._stopping.set()
        self.wake()
        self.join(GOODBYE_S)

    def run(self) -> None:
        retry_s, identity = FIRST_RETRY_S, Identity(f"flexcast-{self._site}")
        faults: dict[str, UserError] = {}
        for broker in cycle(self._brokers):
            self._stirred = time.monotonic()
            try:
                # Lasting, so that a notice of activation waits for a gateway that is away.
                self._session = Session(
                    broker,
                    identity.client_id(),
                    offline_status(self._site),
                    lasting=identity.is_own,
                    receive_kept=self._take_input,
                )
                self.broker, self.connected, self.fault = broker, True, None
                faults.clear()
                self._deliver(self._session)
            except UserError as fault:
                if self.connected and time.monotonic() - self._stirred >= STEADY_S:
                    retry_s = FIRST_RETRY_S
                    identity.worked()
                identity.failed(fault)
                faults[str(broker)] = UserError(fault.cause, fault.remedy)
                self.connected, self.fault = False, _together(list(faults.values()))
            pause_s = 0.0
            if broker is self._brokers[-1]:
                # Jitter keeps a fleet from storming a broker that has just come back.
                pause_s = retry_s * random.uniform(0.5, 1.0)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            if self._stopping.wait(pause_s):
                return

    def _deliver(self, session: Session) -> None:
        status_topic, echo_due = topic(self._site, "status"), None
        self._listen_for_echo(session, status_topic)
        wait_s = FIRST_RESUBSCRIBE_S
        # A cluster that is electing a leader refuses what it grants a little later.
        inputs_due = time.monotonic() + wait_s if self._listen_for_inputs(session) else math.inf
        self._outbox.resend_retained()
        self.bulletin.resend_retained()
        while (letter := self._outbox.first()) or not self._stopping.is_set():
            if letter:
                session.publish(letter.topic, letter.payload, retain=letter.retained)
                self._outbox.acknowledge(letter)
                if letter.topic == status_topic and echo_due is None:
                    echo_due = time.monotonic() + ECHO_TIMEOUT_S
                continue
            # Last, so that a broker which hangs up on these topics still gets all the others.
            if notice := self.bulletin.first():
                session.publish(notice.topic, notice.payload, retain=notice.retained)
                self.bulletin.acknowledge(notice)
                continue
            if time.monotonic() >= inputs_due:
                wait_s, inputs_due = min(2 * wait_s, LONGEST_RESUBSCRIBE_S), math.inf
                if refusal := self._listen_for_inputs(session):
                    self._receive("weather", refusal)
                    inputs_due = time.monotonic() + wait_s
            session.serve(IDLE_S, until_readable=self._ear)
            with suppress(BlockingIOError):
                self._ear.recv(4096)
            is_ignored = not self._has_echo and echo_due and time.monotonic() > echo_due
            self.fault = self._ignored() if is_ignored else None
        goodbye = offline_status(self._site)
        session.publish(goodbye.topic, goodbye.encoded(), retain=True)
        session.close()

    def _listen_for_echo(self, session: Session, status_topic: str) -> None:
        """A broker acknowledges even what its access list drops. Only an echo shows arrival."""

        def hear_echo(_topic: str, payload: bytes) -> None:
            # The will of a connection that this one has displaced proves nothing.
            self._has_echo |= payload != offline_status(self._site).encoded()

        self._has_echo = False
        try:
            # On a NATS cluster every subscription at QoS 1 costs a replicated consumer.
            session.subscribe(status_topic, hear_echo, qos=0)
        except Forbidden:
            self._has_echo = True  # there is no telling

    def _listen_for_inputs(self, session: Session) -> Forbidden | None:
        try:
            session.subscribe(topic(self._site, "input", "+"), self._take_input, retained=True)
        except Forbidden as refusal:
            return refusal
        return None

    def _take_input(self, name: str, payload: bytes) -> None:
        stem, _, kind = name.rpartition("/")
        if stem == topic(self._site, "input"):
            self._receive(kind, payload)

    def _ignored(self) -> UserError:
        return UserError(
            f"{self.broker} does not pass this site's messages on",
            f"let this login write {topic(self._site, '#')} and read its status: "
            "check the access list, the username and the site id",
        )


def _together(faults: list[UserError]) -> UserError:
    """So that one broker's absence does not hide another's refusal."""
    remedies = dict.fromkeys(fault.remedy for fault in faults)
    return UserError(", and ".join(fault.cause for fault in faults), "; ".join(remedies))
