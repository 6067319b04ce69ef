"""The link to one broker: its settings, its outbox and its thread."""

from collections.abc import Callable

from agent.common.contract.site import Measurement, Message, Problem
from agent.common.mqtt.settings import Broker
from agent.gateway.config.setup import UplinkSettings
from agent.gateway.control.report import BrokerReport
from agent.gateway.uplink.outbox import IntegrationMessage, Outbox, QueuedMessage
from agent.gateway.uplink.publisher import Publisher, Receiver

# Turns a round of forecasts and offers into messages for other systems.
Translator = Callable[[UplinkSettings, list[Message]], list[IntegrationMessage]]

OVERFLOW = Problem(
    "broker", "the outbox is full, so the oldest measurements are dropped", "restore the connection"
)


class Link:
    def __init__(
        self, site: str, settings: UplinkSettings, brokers: list[Broker], receive: Receiver
    ) -> None:
        self.settings = settings
        self.outbox = Outbox()
        self.outbox.holds_measurements = True
        self.publisher = Publisher(brokers, site, self.outbox, receive)
        self.announced: Message | None = None  # the last status
        self._dropped_before = 0

    def wants(self, message: Message) -> bool:
        """Return whether to publish a message. A metered link takes only final measurements."""
        if not isinstance(message.payload, Measurement):
            return True
        return self.settings.measurements and (message.payload.final or not self.settings.metered)

    def send(self, messages: list[QueuedMessage]) -> None:
        self.outbox.add(messages)
        self.publisher.wake()

    def outage(self) -> list[Problem]:
        """Return the problems that last only as long as the broker is away."""
        if not (fault := self.publisher.fault):
            self._dropped_before = self.outbox.dropped
            return []
        overflow = [OVERFLOW] if self.outbox.dropped > self._dropped_before else []
        return [Problem("broker", fault.cause, fault.remedy), *overflow]

    def inputs_problems(self) -> list[Problem]:
        refusal = self.publisher.inputs_refusal
        return [Problem("broker", refusal.cause, refusal.remedy)] if refusal else []

    def report(self) -> BrokerReport:
        publisher = self.publisher
        return BrokerReport(
            "connected" if publisher.connected else "lost" if publisher.fault else "connecting",
            str(publisher.broker),
            len(self.outbox),
        )
