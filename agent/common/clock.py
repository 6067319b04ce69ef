"""The agent's two clocks, in one place so that tests can make quarter hours pass quickly."""

import os
import time


def wall() -> float:
    return time.time()


def monotonic() -> float:
    return time.monotonic()


def synchronised() -> bool | None:
    """Return True if systemd-timesyncd says so, else None: another service may keep the time."""
    return os.path.exists("/run/systemd/timesync/synchronized") or None  # noqa: PTH110
