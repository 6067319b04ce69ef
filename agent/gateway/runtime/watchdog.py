"""Tells systemd that the agent is ready and alive, and ends a process whose loop hangs."""

import os
import signal
import socket
import time
from contextlib import suppress

HANG_S = 600  # where no watchdog acts sooner


class Watchdog:
    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        usec, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        is_watched = usec.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
        self._ping_every_s = int(usec) / 4e6 if is_watched else None
        self._pinged = self.pulsed = time.monotonic()
        self._told: str | None = None

    def pulse(self, headline: str) -> None:
        """From the working loop, however the devices and the broker are. The first means ready."""
        signal.alarm(HANG_S)  # unhandled, so it ends the process even inside a system call
        self.pulsed = time.monotonic()
        if headline != self._told:
            self._notify(*(["READY=1"] if self._told is None else []), f"STATUS={headline}")
            self._told = headline
        if self._ping_every_s is not None and self.pulsed - self._pinged >= self._ping_every_s:
            self._notify("WATCHDOG=1")
            self._pinged = self.pulsed

    def stopping(self) -> None:
        self._notify("STOPPING=1")

    def _notify(self, *lines: str) -> None:
        if not self._address:
            return
        address = "\0" + self._address[1:] if self._address[0] == "@" else self._address
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as line:
            line.settimeout(1.0)
            line.sendto("\n".join(lines).encode(), address)
