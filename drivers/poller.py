"""Polls devices on a schedule. Each bus has a thread, so that a slow one delays no other."""

import logging
import math
import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from drivers.device import Device, Reading, SerialLink
from drivers.errors import DeviceError, PortBusy
from drivers.reader import read, reader_for

LONGEST_BACKOFF_S = 30.0
SHORTEST_TRY_S = 0.15
# A failing unit may only be slow, so it gets a try with its full timeout this often.
FULL_TRY_EVERY_S = 90.0
# Such tries delay the working units, so they may take at most this share of the bus's time.
FULL_TRY_SHARE = 0.04


@dataclass
class PollState:
    period_s: float
    timeout_s: float
    due: float
    misses: int = 0
    has_answered: bool = False
    last_full_try: float = -math.inf

    @property
    def is_failing(self) -> bool:
        """Return whether it fails. A working unit may lose one frame, as is routine on RS-485."""
        return self.misses > self.has_answered


class Schedule:
    """Decides which unit on a bus is polled next. Failing units get the time that is left over."""

    def __init__(self, units: list[PollState]) -> None:
        self._units = units
        self._start = min(unit.due for unit in units)
        self._full_try_due = -math.inf

    def next(self, now: float) -> tuple[int, float, float]:
        """Return the index of the next unit to poll, when to poll it, and the timeout."""
        working = [unit for unit in self._units if not unit.is_failing]
        busy_from = min((unit.due for unit in working), default=math.inf)
        usual_room_s = min((unit.period_s for unit in working), default=math.inf) / 3
        oldest = min((unit.last_full_try for unit in self._units if unit.is_failing), default=0.0)

        def slot(unit: PollState) -> tuple[float, float]:
            start = max(unit.due, now)
            room_s = 0.8 * (busy_from - start)
            if not unit.is_failing or room_s >= unit.timeout_s:
                return unit.due, unit.timeout_s
            overdue = max(oldest + FULL_TRY_EVERY_S, self._full_try_due)
            if unit.last_full_try > oldest:
                overdue = math.inf
            if overdue > start and room_s >= max(usual_room_s, SHORTEST_TRY_S):
                return unit.due, room_s
            return overdue, unit.timeout_s

        slots = [slot(unit) for unit in self._units]
        index = min(range(len(slots)), key=lambda n: (slots[n][0], self._units[n].last_full_try))
        return index, *slots[index]

    def record(self, index: int, timeout_s: float, now: float, *, answered: bool) -> None:
        unit = self._units[index]
        if timeout_s >= unit.timeout_s:
            unit.last_full_try = now
            if unit.is_failing and not answered:
                self._full_try_due = now + timeout_s / FULL_TRY_SHARE
        if answered:
            unit.misses, unit.has_answered = 0, True
            # All periods count from the same start, so that the idle time comes in one piece.
            periods = math.floor((max(now, unit.due) - self._start) / unit.period_s + 1e-6)
            unit.due = self._start + (periods + 1) * unit.period_s
        else:
            backoff = unit.period_s * 2 ** min(unit.misses, 10)
            unit.misses += 1
            unit.due = now + min(backoff, max(LONGEST_BACKOFF_S, unit.period_s))


MOST_REQUESTS = 4
READ_ONCE_TIMEOUT_S = 120.0  # A silent meter is tried at several speeds, which takes long.

log = logging.getLogger("flexcast")


@dataclass(frozen=True)
class Poll:
    device: str
    outcome: Reading | DeviceError


Report = Callable[[Poll], None]


class Poller:
    """Polls the devices, and passes each outcome to `report` on the thread of its bus."""

    def __init__(self, devices: Iterable[Device], report: Report) -> None:
        groups: dict[str, list[Device]] = {}
        for device in devices:
            groups.setdefault(device.link.identity, []).append(device)
        self._workers = [_Worker(group, report) for group in groups.values()]

    def claim_ports(self) -> None:
        """Open the serial ports, and raise PortBusy if another program holds one."""
        for worker in self._workers:
            worker.claim_port()

    def start(self) -> None:
        for worker in self._workers:
            worker.start()

    def stop(self) -> None:
        for worker in self._workers:
            worker.stopping.set()
            with suppress(queue.Full):
                worker.requests.put_nowait(None)

    @property
    def alive(self) -> bool:
        return all(worker.is_alive() for worker in self._workers)

    def read_once(self, device: Device) -> Reading | None:
        """Read any unit between the regular polls. Return None if its bus is not polled here."""
        for worker in self._workers:
            if worker.link.identity == device.link.identity:
                device = worker.resolve(device)
                answer: queue.SimpleQueue[Poll] = queue.SimpleQueue()
                try:
                    worker.requests.put_nowait((device, answer.put))
                    outcome = answer.get(timeout=READ_ONCE_TIMEOUT_S).outcome
                except (queue.Full, queue.Empty):
                    raise DeviceError(f"{device.link} has no time to spare", "try again") from None
                if isinstance(outcome, DeviceError):
                    raise outcome
                return outcome
        return None


class _Worker(threading.Thread):
    def __init__(self, devices: list[Device], report: Report) -> None:
        super().__init__(name=f"bus {devices[0].link}", daemon=True)
        self.link = devices[0].link
        self.stopping = threading.Event()
        self.requests: queue.Queue[tuple[Device, Report] | None] = queue.Queue(MOST_REQUESTS)
        self._devices = devices
        self._report = report
        self._reader = reader_for(devices[0])
        self._has_crashed = False

    def claim_port(self) -> None:
        if isinstance(self.link, SerialLink):
            try:
                self._reader.open(self._devices[0].timeout_s)
            except PortBusy:
                raise
            except DeviceError:
                pass  # The port may still appear, and the first poll reports its absence.

    def resolve(self, requested: Device) -> Device:
        """Return the device to read. Only a Modbus line can serve another than its own."""
        own = self._devices[0]
        if own.profile.is_modbus and requested.profile.is_modbus:
            return requested
        if own.profile.protocol != requested.profile.protocol:
            raise DeviceError(
                f"the agent reads {self.link} with the profile {own.profile.name}",
                "use that profile, or stop the agent",
            )
        return own

    def run(self) -> None:
        now = time.monotonic()
        schedule = Schedule(
            [PollState(each.period_s, each.timeout_s, now) for each in self._devices]
        )
        while not self.stopping.is_set():
            index, start, timeout_s = schedule.next(time.monotonic())
            try:
                request = self.requests.get(timeout=max(0.0, start - time.monotonic()))
            except queue.Empty:
                device = replace(self._devices[index], timeout_s=timeout_s)
                answered = self._poll(device, self._report)
                schedule.record(index, timeout_s, time.monotonic(), answered=answered)
            else:
                if request is not None:
                    self._poll(*request)
        self._reader.close()

    def _poll(self, device: Device, report: Report) -> bool:
        outcome: Reading | DeviceError
        try:
            outcome = read(self._reader, device)
        except DeviceError as fault:
            outcome = fault.with_traceback(None)
        except Exception as error:  # A bug that one device provokes must not stop the others.
            if not self._has_crashed:
                log.exception("%s: its driver failed", device.name)
            self._has_crashed = True
            self._reader.close()
            cause = f"its driver failed ({type(error).__name__})"
            outcome = DeviceError(cause, "report this, with the agent's log")
        report(Poll(device.name, outcome))
        return isinstance(outcome, Reading)
