"""Joins the dispatcher to the broker, the disk and the clock."""

import math
import sqlite3
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from agent.aggregator.market import Market
from agent.aggregator.orders.dispatcher import Dispatcher
from agent.aggregator.orders.meters import MeterLog
from agent.aggregator.orders.requests import LARGEST_BYTES, Refused
from agent.aggregator.orders.store import OrderStore
from agent.aggregator.sites import Sites
from agent.common import clock
from agent.common.contract.pool import OrderStatus
from agent.common.contract.site import Problem, topic
from agent.common.data_folder import AlreadyRunning, lock_folder
from agent.common.errors import UserError
from agent.common.mqtt.session import Session

ANSWERS = ("receipt", "signal/+", "delivery/+")
MOST_WAITING, NOTICES_AT_ONCE = 1000, 2000
WORK_EVERY_S, PLANNING_S, FLUSH_EVERY_S = 0.25, 1.0, 20.0
REST_FACTOR = 3  # A pause is so many times as long as the work took, which leaves time to listen.
TROUBLE_SHOWN_S = 600


class OrderLink:
    def __init__(self, dispatcher: Dispatcher, store: OrderStore, meters: MeterLog) -> None:
        self.dispatcher, self._store, self._meters = dispatcher, store, meters
        self._topic = topic("pool", dispatcher.pool, "input/order")
        # Orders wait here, because one may come before the offers have been fetched.
        self._waiting: deque[bytes] = deque()
        self._troubles: dict[str, tuple[Problem, float]] = {}  # with when each was last met
        self._work_due = self._flush_due = -math.inf
        self._burdens_saved_s = dispatcher.burdens.as_of_s
        self._trouble_count = 0

    @property
    def changes(self) -> int:
        return self.dispatcher.changes + self._trouble_count

    def statuses(self) -> list[OrderStatus]:
        return [each.status for each in self.dispatcher.orders.values()]

    def problems(self) -> list[Problem]:
        since = time.monotonic() - TROUBLE_SHOWN_S
        return [problem for problem, met in self._troubles.values() if met > since]

    def subscribe(self, session: Session) -> None:
        """Subscribe to orders and answers. A list of sites has all their topics already."""
        answers = () if self.dispatcher.sites.names else ANSWERS
        session.subscribe_all([self._topic, *(topic("+", each) for each in answers)], 1)
        self.dispatcher.start_over()

    def receive(self, name: str, payload: bytes) -> None:
        if name == self._topic:
            if len(self._waiting) >= MOST_WAITING:
                message = f"over {MOST_WAITING} orders were waiting, so some got no answer"
                self._note("orders", message, "send fewer, and repeat those")
            elif payload:
                self._waiting.append(payload[: 32 * LARGEST_BYTES])
            return
        site, kind, *_ = *name.split("/")[2:], "", ""
        if kind in ("receipt", "signal", "delivery"):
            self.dispatcher.hear(site, kind, payload, clock.wall())
        if kind in ("measurement", "delivery") and site in self.dispatcher.sites.by_name:
            self._meters.take(site, kind, payload, clock.wall())

    def work(self, session: Session) -> None:
        """Take the waiting orders, move all on, save them, and only then send anything."""
        started, dispatcher = time.monotonic(), self.dispatcher
        if started < self._work_due and not self._waiting:
            return
        while self._waiting and time.monotonic() < started + PLANNING_S:
            try:
                dispatcher.place(self._waiting.popleft(), clock.wall())
            except Refused as fault:
                self._note("orders", f"an order was ignored: {fault}", "see docs/orders.md")
        if started >= self._flush_due:
            self.flush()
        used_s = time.process_time()
        dispatcher.advance(clock.wall())
        self._save()
        rest_s = min(REST_FACTOR * (time.process_time() - used_s), 2.0)
        notices = dispatcher.notices(clock.wall(), NOTICES_AT_ONCE)
        session.publish_all(dispatcher.statuses(), retain=True)
        session.publish_all(notices, retain=False)
        self._work_due = time.monotonic() + max(WORK_EVERY_S, rest_s)

    def flush(self) -> None:
        self._flush_due = time.monotonic() + FLUSH_EVERY_S
        try:
            self._meters.flush(clock.wall())
        except sqlite3.Error as error:
            self._note("meters", f"cannot keep the meters' readings: {error}", "check the disk")

    def _save(self) -> None:
        dispatcher, failure = self.dispatcher, ""
        for order_id in sorted(dispatcher.unsaved):
            try:
                self._store.save(order_id, dispatcher.orders.get(order_id))
                dispatcher.mark_saved(order_id)
            except OSError as error:
                failure = f"the pool cannot save its orders: {error.strerror}"
                dispatcher.mark_unsavable(order_id, failure)
        if dispatcher.burdens.as_of_s != self._burdens_saved_s:
            try:
                self._store.save_burdens(dispatcher.burdens)
                self._burdens_saved_s = dispatcher.burdens.as_of_s
            except OSError as error:
                failure = f"the pool cannot save its assets' burdens: {error.strerror}"
        if failure:
            self._note("store", failure, "check the disk of --data-dir")
        else:
            self._troubles.pop("store", None)

    def _note(self, subject: str, message: str, remedy: str) -> None:
        problem = Problem(subject, message, remedy)
        self._trouble_count += problem not in self.problems()
        self._troubles[subject] = problem, time.monotonic()


@contextmanager
def open_orders(pool: str, sites: Sites, market: Market, data_dir: Path) -> Iterator[OrderLink]:
    """Lock and load a pool's orders for the block."""
    folder = data_dir / f"pool-{pool}-orders"
    try:
        with lock_folder(folder), closing(MeterLog(folder / "meters.db", sites)) as meters:
            store = OrderStore(folder)
            dispatcher = Dispatcher(
                pool, sites, market, meters.read, store.orders(), store.burdens()
            )
            link = OrderLink(dispatcher, store, meters)
            yield link
            link.flush()
    except AlreadyRunning:
        cause = f"another process takes the orders of the pool {pool}"
        raise UserError(cause, "stop it first, or give this pool another --name") from None
