"""What the agent's loop sees of its brokers. Without a broker, nothing is queued or sent."""

from collections import deque
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from typing import Protocol

from msgspec import Raw

from agent.common import clock
from agent.common.contract.site import Message, Outlook, Problem, status, topic
from agent.gateway.config.setup import Setup
from agent.gateway.control.report import BrokerReport
from agent.gateway.pipeline.activation import receipts
from agent.gateway.uplink.link import Link, Translator
from agent.gateway.uplink.outbox import Outbox, encode


class InputReceiver(Protocol):
    def __call__(self, topic: str, item: bytes, *, by_household: bool) -> None:
        """Take the last level of an input's topic, and its payload. This runs in any thread."""


class Uplink:
    """Sends to the aggregator's broker and to the household's own, each by a link of its own.

    The first of them is the main one. Only its `outbox` is saved, and makes offers baselines.
    """

    def __init__(self, setup: Setup, receive: InputReceiver, translate: Translator | None) -> None:
        self._site, self._receive, self._translate = setup.site.id, receive, translate
        self._remote = self._local = None
        if setup.uplink:
            # A site's only broker is the household's too.
            receive_remote = partial(receive, by_household=not setup.local_uplink)
            self._remote = Link(self._site, setup.uplink, setup.brokers, receive_remote)
        if settings := setup.local_uplink:
            self._local = Link(self._site, settings, setup.local_brokers, self._receive_local)
        self._links = [link for link in (self._remote, self._local) if link]
        for link in self._links[1:]:
            link.outbox.acknowledged_offers = deque(maxlen=0)
        self.outbox = self._links[0].outbox if self._links else Outbox()
        self.outlook: dict[str, Raw] = {}  # the last forecasts and offers by topic, for `export`
        self.has_broker = bool(self._links)
        self.metered = any(link.settings.metered for link in self._links)

    def start(self) -> None:
        for link in self._links:
            link.publisher.start()

    def stop(self) -> None:
        for link in self._links:
            link.publisher.stop()

    @property
    def works(self) -> bool:
        return all(link.publisher.works for link in self._links)

    def wants(self, measurement: Message) -> bool:
        """Return whether the main broker gets a measurement."""
        return self.has_broker and self._links[0].wants(measurement)

    def resume(self, payloads: Mapping[int, bytes]) -> None:
        """Queue the measurements that an earlier run left unsent."""
        if self.has_broker and self._links[0].settings.measurements:
            self.outbox.restore(topic(self._site, "measurement"), payloads)

    def forget_from(self, start_s: float) -> None:
        for link in self._links:
            link.outbox.forget_from(start_s)

    def send(self, *messages: Message) -> None:
        if not messages:
            return
        # The links and `export` share one copy of each payload.
        encoded = [(each, encode(each)) for each in messages]
        if outlook := [each for each in messages if isinstance(each.payload, Outlook)]:
            self.outlook = {
                each.topic: Raw(queued.payload)
                for each, queued in encoded
                if isinstance(each.payload, Outlook)
            }
        for link in self._links:
            link.send([queued for each, queued in encoded if link.wants(each)])
            if outlook and self._translate:
                link.publisher.integrations.replace(self._translate(link.settings, outlook))
                link.publisher.wake()

    def send_signals(self, signals: list[Message], made: float) -> None:
        """Send signals where that is possible now. `made` is by `time.monotonic`."""
        for link in self._links if signals else ():
            link.publisher.signals.put(signals, made)
            link.publisher.wake()

    def has_missed_signals(self) -> bool:
        """Return whether a broker needs the present signals again. Each need is told once."""
        return sum(link.publisher.signals.take_request() for link in self._links) > 0

    def release_measurements(self) -> None:
        """Let measurements go out. They are held at first, so that forecasts precede a backlog."""
        for link in self._links:
            if link.outbox.holds_measurements:
                link.outbox.holds_measurements = False
                link.publisher.wake()

    def announce(
        self, problems: list[Problem], opted_out: dict[str, datetime], *, again: bool
    ) -> None:
        """Publish the site's status if it has changed, or if `again` is set."""
        for link in self._links:
            # A broker is not told of its own absence, which is over when the status arrives.
            message = status(self._site, problems + self.problems(unless_of=link), opted_out)
            if again or message != link.announced:
                link.send([encode(message)])
                link.announced = message

    def problems(self, unless_of: Link | None = None) -> list[Problem]:
        outages = [p for link in self._links if link is not unless_of for p in link.outage()]
        return outages + [p for link in self._links for p in link.inputs_problems()]

    def reports(self) -> dict[str, BrokerReport | None]:
        """Return the brokers' parts of the status report."""
        links = {"broker": self._remote, "local_broker": self._local}
        return {key: link.report() if link else None for key, link in links.items()}

    def _receive_local(self, kind: str, payload: bytes) -> None:
        if kind != "activation":
            self._receive(kind, payload, by_household=True)
        elif payload and self._local:
            # The aggregator must not get a refusal of what it has not sent.
            receipt = receipts.for_wrong_broker(clock.wall(), payload)
            self._local.send([encode(Message(topic(self._site, "receipt"), receipt))])
