"""What the agent's loop sees of its broker. Without a broker, nothing is queued or sent."""

from collections.abc import Callable, Mapping

from msgspec import Raw

from agent.common.contract.site import Message, Outlook, Problem, status, topic
from agent.gateway.config.setup import Setup
from agent.gateway.control.report import BrokerReport
from agent.gateway.pipeline.pipeline import Quarter
from agent.gateway.uplink.outbox import IntegrationMessage, Outbox
from agent.gateway.uplink.publisher import Publisher, Receiver

OVERFLOW = Problem(
    "broker", "the outbox is full, so the oldest measurements are dropped", "restore the connection"
)

# Turns a round of forecasts and offers into messages for other systems.
Translator = Callable[[list[Message]], list[IntegrationMessage]]


class Uplink:
    def __init__(self, setup: Setup, receive: Receiver, translate: Translator | None) -> None:
        self.outbox = Outbox()
        self.outbox.holds_measurements = True
        self.outlook: dict[str, Raw] = {}  # the last forecasts and offers by topic, for `export`
        self.has_broker = bool(setup.brokers)
        self.metered = bool(setup.uplink and setup.uplink.metered)
        self._sends_measurements = bool(setup.uplink and setup.uplink.measurements)
        self._site, self._translate = setup.site.id, translate
        self._publisher = (
            Publisher(setup.brokers, self._site, self.outbox, receive) if setup.brokers else None
        )
        self._announced: list[Problem] | None = None
        self._dropped_before = 0

    def start(self) -> None:
        if self._publisher:
            self._publisher.start()

    def stop(self) -> None:
        if self._publisher:
            self._publisher.stop()

    @property
    def works(self) -> bool:
        return not self._publisher or self._publisher.works

    def wants(self, quarter: Quarter) -> bool:
        """Return whether to publish a measurement. A metered link takes only final ones."""
        return self._sends_measurements and (quarter.final or not self.metered)

    def resume(self, payloads: Mapping[int, bytes]) -> None:
        """Queue the measurements that an earlier run left unsent."""
        if self._sends_measurements:
            self.outbox.restore(topic(self._site, "measurement"), payloads)

    def send(self, *messages: Message) -> None:
        if outlook := [each for each in messages if isinstance(each.payload, Outlook)]:
            self.outlook = {each.topic: Raw(each.encoded()) for each in outlook}
        if self._publisher and messages:
            self.outbox.put(*messages)
            if outlook and self._translate:
                self._publisher.integrations.replace(self._translate(outlook))
            self._publisher.wake()

    def release_measurements(self) -> None:
        """Let measurements go out. They are held at first, so that forecasts precede a backlog."""
        if self._publisher and self.outbox.holds_measurements:
            self.outbox.holds_measurements = False
            self._publisher.wake()

    def announce(self, problems: list[Problem], *, again: bool) -> None:
        """Publish the site's status if it has changed, or if `again` is set."""
        problems = problems + self._inputs_problems()
        if again or problems != self._announced:
            self.send(status(self._site, problems))
            self._announced = problems

    def problems(self) -> list[Problem]:
        if not self._publisher or not (fault := self._publisher.fault):
            self._dropped_before = self.outbox.dropped
            return self._inputs_problems()
        overflow = [OVERFLOW] if self.outbox.dropped > self._dropped_before else []
        return [Problem("broker", fault.cause, fault.remedy), *overflow, *self._inputs_problems()]

    def report(self) -> BrokerReport | None:
        if not (link := self._publisher):
            return None
        return BrokerReport(
            "connected" if link.connected else "lost" if link.fault else "connecting",
            str(link.broker),
            len(self.outbox),
        )

    def _inputs_problems(self) -> list[Problem]:
        refusal = self._publisher.inputs_refusal if self._publisher else None
        return [Problem("broker", refusal.cause, refusal.remedy)] if refusal else []
