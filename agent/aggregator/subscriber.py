"""A session that takes in many retained messages, and knows when they have ended."""

import socket
import time
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.reasoncodes import ReasonCode

from agent.aggregator.members import Members
from agent.common.contract.site import Message
from agent.common.mqtt.client import MQTTMessage
from agent.common.mqtt.session import REPLY_TIMEOUT_S, Forbidden, Session
from agent.common.mqtt.settings import Broker

QUIET_S, ASK_AGAIN_S, ECHO_S = 0.3, 0.5, 3.0
LONGEST_WAIT_S = 900.0
NOWHERE = "flexcast/v1/pool/nowhere"


class Link(Session):
    def __init__(
        self,
        broker: Broker,
        client_id: str,
        take: Callable[[str, bytes], bool],
        will: Message | None = None,
        *,
        lasting: bool = False,
    ) -> None:
        """`take` gets every message, and says whether it was news."""
        self.retained_news = 0
        self._echoes: dict[str, bool] = {}
        self._take = take
        self._heard = self._heard_retained = time.monotonic()
        self._replies: dict[int, list[ReasonCode]] = {}
        super().__init__(broker, client_id, will, lasting=lasting, receive_kept=self._on_kept)
        if isinstance(line := self._client.socket(), socket.socket):
            # The broker sends no more until it has our small acknowledgements.
            line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client.on_message = self._on_message
        self._client.on_subscribe = self._on_reply
        self._client.on_unsubscribe = lambda c, u, mid, _codes, p: self._on_reply(c, u, mid, [], p)

    @property
    def is_quiet(self) -> bool:
        return time.monotonic() - self._heard >= QUIET_S

    def listen(self, filters: Sequence[str], qos: int) -> None:
        codes = self._ask(
            lambda: self._client.subscribe([(each, qos) for each in filters])[1], None
        )
        for each, code in zip(filters, codes, strict=False):
            if code.is_failure:
                cause = f"{self._broker} refuses a subscription to {each}"
                raise Forbidden(cause, "check its access list")

    def ignore(self, filters: Sequence[str] = ()) -> None:
        """Mosquitto and NATS answer this only after what was retained for QoS 0."""
        # With a full queue Mosquitto drops the answer as well, so silence is a reason to ask again.
        self._ask(lambda: self._client.unsubscribe(list(filters) or [NOWHERE])[1], ASK_AGAIN_S)

    def is_passed_on(self, topic: str, payload: bytes) -> bool:
        """Publishes it. A broker acknowledges even what its access list drops."""
        self._echoes[topic] = False
        self.listen([topic], 0)
        self.publish(topic, payload, retain=True)
        self.ignore()
        deadline = time.monotonic() + ECHO_S
        while not self._echoes[topic] and time.monotonic() < deadline:
            self.serve(0.1)
        self.ignore([topic])
        return self._echoes.pop(topic)

    def settle(self) -> None:
        """Until the retained messages have ended. MQTT has no mark for that."""
        deadline = time.monotonic() + LONGEST_WAIT_S
        self.ignore()
        while time.monotonic() < deadline:
            while time.monotonic() < min(self._heard_retained + QUIET_S, deadline):
                self.serve(QUIET_S / 4)
            # A broker that was only busy has caught up by the time it answers.
            last = self._heard_retained
            self.ignore()
            if self._heard_retained == last:
                return

    def _ask(self, send: Callable[[], int | None], again_s: float | None) -> list[ReasonCode]:
        first = last = self._heard = time.monotonic()
        self._replies.clear()
        numbers = {send()}
        while not (answered := self._replies.keys() & numbers):
            now = time.monotonic()
            if now > min(self._heard + REPLY_TIMEOUT_S, first + LONGEST_WAIT_S):
                raise self._lost()
            if again_s and now > max(self._heard, last) + again_s:
                numbers.add(send())
                last = now
            self.serve(0.1)
        return self._replies[answered.pop()]

    def _on_reply(self, _c: object, _u: Any, number: int, codes: list[ReasonCode], _p: Any) -> None:
        self._replies[number] = codes

    def _on_kept(self, topic: str, payload: bytes) -> None:
        self._take(topic, payload)

    def _on_message(self, _client: object, _user: Any, message: MQTTMessage) -> None:
        topic = message.topic
        is_news = self._take(topic, bytes(message.payload))
        self._heard = time.monotonic()
        if message.retain:
            self._heard_retained = self._heard
            self.retained_news += is_news
        elif topic in self._echoes:
            self._echoes[topic] = True


PAGE = 40  # sites


def subscribe(link: Link, members: Members, qos: int) -> None:
    if members.names:
        for filters in _pages(members, members.names):
            link.listen(filters, qos)
            link.ignore()
    else:
        for kind in members.kinds:
            link.listen([f"{members.root}+/{kind}"], qos)
            link.settle() if qos else link.ignore()
    link.settle()


def recover(link: Link, members: Members, now_s: float, *, is_new: bool) -> int:
    """Returns how many messages the subscriptions had not brought."""
    before = link.retained_news
    if not members.names:
        # The same topics under another filter, which leaves the lasting subscription alone.
        _read(link, [[f"{members.root}+/status/#"]])
    sizes = {name: len(each.digests) for name, each in members.by_name.items()}
    fullest = max(sizes.values(), default=0) if is_new else 0
    doubtful = {
        n for n, each in members.by_name.items() if sizes[n] < fullest or each.is_due(now_s)
    }
    _read(link, _again(members, sorted(doubtful)))
    if is_new and link.retained_news > before:
        _read(link, _again(members, sorted(sizes.keys() - doubtful)))
    return link.retained_news - before


def _pages(members: Members, names: Sequence[str], levels: str = "#") -> list[list[str]]:
    filters = [f"{members.root}{name}/{levels}" for name in names]
    return [filters[first : first + PAGE] for first in range(0, len(filters), PAGE)]


def _again(members: Members, names: Sequence[str]) -> list[list[str]]:
    return _pages(members, names, "+/#" if members.names else "#")


def _read(link: Link, pages: list[list[str]]) -> None:
    """Each page stays subscribed during the next, for brokers that send retained ones later."""
    before: list[str] = []
    for filters in pages:
        link.listen(filters, 0)
        link.ignore(before)
        before = filters
    if before:
        link.settle()
        link.ignore(before)
