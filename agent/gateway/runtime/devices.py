"""Collects the devices' readings, tracks their health, and reads one for a command."""

import queue
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from agent.common import clock
from agent.common.contract.site import Problem, moment
from agent.common.errors import DeviceError, UserError
from agent.gateway.config.devices import DeviceSettings, build_device
from agent.gateway.config.setup import Setup
from agent.gateway.config.wiring import series_values
from agent.gateway.control.channel import ReadReply, ReadRequest
from agent.gateway.control.report import DeviceReport
from agent.gateway.runtime.feeds import NO_MESSAGE, Subscription
from drivers.counter_wrap import Unwrapper
from drivers.device import FeedLink, Health, Reading, Values, silence_s
from drivers.poller import Poll, Poller
from drivers.settings import convert

MOST_WAITING_POLLS = 1000
FASTEST_WRAP_KW = 50.0


class Devices:
    """Calls `observe` with a time, readings by series and how long they hold.

    In all methods, `now` is monotonic.
    """

    def __init__(self, setup: Setup, observe: Callable[[float, Values, float], None]) -> None:
        self._devices = setup.devices
        self._wires = setup.wires
        self._observe = observe
        self._polls: queue.Queue[tuple[Poll, float, float]] = queue.Queue(MOST_WAITING_POLLS)
        polled = [each for each in setup.devices.values() if not isinstance(each.link, FeedLink)]
        self._poller = Poller(polled, self.deliver)
        self._subscriptions = [Subscription(feed, self.deliver) for feed in setup.feeds]
        self._unwrappers = _unwrappers(setup)
        now = clock.monotonic()
        self._health = {name: Health(each.period_s, now) for name, each in setup.devices.items()}

    def claim_ports(self) -> None:
        self._poller.claim_ports()

    def start(self) -> None:
        self._poller.start()
        for subscription in self._subscriptions:
            subscription.start()

    def stop(self) -> None:
        self._poller.stop()
        for subscription in self._subscriptions:
            subscription.stopping.set()

    @property
    def alive(self) -> bool:
        return self._poller.alive and all(each.is_alive() for each in self._subscriptions)

    def resume_counters(self, last_reading: Callable[[str], tuple[float, float] | None]) -> None:
        """Continue each wrapping counter from its saved level, which includes the past wraps."""
        now, wall_s = clock.monotonic(), clock.wall()
        for series, unwrapper in self._unwrappers.items():
            if last := last_reading(series):
                unwrapper.resume(now - max(0.0, wall_s - last[0]), last[1])

    def take(self, timeout_s: float) -> None:
        """Wait for a poll, then hand on all that have come."""
        with suppress(queue.Empty):
            self._record(*self._polls.get(timeout=timeout_s))
            for _ in range(self._polls.qsize()):
                self._record(*self._polls.get_nowait())

    def answer(self, request: ReadRequest) -> ReadReply:
        """Read a device for a command. This runs in the request's own thread."""
        try:
            settings = convert(request.settings, DeviceSettings, "")
            device = build_device("", settings, Path(request.folder))
            if request.model_codes:
                device = replace(device, profile=device.profile.of_model_codes())
            if not isinstance(device.link, FeedLink):
                return ReadReply(self._poller.read_once(device))
            health = self._health.get(request.name)
            if health is None or health.state(clock.monotonic()) != "up":
                return ReadReply()
            return ReadReply(Reading(health.values, replies=health.replies))
        except UserError as fault:
            return ReadReply(fault=(fault.cause, fault.remedy))

    def last_readings(self) -> dict[str, Reading]:
        """Return the last reading of each device that is up. This runs in a request's thread."""
        now = clock.monotonic()
        return {
            name: Reading(health.values, health.raw, health.note)
            for name, health in self._health.items()
            if health.state(now) == "up"
        }

    @property
    def all_tried(self) -> bool:
        return all(health.answered or health.fault for health in self._health.values())

    def problems(self, now: float, is_asleep: Callable[[str], bool]) -> list[Problem]:
        """Return the devices that are down, unless every asset that they serve is asleep."""

        def sleeps(device: str) -> bool:
            assets = {w.series.partition(".")[0] for w in self._wires if w.device == device}
            return bool(assets) and all(map(is_asleep, assets))

        return [
            Problem(name, *(_fault(health) or self._silence(name)))
            for name, health in self._health.items()
            if health.state(now) == "down" and not sleeps(name)
        ]

    def reports(self, now: float, wall_s: float) -> dict[str, DeviceReport]:
        return {
            name: DeviceReport(
                state=health.state(now),
                values=health.values,
                profile=self._devices[name].profile.name,
                address=self._devices[name].address,
                last_reply=moment(wall_s - (now - health.heard)) if health.answered else None,
                error=fault[0] if (fault := _fault(health) or health.note) else None,
                remedy=fault[1] if fault else None,
            )
            for name, health in self._health.items()
        }

    def _silence(self, name: str) -> tuple[str, str]:
        if isinstance(self._devices[name].link, FeedLink):
            return NO_MESSAGE
        return "its bus is stuck", "check the adapter, then restart the agent"

    def deliver(self, poll: Poll) -> None:
        """Queue a poll. The device's own thread takes its time, so a busy loop cannot shift it."""
        self._polls.put((poll, clock.monotonic(), clock.wall()))

    def _record(self, poll: Poll, now: float, wall_s: float) -> None:
        self._health[poll.device].record(poll.outcome, now)
        if isinstance(poll.outcome, DeviceError):
            return

        def latest(name: str) -> Values | None:
            health = self._health[name]
            return None if health.state(now) == "down" else health.values

        values = series_values(self._wires, poll.device, poll.outcome.values, latest)
        for series, unwrapper in self._unwrappers.items():
            if (kwh := values.get(series)) is not None:
                values[series] = unwrapper.carry(now, kwh)
        self._observe(wall_s, values, silence_s(self._devices[poll.device].period_s))


def _fault(health: Health) -> tuple[str, str] | None:
    return (health.fault.cause, health.fault.remedy) if health.fault else None


def _unwrappers(setup: Setup) -> dict[str, Unwrapper]:
    """Return an unwrapper, by series, for each counter whose profile says where it wraps."""
    fastest_kw = {
        asset.series(name): min(quantity.counts_kw, FASTEST_WRAP_KW)
        for asset in setup.site.build_assets()
        for name, quantity in asset.reads.items()
    }
    return {
        wire.series: Unwrapper(point.modulus, fastest_kw[wire.series])
        for wire in setup.wires
        if fastest_kw[wire.series]
        and (point := setup.devices[wire.device].profile.registers.get(wire.point))
        and point.modulus
    }
