"""Keeps a fleet's gateways from all sending in the same second."""

import zlib

SPREAD_S = 45


def delay_s(site: str) -> int:
    """How long after each stroke a site closes its quarter hour, and so publishes."""
    return zlib.crc32(site.encode()) % (SPREAD_S + 1)
