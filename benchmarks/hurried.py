"""The agent's own loop, store and broker link, hurried through days. `footprint` starts it.

Each line of the input is a time and what the devices show then. It prints what that cost.
"""

import sys
import time
from pathlib import Path

import msgspec

from agent.common import clock, heap
from agent.common.contract.site import Measurement, Message, Outlook, Status, status
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.agent import Agent
from agent.gateway.uplink.metered import space_out
from agent.gateway.uplink.uplink import Uplink
from drivers.device import Reading
from drivers.poller import Poll, Poller
from forecasting.core.time import DAY_S, STEP_S

HEADER_BYTES = 8  # of a PUBLISH at QoS 1, at most
PINGS_BYTES_A_MINUTE = 2


def memory_mib(field: str, pid: int | str = "self") -> float:
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def written_bytes() -> int:
    return int(Path("/proc/self/io").read_text().split("\nwrite_bytes:")[1].split()[0])


class Traffic:
    """Counts what is sent, and what would be of the same messages on a metered link."""

    def __init__(self) -> None:
        self.sent = self.metered = 0
        self._next_s = 0.0

    def count(self, messages: tuple[Message, ...]) -> None:
        for message in messages:
            payload = message.payload
            self.sent += _size(message)
            if isinstance(payload, Status) or (isinstance(payload, Measurement) and payload.final):
                self.metered += _size(message)
        outlook = [m for m in messages if not isinstance(m.payload, Status | Measurement)]
        if outlook and clock.wall() >= self._next_s:
            spaced, spacing_s = space_out(outlook)
            self.metered += sum(map(_size, spaced))
            self._next_s = clock.wall() + spacing_s


def _size(message: Message) -> int:
    return HEADER_BYTES + len(message.topic) + len(message.encoded())


def _forecast_once_a_day() -> None:
    """In between, the same messages are sent again."""
    outlook, made = Pipeline.outlook, dict[float, list[Message]]()

    def daily(self: Pipeline, now_s: float) -> list[Message]:
        if now_s // DAY_S not in made:
            made.clear()
            made[now_s // DAY_S] = outlook(self, now_s)
        return made[now_s // DAY_S]

    Pipeline.outlook = daily  # type: ignore[method-assign]


def main() -> None:
    heap.share_one_arena()
    lines = map(msgspec.json.decode, sys.stdin.buffer)
    start_s = now_s = next(lines)[0]
    clock.wall = clock.monotonic = lambda: now_s
    traffic, send = Traffic(), Uplink.send
    site_status = status("demo", [])  # It goes with every outlook, but not through `send`.

    def counting_send(self: Uplink, *messages: Message) -> None:
        has_outlook = any(isinstance(each.payload, Outlook) for each in messages)
        traffic.count((*messages, site_status) if has_outlook else messages)
        send(self, *messages)

    Uplink.send = counting_send  # type: ignore[method-assign]
    if "--sparse" in sys.argv:
        _forecast_once_a_day()
    Poller.start = lambda self: None  # type: ignore[method-assign]
    Poller.alive = True  # type: ignore[method-assign,assignment]
    setup = load_setup(read_config(Path(sys.argv[1])))
    heap.drop_docstrings()
    agent, resident = Agent(setup), []
    slowest_s = cycle_s = 0.0
    with agent.running(None):
        written, processor_s = written_bytes(), time.process_time()
        for now_s, shown in lines:
            for name, values in shown.items():
                agent.devices.deliver(Poll(name, Reading(values)))
            agent.devices.take(0)
            started = time.process_time()
            agent.tick()
            # A cycle learns on the stroke, and forecasts a little later.
            cycle_s = cycle_s * (now_s % STEP_S > 0) + time.process_time() - started
            if now_s - start_s >= STEP_S:
                slowest_s = max(slowest_s, cycle_s)
            if (now_s - start_s) % DAY_S == 0:
                resident.append(memory_mib("VmRSS"))
        pings = (now_s - start_s) // 60 * PINGS_BYTES_A_MINUTE
        found = {
            "processor_s": time.process_time() - processor_s,
            "cycle_s": slowest_s,
            "written": written_bytes() - written,
            "sent": traffic.sent + pings,
            "metered": traffic.metered + pings,
            "resident_mib": resident,
            "peak_mib": memory_mib("VmHWM"),
        }
    sys.stdout.buffer.write(msgspec.json.encode(found))


if __name__ == "__main__":
    main()
