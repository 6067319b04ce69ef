"""Listens to the topics of a device that reports over MQTT, on a connection of its own."""

import os
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from agent.common import clock
from agent.common.errors import DeviceError, UserError
from agent.common.mqtt.reconnect import Reconnector
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.config.setup import Feed
from drivers.device import Reading, Values, silence_s
from drivers.poller import Poll, Report
from drivers.reader import correct_direction
from drivers.topics import PathNotFound

SERVE_S = 0.5
NO_MESSAGE = (
    "no message with a value has come on its topics",
    "check topic and path with mosquitto_sub; retained messages do not count",
)


def open_temporary_session(broker: Broker) -> Session:
    """Connect under a random id, so that the broker does not drop the agent's own session."""
    return Session(broker, f"flexcast-{os.urandom(6).hex()}")


class Subscription(threading.Thread):
    """Reports a device's messages. Retained ones are ignored: the device may have died since."""

    def __init__(self, feed: Feed, report: Report) -> None:
        super().__init__(name=f"topics of {feed.device.name}", daemon=True)
        self.stopping = threading.Event()
        self._feed = feed
        self._report = report
        self._heard = dict.fromkeys(feed.points, clock.monotonic())
        self._reconnector = Reconnector(feed.brokers)

    def run(self) -> None:
        listen = partial(self.listen, is_done=self.stopping.is_set)
        self._reconnector.run(listen, self._report_fault, self.stopping)

    def listen(self, broker: Broker, is_done: Callable[[], bool]) -> None:
        with closing(open_temporary_session(broker)) as session:
            for topic in {point.topic for point in self._feed.points.values()}:
                session.subscribe(topic, self._receive)
            self._reconnector.reset()
            while not is_done():
                session.serve(SERVE_S)

    def _report_fault(self, _broker: Broker, fault: UserError) -> None:
        self._report(Poll(self._feed.device.name, DeviceError(fault.cause, fault.remedy)))

    def _receive(self, topic: str, payload: bytes) -> None:
        device, now = self._feed.device, clock.monotonic()
        values: Values = {}
        for name, point in self._feed.points.items():
            if point.topic == topic:
                with suppress(PathNotFound):
                    values[name], self._heard[name] = point.value_in(payload), now
        if values:
            oldest = now - silence_s(device.period_s)
            values |= {name: None for name, heard in self._heard.items() if heard < oldest}
            self._report(Poll(device.name, correct_direction(device, Reading(values))))


def read_feed(feed: Feed) -> Reading:
    """Return one reading, once every point has a value or the device's timeout has passed."""
    values: Values = {}

    def gather(poll: Poll) -> None:
        assert isinstance(poll.outcome, Reading)
        values.update(poll.outcome.values)

    deadline = clock.monotonic() + feed.device.timeout_s
    Subscription(feed, gather).listen(
        feed.brokers[0], lambda: len(values) == len(feed.points) or clock.monotonic() > deadline
    )
    return Reading(values)
