"""Builds the answers to notices."""

from agent.common.contract.site import Receipt, moment
from agent.gateway.pipeline.activation.account import Booking
from agent.gateway.pipeline.activation.notices import Refused, read_notice


def refusal(now_s: float, fault: Refused) -> Receipt:
    return Receipt(moment(now_s), fault.notice_id, "refused", 0, str(fault))


def acceptance(now_s: float, notice_id: str, reason: str, offered_s: int = 0) -> Receipt:
    return Receipt(moment(now_s), notice_id, "accepted", offered_s, reason or None)


def for_wrong_broker(now_s: float, payload: bytes) -> Receipt:
    """Return the refusal of a notice that came by the household's own broker."""
    notice_id: str | None
    try:
        notice_id = read_notice(payload).id
    except Refused as fault:
        notice_id = fault.notice_id
    cause = "the household's own broker gives no activations"
    return refusal(now_s, Refused(notice_id, cause, "send it by the broker in [mqtt]"))


def for_booking(now_s: float, booking: Booking) -> Receipt:
    """Return the receipt that says how much of a booked activation had been offered."""
    asked_s, reason = booking.end_s - booking.start_s, ""
    if not booking.hold_s:
        reason = f"the last offer has no {booking.direction} at that time"
    elif booking.hold_s < asked_s:
        reason = f"the last offer covers only {booking.hold_s} s of these {asked_s} s"
    return acceptance(now_s, booking.id, reason, min(booking.hold_s, asked_s))
