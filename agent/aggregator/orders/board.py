"""Follows a pool's orders from outside, by their retained topics."""

from collections.abc import Iterable
from contextlib import suppress

from agent.aggregator import incoming
from agent.common.contract.pool import OrderStatus
from agent.common.contract.site import topic
from agent.common.mqtt.session import Session, SubscriptionRefused

MOST_KNOWN, MOST_OVER = 4096, 20


class OrderBoard:
    def __init__(self, pool: str) -> None:
        self._pool = pool
        self._by_topic: dict[str, OrderStatus] = {}
        self.changes = 0

    def statuses(self) -> list[OrderStatus]:
        return list(self._by_topic.values())

    def subscribe(self, session: Session) -> None:
        with suppress(SubscriptionRefused):  # A login may be allowed the sites alone.
            session.subscribe(
                topic("pool", self._pool, "order/+"), self._take, retained=True, qos=0
            )

    def _take(self, name: str, payload: bytes) -> None:
        self._by_topic.pop(name, None)
        self.changes += 1
        with suppress(incoming.Rejected):
            if len(self._by_topic) < MOST_KNOWN:
                self._by_topic[name] = incoming.decode(payload, OrderStatus)


def most_relevant(statuses: Iterable[OrderStatus]) -> list[OrderStatus]:
    """Return the active orders by their start, and then the latest of the others."""
    latest = sorted(statuses, key=lambda each: each.received, reverse=True)
    active = [each for each in latest if each.state in ("accepted", "running")]
    over = [each for each in latest if each.state not in ("accepted", "running")]
    return [*sorted(active, key=lambda each: each.start or each.received), *over[:MOST_OVER]]
