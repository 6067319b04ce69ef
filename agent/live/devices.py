"""The agent's side of its devices: their readings, their health, and errands for commands."""

import queue
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from agent.config.devices import DeviceSettings, build_device
from agent.config.setup import Setup
from agent.config.wiring import readings
from agent.live import clock
from agent.live.control import ReadReply, ReadRequest
from agent.live.report import DeviceReport
from agent.site.messages import Problem, moment
from drivers.device import Values
from drivers.errors import DeviceFault, Fault
from drivers.health import Health, silence_s
from drivers.poller import Poll, Poller
from drivers.settings import convert

MOST_WAITING_POLLS = 1000


class Devices:
    """`observe` gets a time, readings by series, and how long they hold. `now` is monotonic."""

    def __init__(self, setup: Setup, observe: Callable[[float, Values, float], None]) -> None:
        self._devices = setup.devices
        self._wires = setup.wires
        self._observe = observe
        self._polls: queue.Queue[Poll] = queue.Queue(MOST_WAITING_POLLS)
        self._poller = Poller(setup.devices.values(), self._polls.put)
        now = clock.monotonic()
        self._health = {name: Health(each.period_s, now) for name, each in setup.devices.items()}

    def claim_ports(self) -> None:
        self._poller.claim_ports()

    def start(self) -> None:
        self._poller.start()

    def stop(self) -> None:
        self._poller.stop()

    @property
    def alive(self) -> bool:
        return self._poller.alive

    def take(self, timeout_s: float) -> None:
        """Wait for a poll, then hand on all that have come."""
        with suppress(queue.Empty):
            self._record(self._polls.get(timeout=timeout_s))
            for _ in range(self._polls.qsize()):
                self._record(self._polls.get_nowait())

    def answer(self, request: ReadRequest) -> ReadReply:
        """Runs in a caller's thread."""
        try:
            settings = convert(request.settings, DeviceSettings, "")
            return ReadReply(
                self._poller.read_once(build_device("", settings, Path(request.folder)))
            )
        except Fault as fault:
            return ReadReply(fault=(fault.cause, fault.remedy))

    @property
    def all_tried(self) -> bool:
        return all(health.answered or health.fault for health in self._health.values())

    def problems(self, now: float) -> list[Problem]:
        return [
            Problem(name, health.fault.cause, health.fault.remedy)
            if health.fault
            else Problem(name, "its bus is stuck", "check the adapter, then restart the agent")
            for name, health in self._health.items()
            if health.state(now) == "down"
        ]

    def reports(self, now: float, wall_s: float) -> dict[str, DeviceReport]:
        return {
            name: DeviceReport(
                state=health.state(now),
                values=health.values,
                profile=self._devices[name].profile.name,
                address=f"{self._devices[name].link} unit {self._devices[name].unit}",
                last_reply=moment(wall_s - (now - health.heard)) if health.answered else None,
                error=health.fault.cause if health.fault else None,
                remedy=health.fault.remedy if health.fault else None,
            )
            for name, health in self._health.items()
        }

    def _record(self, poll: Poll) -> None:
        self._health[poll.device].record(poll.outcome, clock.monotonic())
        if not isinstance(poll.outcome, DeviceFault):
            values = readings(self._wires, poll.device, poll.outcome)
            self._observe(clock.wall(), values, silence_s(self._devices[poll.device].period_s))
