"""A thread that keeps a connection to one of the brokers and empties the outbox into it."""

import random
import threading
from collections.abc import Callable
from itertools import cycle

from agent.config.broker import Broker
from agent.mqtt.outbox import Outbox
from agent.mqtt.session import Forbidden, Session
from agent.site.messages import Message, farewell, topic
from drivers.errors import Fault

FIRST_RETRY_S, LONGEST_RETRY_S = 1.0, 30.0
IDLE_S = 0.5
GOODBYE_S = 3.0


class Publisher(threading.Thread):
    def __init__(
        self, brokers: list[Broker], site: str, receive: Callable[[str, bytes | Fault], None]
    ) -> None:
        """`receive` gets each input by the last level of its topic."""
        super().__init__(name="mqtt", daemon=True)
        self.outbox = Outbox()
        self.broker = brokers[0]
        self.connected = False
        self.fault: Fault | None = None
        self._brokers = brokers
        self._site = site
        self._receive = receive
        self._stopping = threading.Event()

    def send(self, message: Message) -> None:
        self.outbox.put(message)

    def stop(self) -> None:
        self._stopping.set()
        self.join(GOODBYE_S)

    def run(self) -> None:
        retry_s = FIRST_RETRY_S
        for broker in cycle(self._brokers):
            try:
                session = Session(broker, f"flexcast-{self._site}", will=farewell(self._site))
                self.broker, self.connected, self.fault = broker, True, None
                retry_s = FIRST_RETRY_S
                self._deliver(session)
            except Fault as fault:
                self.connected, self.fault = False, fault.with_traceback(None)
            # Jitter keeps a fleet from storming a broker that has just come back.
            pause_s = retry_s * random.uniform(0.5, 1.0) if broker is self._brokers[-1] else 0
            if self._stopping.wait(pause_s):
                return
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)

    def _deliver(self, session: Session) -> None:
        try:
            session.subscribe(
                topic(self._site, "input", "+"),
                lambda name, payload: self._receive(name.rpartition("/")[2], payload),
                retained=True,
            )
        except Forbidden as fault:
            self._receive("weather", fault)
        self.outbox.resend_retained()
        while (letter := self.outbox.first()) or not self._stopping.is_set():
            if letter:
                session.publish(letter.topic, letter.payload, retain=letter.retained)
                self.outbox.acknowledge(letter)
            else:
                session.serve(IDLE_S)
        goodbye = farewell(self._site)
        session.publish(goodbye.topic, goodbye.encoded(), retain=True)
        session.close()
