"""Tells systemd that the agent is ready and alive, and ends a process whose loop hangs."""

import os
import signal
import socket
import time
from contextlib import suppress

HANG_S = 600  # Without systemd's watchdog, the process ends itself after this long.
EXTEND_START_EVERY_S = 10.0


class Watchdog:
    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        usec, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
        is_watched = usec.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
        self._ping_every_s = int(usec) / 4e6 if is_watched else None
        self._pinged = self.pulsed = time.monotonic()
        self._status: str | None = None

    def pulse(self, status: str) -> None:
        """Report a turn of the loop, whatever its problems. The first one means ready."""
        if status != self._status:
            self._notify(*(["READY=1"] if self._status is None else []), f"STATUS={status}")
            self._status = status
        self.keep_alive()

    def keep_alive(self) -> None:
        """Report that work goes on. Before the agent is ready, this extends its time to start."""
        signal.alarm(HANG_S)  # It is unhandled, so it ends the process even inside a system call.
        self.pulsed = time.monotonic()
        every_s, line = self._ping_every_s, "WATCHDOG=1"
        if self._status is None:
            every_s, line = EXTEND_START_EVERY_S, f"EXTEND_TIMEOUT_USEC={HANG_S * 10**6}"
        if every_s is not None and self.pulsed - self._pinged >= every_s:
            self._notify(line)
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
