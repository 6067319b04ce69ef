"""Connects a pool to its brokers, once or until it is stopped. One thread does it all."""

import random
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import msgspec

from agent import __version__
from agent.aggregator import correlations, subscriber
from agent.aggregator.members import Members
from agent.aggregator.sites import Sites
from agent.aggregator.subscriber import Link
from agent.aggregator.summary import Summary, publications, summarise
from agent.common import clock
from agent.common.contract.site import Message, Problem, Status, topic
from agent.common.errors import UserError
from agent.common.mqtt.reconnect import Identity
from agent.common.mqtt.session import Forbidden, Session
from agent.common.mqtt.settings import Broker
from forecasting.core.time import STEP_S

SHORTEST_GAP_S, LONGEST_GAP_S = 2.0, 60.0  # between two sums
REST = 3  # times as long as a sum took, so that most of the time goes to listening
PATIENCE_S = 30.0
CHECK_EVERY_S = 300.0
LONGEST_RETRY_S = 10.0
MANY = 1000  # sites
FEW = 20  # messages that may simply have been on their way


class Service:
    def __init__(
        self, name: str, members: Members, brokers: list[Broker], folder: Path, *, publishes: bool
    ) -> None:
        self._name, self._members, self._brokers = name, members, brokers
        self._publishes = publishes
        self._path = correlations.path_in(folder, name)
        self._problems: dict[str, Problem] = {}
        self._published: set[str] = set()
        self._cost_s = 0.0  # of the last sum
        self._is_heard = False
        self._own_id = f"flexcast_pool-{name}"  # no site's id starts so
        if isinstance(members, Sites):
            members.lessons.correlations = correlations.load(self._path)

    def once(self) -> Summary:
        for broker in self._brokers:
            try:
                link = Link(broker, _passing_id(), self._take)
                self._catch_up(link, qos=0)
                summary = self._sum(link)
                link.close()
                return summary
            except UserError:
                if broker is self._brokers[-1]:
                    raise
        raise AssertionError("there is always a broker")

    def run(
        self, stopping: threading.Event, show: Callable[[Summary], None], say: Callable[[str], None]
    ) -> None:
        identity = Identity(self._own_id if self._publishes else _passing_id())
        will = Message(topic("pool", self._name, "status"), Status("offline", __version__, []))
        retry_s, is_first, has_worked = 0.5, True, False
        said: set[str] = set()
        for broker in cycle(self._brokers):
            try:
                client_id, lasting = identity.client_id(), self._publishes and identity.is_own
                if is_first and lasting:  # an earlier run may have had other sites
                    Session(broker, client_id).close()
                is_first = False
                own_will = will if self._publishes else None
                link = Link(broker, client_id, self._take, own_will, lasting=lasting)
                self._catch_up(link, qos=1)
                retry_s, has_worked = 0.5, True
                identity.worked()
                said.clear()
                self._follow(link, stopping, show)
                self._leave(link, broker, will)
            except UserError as fault:
                if isinstance(fault, Forbidden) and not has_worked:  # later, a cluster may be busy
                    raise
                identity.failed(fault)
                if str(fault) not in said:
                    said.add(str(fault))
                    say(str(fault))
            pause_s = 0.0
            if broker is self._brokers[-1]:
                pause_s = retry_s * random.uniform(0.5, 1)
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            if stopping.wait(pause_s):
                break
        self._save()
        if problem := self._problems.get("store"):
            say(f"{problem.message}; {problem.remedy}")

    def _take(self, name: str, payload: bytes) -> bool:
        return self._members.take(name, payload, clock.wall())

    def _catch_up(self, link: Link, qos: int) -> None:
        self._is_heard = False
        try:
            subscriber.subscribe(link, self._members, qos)
        except UserError as fault:
            if isinstance(fault, Forbidden) or len(self._members.by_name) < MANY:
                raise
            remedy = "if that goes on, raise its max_pending, as deploy/nats.conf does"
            raise UserError(f"{fault.cause} amid the retained messages", remedy) from None
        self._recover(link, is_new=True)

    def _recover(self, link: Link, *, is_new: bool) -> None:
        self._problems.pop("broker", None)
        if (lost := subscriber.recover(link, self._members, clock.wall(), is_new=is_new)) > FEW:
            self._problems["broker"] = Problem(
                "broker",
                f"the broker dropped {lost} messages; they were asked for again, site by site, "
                "but a site of which it dropped all would be missing",
                "raise its queue limit, as deploy/mosquitto-fleet.conf does",
            )

    def _follow(
        self, link: Link, stopping: threading.Event, show: Callable[[Summary], None]
    ) -> None:
        seen = -1
        earliest = latest = time.monotonic()
        check = latest + CHECK_EVERY_S
        while not stopping.is_set():
            now = time.monotonic()
            if now >= check:
                self._recover(link, is_new=False)
                self._save()
                check = now + CHECK_EVERY_S
            elif now >= latest or (
                self._members.changes != seen and _is_time(link, now - earliest)
            ):
                seen = self._members.changes
                next_step = now + STEP_S - clock.wall() % STEP_S
                show(self._sum(link))
                earliest = time.monotonic() + max(SHORTEST_GAP_S, REST * self._cost_s)
                latest = min(now + LONGEST_GAP_S, next_step)
            link.serve(0.2)

    def _sum(self, link: Link) -> Summary:
        started = time.process_time()
        summary = summarise(self._name, self._members, [*self._problems.values()], clock.wall())
        self._cost_s = time.process_time() - started
        if self._publishes:
            payloads = publications(summary)
            for gone in self._published - payloads.keys():
                link.publish(gone, b"", retain=True)
            self._published = set(payloads)
            *sums, status = ((name, msgspec.json.encode(each)) for name, each in payloads.items())
            for each in sums:
                link.publish(*each, retain=True)
            if self._is_heard:
                link.publish(*status, retain=True)
            elif link.is_passed_on(*status):
                self._is_heard = True
            else:
                remedy = f"let this login write {topic('pool', '#')}, or give --no-publish"
                summary.problems.append(
                    Problem("broker", "the broker drops the pool's sums", remedy)
                )
        return summary

    def _leave(self, link: Link, broker: Broker, will: Message) -> None:
        if self._publishes:
            link.publish(will.topic, will.encoded(), retain=True)
        link.close()
        if self._publishes:
            with suppress(UserError):  # or the broker would queue for it until it is full
                Session(broker, self._own_id).close()

    def _save(self) -> None:
        members = self._members
        if self._publishes and isinstance(members, Sites) and members.lessons.correlations:
            self._problems.pop("store", None)
            try:
                correlations.save(self._path, members.lessons.correlations)
            except UserError as fault:
                self._problems["store"] = Problem("store", fault.cause, fault.remedy)


def _is_time(link: Link, overdue_s: float) -> bool:
    """A sum amid a flood of messages would only delay the one after it."""
    return overdue_s >= (0 if link.is_quiet else PATIENCE_S)


def _passing_id() -> str:
    return f"flexcast_look-{secrets.token_hex(4)}"
