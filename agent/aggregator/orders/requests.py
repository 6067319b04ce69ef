"""Reads and checks what a trader sends on `input/order`."""

import msgspec

from agent.common.contract.names import NAME
from agent.common.contract.pool import Order, OrderCancellation
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_S

LARGEST_BYTES = 2048
IGNORED = "a later message was ignored"  # A reason starts so if the id belongs to another order.
LONGEST_S, LATEST_S = DAY_S, 60


class Refused(Exception):
    def __init__(self, order_id: str | None, reason: str) -> None:
        super().__init__(reason)
        self.order_id = order_id


def read_request(payload: bytes) -> Order | OrderCancellation:
    """Return an order or its cancellation. Raises Refused, with the id if that can be read."""
    try:
        keys = msgspec.json.decode(payload.removeprefix(b"\xef\xbb\xbf"), type=dict[str, object])
    except (ValueError, RecursionError):
        raise Refused(None, "it is no JSON object of up to 2 KiB") from None
    order_id = keys.get("id")
    if not isinstance(order_id, str) or not NAME.fullmatch(order_id):
        raise Refused(None, "its id is not 1 to 64 letters, digits, - or _")
    if len(payload) > LARGEST_BYTES:
        raise Refused(order_id, "it is larger than 2 KiB")
    # Other unknown keys do no harm, but this one would pass for a repeated order.
    if misspelt := keys.keys() & {"cancel", "canceled"}:
        raise Refused(order_id, f"the key {min(misspelt)} is unknown; write cancelled")
    try:
        if keys.get("cancelled") in (None, False):
            return msgspec.convert(keys, Order)
        return msgspec.convert(keys, OrderCancellation)
    except msgspec.ValidationError as error:
        raise Refused(order_id, f"it is not valid: {str(error)[:200]}") from None


def period(order: Order) -> tuple[int, int]:
    return int(order.start.timestamp()), int(order.end.timestamp())


def fault_in_times(order: Order, now_s: float) -> str | None:
    """Return why no offer could cover an order's times, or None."""
    start_s, end_s = period(order)
    if end_s <= start_s:
        return "its end is not after its start"
    if end_s - start_s > LONGEST_S:
        return "it lasts over 24 hours; split it"
    if start_s < now_s - LATEST_S or end_s - now_s < (end_s - start_s) / 2:
        return "its start has passed; send it sooner, and check both clocks"
    if end_s > now_s - now_s % STEP_S + HORIZON_STEPS * STEP_S:
        return "it ends beyond the 48 hours that the offers cover; send it later"
    return None
