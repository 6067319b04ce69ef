"""Reads and checks a notice, which is a message on `input/activation`."""

import zlib

import msgspec

from agent.common.contract.inputs import Activation, Cancellation
from agent.common.errors import UserError
from forecasting.core.time import DAY_S

LARGEST_NOTICE_BYTES = 2048
LONGEST_S = LATEST_S = DAY_S
EARLIEST_S = 7 * DAY_S
REMEDY = "docs/activation.md gives the format"

Period = tuple[int, int]  # a start and an end


class Refused(UserError):
    def __init__(self, notice_id: str | None, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.notice_id = notice_id


def read_notice(payload: bytes) -> Activation | Cancellation:
    if len(payload) > LARGEST_NOTICE_BYTES:
        raise Refused(None, "the notice is larger than 2 KiB", "send one activation a message")
    notice_id = None
    try:
        keys = msgspec.json.decode(payload, type=dict[str, object])
        notice_id = given[:128] if isinstance(given := keys.get("id"), str) else None
        # Other unknown keys do no harm, but this one would pass for a repeated notice.
        if misspelt := keys.keys() & {"cancel", "canceled"}:
            raise Refused(notice_id, f"the key {min(misspelt)} is unknown", "write cancelled")
        if keys.get("cancelled") in (None, False):
            return msgspec.convert(keys, Activation)
        return msgspec.convert(keys, Cancellation)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused(notice_id, f"the notice is not valid: {str(error)[:200]}", REMEDY) from None


def times(notice: Activation) -> Period:
    return int(notice.start.timestamp()), int(notice.end.timestamp())


def fingerprint(notice: Activation) -> int:
    """Return a number that is the same for a repeated notice, however that is written."""
    issued_s = notice.issued and notice.issued.timestamp()
    keys = notice.asset, notice.direction, times(notice), issued_s
    # Fingerprints are stored, so that of a notice without a power must stay as it was.
    return zlib.crc32(repr((*keys, notice.power_kw) if notice.power_kw else keys).encode())


def check_times(notice: Activation, now_s: float, *, start_is_known: bool) -> None:
    start_s, end_s = times(notice)
    if end_s <= start_s:
        raise Refused(notice.id, "its end is not after its start", "correct one of them")
    if end_s - start_s > LONGEST_S:
        raise Refused(notice.id, "it lasts over 24 hours", "no offer holds longer; split it")
    if start_s < now_s - LATEST_S and not start_is_known:
        raise Refused(notice.id, "it began over 24 hours ago", "send it sooner; check both clocks")
    if start_s > now_s + EARLIEST_S:
        raise Refused(notice.id, "it starts over 7 days ahead", "send it later; check both clocks")
