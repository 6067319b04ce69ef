"""A trader's side: sends a pool an order, and follows what becomes of it."""

import secrets
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress

import msgspec

from agent.aggregator import incoming
from agent.aggregator.subscriber import UNUSED
from agent.common.contract.pool import Order, OrderCancellation, OrderStatus
from agent.common.contract.site import topic
from agent.common.errors import UserError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker

ANSWER_TIMEOUT_S, RETAINED_TIMEOUT_S = 30.0, 3.0


def follow_order(
    brokers: Sequence[Broker],
    pool: str,
    order_id: str,
    request: Order | OrderCancellation | None,
    stopping: threading.Event,
) -> Iterator[OrderStatus]:
    """Send the request, if any, and yield the order's statuses from the answer on."""
    heard: deque[OrderStatus] = deque(maxlen=64)

    def take(_topic: str, payload: bytes) -> None:
        with suppress(incoming.Rejected):
            heard.append(incoming.decode(payload, OrderStatus))

    with closing(_connect(brokers)) as session:
        # What is retained is no answer to a new request.
        session.subscribe(topic("pool", pool, "order", order_id), take, retained=not request)
        session.unsubscribe(UNUSED)
        fault = UserError(f"the pool {pool} has no order {order_id}", "check the id and --name")
        deadline = time.monotonic() + (ANSWER_TIMEOUT_S if request else RETAINED_TIMEOUT_S)
        if request:
            payload = msgspec.json.encode(request)
            session.publish(topic("pool", pool, "input/order"), payload, retain=False)
            fault = UserError(
                f"the pool {pool} has not answered, but may still take {order_id}",
                "check that fleet --dispatch runs, and that this login may send orders",
            )
        while not heard:
            if stopping.is_set() or time.monotonic() > deadline:
                raise fault
            session.serve(0.1)
        while not stopping.is_set():
            while heard:
                yield heard.popleft()
            session.serve(0.2)


def _connect(brokers: Sequence[Broker]) -> Session:
    client_id = f"flexcast_order-{secrets.token_hex(4)}"
    for broker in brokers[:-1]:
        with suppress(UserError):
            return Session(broker, client_id)
    return Session(brokers[-1], client_id)
