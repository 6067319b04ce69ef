"""A thread that keeps a connection to one of the brokers and empties the outbox into it."""

import math
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from agent.common.contract.inputs import INPUTS
from agent.common.contract.site import offline_status, topic
from agent.common.errors import UserError
from agent.common.mqtt.client import MQTTMessage
from agent.common.mqtt.reconnect import BACKOFF_S, Reconnector
from agent.common.mqtt.session import Session, SubscriptionRefused
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink.outbox import IntegrationOutbox, Outbox, SignalSlots

STEADY_S = 10.0  # A shorter connection does not end the back-off.
IDLE_S = 5.0
GOODBYE_S = 3.0
ECHO_TIMEOUT_S = 10.0
STUCK_S = 600.0
FIRST_RESUBSCRIBE_S, LONGEST_RESUBSCRIBE_S = 5.0, 900.0

# It is called with the last level of an input's topic, and the payload.
Receiver = Callable[[str, bytes], None]


class Publisher(threading.Thread):
    def __init__(self, brokers: list[Broker], site: str, outbox: Outbox, receive: Receiver) -> None:
        super().__init__(name="mqtt", daemon=True)
        self.broker = brokers[0]
        self.integrations = IntegrationOutbox()
        self.signals = SignalSlots()
        self.connected = False
        self.fault: UserError | None = None
        self.inputs_refusal: UserError | None = None
        self._site, self._outbox, self._receive = site, outbox, receive
        self._reconnector = Reconnector(brokers, BACKOFF_S)
        self._faults: dict[str, UserError] = {}  # by broker, since the last connection
        self._stopping = threading.Event()
        self._wake_writer, self._wake_reader = socket.socketpair()
        self._wake_writer.setblocking(False)
        self._wake_reader.setblocking(False)
        self._last_attempt = time.monotonic()
        self._session: Session | None = None

    @property
    def works(self) -> bool:
        """Return whether the thread is alive and not stuck. The broker may still be away."""
        active = max(self._last_attempt, self._session.last_served if self._session else 0.0)
        return self.is_alive() and time.monotonic() - active < STUCK_S

    def wake(self) -> None:
        """Tell the thread that there is something new in the outbox."""
        with suppress(BlockingIOError):
            self._wake_writer.send(b"!")

    def stop(self) -> None:
        self._stopping.set()
        self.wake()
        self.join(GOODBYE_S)

    def run(self) -> None:
        self._reconnector.run(self._connect, self._note_fault, self._stopping)

    def _connect(self, broker: Broker) -> None:
        self._last_attempt, will = time.monotonic(), offline_status(self._site)
        # In a persistent session, a notice of activation waits for a gateway that is away.
        self._session = session = Session(
            broker,
            self._reconnector.client_id(f"flexcast-{self._site}"),
            will,
            persistent=self._reconnector.uses_own_id,
            receive=self._receive_input,
        )
        self.broker, self.connected, self.fault = broker, True, None
        self._faults.clear()
        self._publish_until_stopped(session)
        session.publish(will.topic, will.encoded(), retain=True)
        session.close()

    def _note_fault(self, broker: Broker, fault: UserError) -> None:
        """Report all brokers' faults as one, so that one's absence hides no other's refusal."""
        if self.connected and time.monotonic() - self._last_attempt >= STEADY_S:
            self._reconnector.reset()
        self._faults[str(broker)] = UserError(fault.cause, fault.remedy)
        causes = ", and ".join(each.cause for each in self._faults.values())
        remedies = "; ".join(dict.fromkeys(each.remedy for each in self._faults.values()))
        self.connected, self.fault = False, UserError(causes, remedies)

    def _publish_until_stopped(self, session: Session) -> None:
        status_topic, echo_due = topic(self._site, "status"), math.inf
        try:
            session.watch_for_echo(status_topic)
        except SubscriptionRefused:
            session.has_echo = True  # Nothing can tell whether messages arrive.
        # A cluster that is electing a leader refuses what it grants a little later.
        wait_s = FIRST_RESUBSCRIBE_S
        inputs_due = time.monotonic() + wait_s if self._subscribe_to_inputs(session) else math.inf
        self._outbox.resend_retained()
        self.integrations.resend_retained()
        # By now the broker has sent what it held for us, which may end an activation.
        self.signals.start_anew()
        while (message := self._outbox.first()) or self.signals or not self._stopping.is_set():
            if self.signals:
                session.publish_now_or_never(self.signals.take_fresh)
            elif message:
                # A receipt is tried only once: an older access list may make the broker hang up
                # on it, and that must not hold back the measurements. The sender asks again.
                if message.is_receipt:
                    self._outbox.acknowledge(message)
                session.publish(message.topic, message.payload, retain=message.retained)
                self._outbox.acknowledge(message)
                if message.topic == status_topic:
                    echo_due = min(echo_due, time.monotonic() + ECHO_TIMEOUT_S)
            # These go last, so that a broker which hangs up on them still gets all the others.
            elif extra := self.integrations.first():
                session.publish(extra.topic, extra.payload, retain=extra.retained)
                self.integrations.acknowledge(extra)
            else:
                if time.monotonic() >= inputs_due:
                    wait_s = min(2 * wait_s, LONGEST_RESUBSCRIBE_S)
                    self.inputs_refusal = self._subscribe_to_inputs(session)
                    inputs_due = time.monotonic() + wait_s if self.inputs_refusal else math.inf
                session.serve(IDLE_S, until_readable=self._wake_reader)
                with suppress(BlockingIOError):
                    self._wake_reader.recv(4096)
                is_dropped = not session.has_echo and time.monotonic() > echo_due
                self.fault = self._missing_echo() if is_dropped else None

    def _subscribe_to_inputs(self, session: Session) -> UserError | None:
        """Subscribe, and return the broker's refusal if there is one."""
        # AWS IoT Core sends a retained message only to its exact topic. The wildcard serves an
        # access list that grants nothing else. A lasting session must not keep both kinds,
        # or some brokers would send each message twice.
        named = [topic(self._site, "input", name) for name in INPUTS]
        wildcard = [topic(self._site, "input", "+")]
        try:
            session.subscribe_all(named, qos=1)
            session.unsubscribe(wildcard)
        except SubscriptionRefused as refusal:
            try:
                session.subscribe_all(wildcard, qos=1)
                session.unsubscribe(named)
            except SubscriptionRefused:
                cause = f"{refusal.cause}, so no activations or other inputs can arrive"
                return UserError(cause, refusal.remedy)
        self.inputs_refusal = None
        return None

    def _receive_input(self, message: MQTTMessage) -> None:
        stem, _, kind = message.topic.rpartition("/")
        if stem == topic(self._site, "input"):
            self._receive(kind, bytes(message.payload))

    def _missing_echo(self) -> UserError:
        return UserError(
            f"{self.broker} does not pass this site's messages on",
            f"let this login write {topic(self._site, '#')} and read its status: "
            "check the access list, the username and the site id",
        )
