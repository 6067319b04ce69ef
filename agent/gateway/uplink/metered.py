"""Spaces forecasts and offers out, for a link that is paid by the megabyte."""

import math
from datetime import timedelta

from msgspec.structs import replace

from agent.common.contract.site import Message, Outlook
from forecasting.core.time import HOUR_S, STEP_S, STEPS_PER_DAY

# The rest of 4 MB a day is for measurements, status, keep-alives, and TCP and TLS headers.
OUTLOOK_BYTES_A_DAY = 3_000_000
SHORTEST_SPACING_S, LONGEST_SPACING_S = HOUR_S, 6 * HOUR_S


def space_out(outlook: list[Message]) -> tuple[list[Message], int]:
    """Return the messages, made to last until the next ones, and the seconds until those."""
    size = sum(len(message.topic) + len(message.encoded()) for message in outlook)
    needed_s = math.ceil(size / OUTLOOK_BYTES_A_DAY * STEPS_PER_DAY) * STEP_S
    spacing_s = min(max(needed_s, SHORTEST_SPACING_S), LONGEST_SPACING_S)
    longer = timedelta(seconds=spacing_s - STEP_S)
    return [
        Message(each.topic, replace(each.payload, expires=each.payload.expires + longer))
        if isinstance(each.payload, Outlook)
        else each
        for each in outlook
    ], spacing_s
