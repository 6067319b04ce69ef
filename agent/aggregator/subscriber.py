"""Fetches every retained message, even from a broker that drops what overflows a client's queue.

Mosquitto's queue holds 1,000 by default. Statuses are small enough to pass at QoS 0, so they give
the sites' names. Sites that lack a topic are then asked for again, a page at a time.
"""

import time
from collections.abc import Sequence

from agent.aggregator.members import Members
from agent.common import clock
from agent.common.contract.site import topic
from agent.common.mqtt.client import MQTTMessage
from agent.common.mqtt.session import FILTERS_PER_PACKET, LONGEST_FLOOD_S, Session

QUIET_S = 0.3
# Mosquitto and NATS answer an UNSUBSCRIBE only after the retained messages of QoS 0. So
# unsubscribing from an unused topic waits for those.
UNUSED = [topic("pool", "nowhere")]


class Subscriber:
    def __init__(self, members: Members) -> None:
        self._members = members
        self._new_retained = 0  # how many retained messages have changed a member
        self._last_retained = time.monotonic()

    def receive(self, message: MQTTMessage) -> None:
        is_new = self._members.take(message.topic, bytes(message.payload), clock.wall())
        if message.retain:
            self._last_retained = time.monotonic()
            self._new_retained += is_new

    def subscribe(self, session: Session, qos: int) -> None:
        """Subscribe to the members' topics, and wait for their retained messages."""
        members = self._members
        wildcards = [[f"{members.root}+/{kind}"] for kind in members.kinds]
        for patterns in self._pages(members.names, "#") or wildcards:
            session.subscribe_all(patterns, qos)
            if qos and not members.names:
                self._await_retained(session)
            else:
                session.unsubscribe(UNUSED)
        self._await_retained(session)

    def recover(self, session: Session, *, is_new: bool) -> int:
        """Ask again for members that seem to lack messages, and return how many that brought."""
        members, before, now_s = self._members, self._new_retained, clock.wall()
        # These patterns differ from those of `subscribe`, so that ending them leaves those alone.
        levels = "+/#" if members.names else "#"
        if not members.names:
            self._fetch(session, [[f"{members.root}+/status/#"]])
        sizes = {name: len(each.digests) for name, each in members.by_name.items()}
        fullest = max(sizes.values(), default=0) if is_new else 0
        lacking = {n for n in sizes if sizes[n] < fullest or members.by_name[n].is_overdue(now_s)}
        self._fetch(session, self._pages(sorted(lacking), levels))
        if is_new and self._new_retained > before:
            self._fetch(session, self._pages(sorted(sizes.keys() - lacking), levels))
        return self._new_retained - before

    def _pages(self, names: Sequence[str], levels: str) -> list[list[str]]:
        patterns = [f"{self._members.root}{name}/{levels}" for name in names]
        starts = range(0, len(patterns), FILTERS_PER_PACKET)
        return [patterns[first : first + FILTERS_PER_PACKET] for first in starts]

    def _fetch(self, session: Session, pages: list[list[str]]) -> None:
        """Subscribe to each page until the next is done: some brokers send retained ones late."""
        for previous, patterns in zip([UNUSED, *pages], pages, strict=False):
            session.subscribe_all(patterns, 0)
            session.unsubscribe(previous)
        if pages:
            self._await_retained(session)
            session.unsubscribe(pages[-1])

    def _await_retained(self, session: Session) -> None:
        """Wait until retained messages stop coming. MQTT does not mark their end."""
        deadline = time.monotonic() + LONGEST_FLOOD_S
        session.unsubscribe(UNUSED)
        while time.monotonic() < deadline:
            while time.monotonic() < min(self._last_retained + QUIET_S, deadline):
                session.serve(QUIET_S / 4)
            # A broker that was only busy has caught up by the time it answers.
            last = self._last_retained
            session.unsubscribe(UNUSED)
            if self._last_retained == last:
                return
