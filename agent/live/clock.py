"""The agent's two clocks, in one place so that tests can make quarter hours pass quickly."""

import time


def wall() -> float:
    return time.time()


def monotonic() -> float:
    return time.monotonic()
