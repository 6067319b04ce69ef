"""Connects a pool to its brokers, for one sum or until it is stopped, in a single thread."""

import secrets
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from agent.aggregator import correlations
from agent.aggregator.blocks import BlockCache
from agent.aggregator.market import Market
from agent.aggregator.members import Members
from agent.aggregator.orders.board import OrderBoard, most_relevant
from agent.aggregator.orders.link import OrderLink
from agent.aggregator.sites import Sites
from agent.aggregator.subscriber import QUIET_S, UNUSED, Subscriber
from agent.aggregator.summary import Summary, publications, summarise
from agent.common import clock
from agent.common.contract.site import Message, Problem, offline_status, topic
from agent.common.errors import UserError
from agent.common.mqtt.bulk_client import BulkClient
from agent.common.mqtt.client import MQTTMessage
from agent.common.mqtt.reconnect import Reconnector
from agent.common.mqtt.session import Session, SubscriptionRefused
from agent.common.mqtt.settings import Broker
from forecasting.core.time import STEP_S

SHORTEST_GAP_S, LONGEST_GAP_S = 2.0, 60.0  # between two sums
REST_FACTOR = 3  # A gap is so many times as long as a sum took, which leaves time to listen.
RECOVER_EVERY_S = 300.0
BACKOFF_S = 0.5, 10.0
ECHO_TIMEOUT_S = 3.0
MANY_SITES = 1000
MOST_IN_FLIGHT = 20  # So many missing messages may simply have been on their way.


class Service:
    def __init__(
        self,
        name: str,
        members: Members,
        brokers: list[Broker],
        folder: Path,
        market: Market,
        orders: OrderLink | None = None,
        *,
        publishes: bool,
    ) -> None:
        """With `orders`, the pool takes orders. Without, it shows those of a process that does."""
        self._name, self._members, self._brokers = name, members, brokers
        self._publishes, self._orders = publishes, orders
        self._blocks = BlockCache(members, market, orders.dispatcher if orders else None)
        self._board = OrderBoard(name)
        self._path = correlations.path_in(folder, name)
        self._problems: dict[str, Problem] = {}
        self._published: set[str] = set()
        self._cost_s = 0.0  # of the last sum
        self._own_id = f"flexcast_pool-{name}"  # No site's client id starts like this.
        self._subscriber = Subscriber(members)
        if isinstance(members, Sites):
            members.learner.correlations.update(correlations.load(self._path))

    def once(self) -> Summary:
        """Return the sum of what is retained on the first broker that works."""
        for broker in self._brokers[:-1]:
            with suppress(UserError):
                return self._sum_retained(broker)
        return self._sum_retained(self._brokers[-1])

    def run(
        self, stopping: threading.Event, show: Callable[[Summary], None], say: Callable[[str], None]
    ) -> None:
        """Follow the members until `stopping` is set. `show` gets each sum, `say` each fault."""
        reconnector = Reconnector(self._brokers, BACKOFF_S)
        own_id = self._own_id if self._publishes else _temporary_id()
        will = offline_status(f"pool/{self._name}") if self._publishes else None
        # A pool that takes orders keeps its session, so the broker holds what comes meanwhile.
        ends_session = self._publishes and not self._orders
        has_old_session, has_worked = ends_session, False
        said: set[str] = set()

        def connect(broker: Broker) -> None:
            nonlocal has_old_session, has_worked
            persistent = self._publishes and reconnector.uses_own_id
            if has_old_session and persistent:  # An earlier run may have had other sites.
                Session(broker, own_id).close()
            has_old_session = False
            session = self._open(broker, reconnector.client_id(own_id), will, persistent=persistent)
            if self._orders:
                self._orders.subscribe(session)
            elif not self._publishes:
                self._board.subscribe(session)
            self._catch_up(session, qos=1)
            has_worked = True
            reconnector.reset()
            said.clear()
            self._follow(session, stopping, show)
            if will:
                session.publish(will.topic, will.encoded(), retain=True)
            session.close()
            if ends_session:
                # A clean session ends the persistent one, for which the broker would go on queuing.
                with suppress(UserError):
                    Session(broker, own_id).close()

        def report(_broker: Broker, fault: UserError) -> None:
            # A refusal at the start is a mistake. A later one may come from a busy cluster.
            if isinstance(fault, SubscriptionRefused) and not has_worked:
                raise fault
            if str(fault) not in said:
                said.add(str(fault))
                say(str(fault))

        reconnector.run(connect, report, stopping)
        self._save()
        if problem := self._problems.get("store"):
            say(f"{problem.message}; {problem.remedy}")

    def _open(
        self, broker: Broker, name: str, will: Message | None = None, *, persistent: bool = False
    ) -> Session:
        return Session(
            broker, name, will, persistent=persistent, receive=self._receive, client_type=BulkClient
        )

    def _receive(self, message: MQTTMessage) -> None:
        self._subscriber.receive(message)
        if self._orders:
            self._orders.receive(message.topic, bytes(message.payload))

    def _sum_retained(self, broker: Broker) -> Summary:
        with closing(self._open(broker, _temporary_id())) as session:
            self._board.subscribe(session)
            self._catch_up(session, qos=0)
            return self._sum(session)

    def _catch_up(self, session: Session, qos: int) -> None:
        session.acknowledge_promptly()
        try:
            self._subscriber.subscribe(session, qos)
        except UserError as fault:
            if isinstance(fault, SubscriptionRefused) or len(self._members.by_name) < MANY_SITES:
                raise
            remedy = "if that goes on, raise its max_pending, as deploy/nats.conf does"
            raise UserError(f"{fault.cause} amid the retained messages", remedy) from None
        self._recover(session, is_new=True)

    def _recover(self, session: Session, *, is_new: bool) -> None:
        self._problems.pop("broker", None)
        if (lost := self._subscriber.recover(session, is_new=is_new)) > MOST_IN_FLIGHT:
            self._problems["broker"] = Problem(
                "broker",
                f"the broker dropped {lost} messages; they were asked for again, site by site, "
                "but a site of which it dropped all would be missing",
                "raise its queue limit, as deploy/mosquitto-fleet.conf does",
            )

    def _follow(
        self, session: Session, stopping: threading.Event, show: Callable[[Summary], None]
    ) -> None:
        """Sum anew when members have changed, each minute, and when a quarter hour begins."""
        seen: tuple[int, ...] = ()
        earliest = latest = time.monotonic()
        recovery_due = latest + RECOVER_EVERY_S
        while not stopping.is_set():
            if self._orders:
                self._orders.work(session)
            now = time.monotonic()
            news = self._members.changes, (self._orders or self._board).changes
            # A sum amid a round of messages would only delay the one after it.
            is_quiet = now - session.last_received >= QUIET_S
            if now >= recovery_due:
                self._recover(session, is_new=False)
                self._save()
                recovery_due = now + RECOVER_EVERY_S
            elif now >= latest or (news != seen and is_quiet and now >= earliest):
                seen = news
                next_step = now + STEP_S - clock.wall() % STEP_S
                show(self._sum(session))
                earliest = time.monotonic() + max(SHORTEST_GAP_S, REST_FACTOR * self._cost_s)
                latest = min(now + LONGEST_GAP_S, next_step)
            session.serve(0.2)

    def _sum(self, session: Session) -> Summary:
        started = time.process_time()
        problems = [*self._problems.values(), *(self._orders.problems() if self._orders else ())]
        summary = summarise(self._name, self._members, problems, clock.wall(), self._blocks)
        summary.orders = most_relevant((self._orders or self._board).statuses())
        self._cost_s = time.process_time() - started
        if self._publishes and not self._publish(session, summary):
            remedy = f"let this login write {topic('pool', '#')}, or give --no-publish"
            summary.problems.append(Problem("broker", "the broker drops the pool's sums", remedy))
        return summary

    def _publish(self, session: Session, summary: Summary) -> bool:
        """Publish the sums and the status, and return whether the broker passes them on."""
        payloads, status_topic = publications(summary), topic("pool", self._name, "status")
        for gone in self._published - payloads.keys():
            session.publish(gone, b"", retain=True)
        self._published = set(payloads)
        if needs_echo := not session.has_echo:
            session.watch_for_echo(status_topic)
        for name, payload in payloads.items():
            session.publish(name, msgspec.json.encode(payload), retain=True)
        if needs_echo:
            session.unsubscribe(UNUSED)
            deadline = time.monotonic() + ECHO_TIMEOUT_S
            while not session.has_echo and time.monotonic() < deadline:
                session.serve(0.1)
            session.unsubscribe([status_topic])
        return session.has_echo

    def _save(self) -> None:
        members = self._members
        if self._publishes and isinstance(members, Sites) and members.learner.correlations:
            self._problems.pop("store", None)
            try:
                correlations.save(self._path, members.learner.correlations)
            except UserError as fault:
                self._problems["store"] = Problem("store", fault.cause, fault.remedy)


def _temporary_id() -> str:
    return f"flexcast_look-{secrets.token_hex(4)}"
