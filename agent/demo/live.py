"""Runs the real agent beside the simulated home, in real time."""

import math
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec

from agent.common.contract.site import Signal
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.demo import processes
from agent.demo.site import DemoSite
from agent.demo.subscriber import Subscriber

ARRIVAL_TIMEOUT_S = 60.0

Show = Callable[[str, bytes], None]


class LiveAgent:
    """Keeps the home up with the clock, and hands the agent's signals to its relays."""

    def __init__(
        self,
        site: DemoSite,
        subscriber: Subscriber,
        stopping: threading.Event,
        *,
        is_patient: bool,
    ) -> None:
        """If it `is_patient`, it waits for a broker that has gone away, and otherwise it fails."""
        self._site, self._subscriber, self._stopping = site, subscriber, stopping
        self._is_patient, self._is_cut_off = is_patient, False
        self._log = site.config.with_name("agent.log")
        self._deadline = math.inf
        self._process: subprocess.Popen[bytes] | None = None

    @contextmanager
    def running(self) -> Iterator["LiveAgent"]:
        with processes.running(processes.agent_command(self._site.config), self._log) as process:
            self._process = process
            yield self

    def collect(self, topics: set[str], show: Show | None) -> dict[str, bytes]:
        """Return the latest payload of each topic, once all have come or the demo is stopped."""
        payloads: dict[str, bytes] = {}
        self._deadline = time.monotonic() + ARRIVAL_TIMEOUT_S
        while len(payloads) < len(topics) and not self._stopping.is_set():
            if (message := self._next(show)) and message[0] in topics:
                payloads[message[0]] = message[1]
        self._deadline = math.inf
        return payloads

    def follow(self, show: Show) -> None:
        """Show every message until the demo is stopped."""
        while not self._stopping.is_set():
            self._next(show)

    def _next(self, show: Show | None) -> tuple[str, bytes] | None:
        self._site.catch_up()
        self._check()
        if not (message := self._subscriber.take()):
            return None
        topic, payload = message
        try:
            if topic.split("/")[3:4] == ["signal"]:
                signal = msgspec.json.decode(payload, type=Signal)
                self._site.relays.receive(topic.rpartition("/")[2], signal)
            if show:
                show(topic, payload)
        except (msgspec.DecodeError, UnicodeError) as error:  # Anyone may publish to these topics.
            say(f"note: a message on {topic} is not valid: {error}")
            return None
        return message

    def _check(self) -> None:
        if self._stopping.is_set():  # Ctrl-C has reached the agent and the demo's broker too.
            return
        fault = self._subscriber.fault
        if fault and not self._is_patient:
            raise fault
        if self._is_cut_off != bool(fault):
            self._is_cut_off, self._deadline = bool(fault), math.inf
            say(f"note: {fault.cause}; waiting for it" if fault else "note: the broker is back")
        has_ended = self._process and self._process.poll() is not None
        if has_ended or time.monotonic() > self._deadline:
            cause = f"the agent is silent ({processes.last_log_line(self._log)})"
            raise UserError(cause, "check the broker, and try again")
