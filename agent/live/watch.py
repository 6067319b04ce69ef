"""Keeps track of the devices' health, in the terms that `status` uses."""

from collections.abc import Mapping

from agent.live.report import DeviceReport
from agent.site.messages import Problem, moment
from drivers.device import Device
from drivers.health import Health
from drivers.poller import Poll


class DeviceWatch:
    """`now` is monotonic."""

    def __init__(self, devices: Mapping[str, Device], now: float) -> None:
        self._devices = devices
        self._health = {name: Health(device.period_s, now) for name, device in devices.items()}

    def record(self, poll: Poll, now: float) -> None:
        self._health[poll.device].record(poll.outcome, now)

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
