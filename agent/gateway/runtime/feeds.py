"""Listens to the topics of a device that reports over MQTT, on a connection of its own."""

import os
import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial

from agent.common import clock
from agent.common.errors import DeviceError, UserError
from agent.common.mqtt.reconnect import Reconnector
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.config.setup import Feed
from drivers.device import Reading, Values
from drivers.feed import FeedReader
from drivers.poller import Poll, Report
from drivers.reader import correct_direction

SERVE_S = 0.5
BURST_S = 2.0  # A device's topics come within this time of one another.
NO_MESSAGE = (
    "no message with a value has come on its topics",
    "check topic and path with mosquitto_sub; retained messages do not count",
)


def open_temporary_session(broker: Broker) -> Session:
    """Connect under a random id, so that the broker does not drop the agent's own session."""
    return Session(broker, f"flexcast-{os.urandom(6).hex()}")


class Subscription(threading.Thread):
    """Reports a device's messages. Retained ones count only once the reader trusts them."""

    def __init__(self, feed: Feed, report: Report) -> None:
        super().__init__(name=f"topics of {feed.device.name}", daemon=True)
        self.stopping = threading.Event()
        self._feed = feed
        self._report = report
        self._reader = FeedReader(feed.device, feed.points, clock.monotonic())
        self._reconnector = Reconnector(feed.brokers)

    def run(self) -> None:
        listen = partial(self.listen, is_done=self.stopping.is_set)
        self._reconnector.run(listen, self._report_fault, self.stopping)

    def listen(self, broker: Broker, is_done: Callable[[], bool]) -> None:
        with closing(open_temporary_session(broker)) as session:
            reader, has_retained = self._reader, False
            reader.trusts_retained = False
            for topic in reader.topics:
                session.subscribe(topic, self._receive)
            if online_topic := self._feed.device.profile.mqtt.online_topic:
                session.subscribe(online_topic, self._receive, retained=True)
            self._reconnector.reset()
            while not is_done():
                if reader.trusts_retained and not has_retained:
                    has_retained = True
                    for topic in reader.topics:  # Subscribing again brings them again.
                        session.subscribe(topic, self._receive, retained=True)
                session.serve(SERVE_S)

    def _report_fault(self, _broker: Broker, fault: UserError) -> None:
        self._report(Poll(self._feed.device.name, DeviceError(fault.cause, fault.remedy)))

    def _receive(self, topic: str, payload: bytes) -> None:
        device = self._feed.device
        if values := self._reader.take(topic, payload, clock.monotonic()):
            reading = Reading(values, replies=self._reader.replies)
            self._report(Poll(device.name, correct_direction(device, reading)))


def read_feed(feed: Feed) -> Reading:
    """Return one reading, once every point has a value or the device's timeout has passed."""
    values: Values = {}
    replies: dict[str, bytes] = {}
    profile, deadline = feed.device.profile, clock.monotonic() + feed.device.timeout_s

    def gather(poll: Poll) -> None:
        nonlocal deadline
        assert isinstance(poll.outcome, Reading)
        values.update(poll.outcome.values)
        replies.update(poll.outcome.replies)
        if profile.topics and values.get(profile.points[0]) is not None:
            # No model sends all of its profile's topics, so it is useless to wait for them all.
            deadline = min(deadline, clock.monotonic() + BURST_S)

    def is_done() -> bool:
        is_whole = not profile.topics and len(values) == len(feed.points)
        return is_whole or clock.monotonic() > deadline

    Subscription(feed, gather).listen(feed.brokers[0], is_done)
    return Reading(values, replies=replies)
