"""Polls devices, a thread for each bus, so that a slow one holds up no other."""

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
# A slow unit, or any on a bus without idle time, still gets a try of full length this often,
FULL_TRY_EVERY_S = 90.0
# as long as such tries take no more than this share of the bus.
INTRUSION_SHARE = 0.04


@dataclass
class PollState:
    period_s: float
    timeout_s: float
    due: float
    misses: int = 0
    has_answered: bool = False
    fully_tried: float = -math.inf

    @property
    def is_failing(self) -> bool:
        """One lost frame is routine on RS-485, so it costs a working unit nothing."""
        return self.misses > self.has_answered


class Schedule:
    def __init__(self, turns: list[PollState]) -> None:
        self._turns = turns
        self._start = min(turn.due for turn in turns)
        self._intrusion_due = -math.inf

    def next(self, now: float) -> tuple[int, float, float]:
        """Which turn comes next, when, and how long it may wait for a reply."""
        working = [turn for turn in self._turns if not turn.is_failing]
        busy_from = min((turn.due for turn in working), default=math.inf)
        usual_room_s = min((turn.period_s for turn in working), default=math.inf) / 3
        oldest = min((turn.fully_tried for turn in self._turns if turn.is_failing), default=0.0)

        def slot(turn: PollState) -> tuple[float, float]:
            start = max(turn.due, now)
            room_s = 0.8 * (busy_from - start)
            if not turn.is_failing or room_s >= turn.timeout_s:
                return turn.due, turn.timeout_s
            overdue = max(oldest + FULL_TRY_EVERY_S, self._intrusion_due)
            if turn.fully_tried > oldest:
                overdue = math.inf
            if overdue > start and room_s >= max(usual_room_s, SHORTEST_TRY_S):
                return turn.due, room_s
            return overdue, turn.timeout_s

        slots = [slot(turn) for turn in self._turns]
        index = min(range(len(slots)), key=lambda n: (slots[n][0], self._turns[n].fully_tried))
        return index, *slots[index]

    def record(self, index: int, timeout_s: float, now: float, *, answered: bool) -> None:
        turn = self._turns[index]
        if timeout_s >= turn.timeout_s:
            turn.fully_tried = now
            if turn.is_failing and not answered:
                self._intrusion_due = now + timeout_s / INTRUSION_SHARE
        if answered:
            turn.misses, turn.has_answered = 0, True
            # On a common beat, so that the idle time comes in one piece.
            beats = math.floor((max(now, turn.due) - self._start) / turn.period_s + 1e-6)
            turn.due = self._start + (beats + 1) * turn.period_s
        else:
            backoff = turn.period_s * 2 ** min(turn.misses, 10)
            turn.misses += 1
            turn.due = now + min(backoff, max(LONGEST_BACKOFF_S, turn.period_s))


MOST_WAITING_ERRANDS = 4
ERRAND_TIMEOUT_S = 120.0  # a silent meter is listened to at several speeds

log = logging.getLogger("flexcast")


@dataclass(frozen=True)
class Poll:
    device: str
    outcome: Reading | DeviceError


Report = Callable[[Poll], None]


class Poller:
    """`report` is called from the buses' threads."""

    def __init__(self, devices: Iterable[Device], report: Report) -> None:
        groups: dict[str, list[Device]] = {}
        for device in devices:
            groups.setdefault(device.link.identity, []).append(device)
        self._workers = [_Worker(group, report) for group in groups.values()]

    def claim_ports(self) -> None:
        """Raise PortBusy if another program holds a serial port. Absent ones may still come."""
        for worker in self._workers:
            worker.claim_port()

    def start(self) -> None:
        for worker in self._workers:
            worker.start()

    def stop(self) -> None:
        for worker in self._workers:
            worker.stopping.set()
            with suppress(queue.Full):
                worker.errands.put_nowait(None)

    @property
    def alive(self) -> bool:
        return all(worker.is_alive() for worker in self._workers)

    def read_once(self, device: Device) -> Reading | None:
        """Read any unit between the regular polls. None if its bus is not one of ours."""
        for worker in self._workers:
            if worker.link.identity == device.link.identity:
                device = worker.admit(device)
                answer: queue.SimpleQueue[Poll] = queue.SimpleQueue()
                try:
                    worker.errands.put_nowait((device, answer.put))
                    outcome = answer.get(timeout=ERRAND_TIMEOUT_S).outcome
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
        self.errands: queue.Queue[tuple[Device, Report] | None] = queue.Queue(MOST_WAITING_ERRANDS)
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
                pass  # the first poll reports it

    def admit(self, guest: Device) -> Device:
        """A Modbus line serves any unit and profile. Any other link has its one device."""
        own = self._devices[0]
        if own.profile.is_modbus and guest.profile.is_modbus:
            return guest
        if own.profile.protocol != guest.profile.protocol:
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
                errand = self.errands.get(timeout=max(0.0, start - time.monotonic()))
            except queue.Empty:
                device = replace(self._devices[index], timeout_s=timeout_s)
                answered = self._poll(device, self._report)
                schedule.record(index, timeout_s, time.monotonic(), answered=answered)
            else:
                if errand is not None:
                    self._poll(*errand)
        self._reader.close()

    def _poll(self, device: Device, report: Report) -> bool:
        outcome: Reading | DeviceError
        try:
            outcome = read(self._reader, device)
        except DeviceError as fault:
            outcome = fault.with_traceback(None)
        except Exception as error:  # whatever one device provokes, the others go on
            if not self._has_crashed:
                log.exception("%s: its driver failed", device.name)
            self._has_crashed = True
            self._reader.close()
            cause = f"its driver failed ({type(error).__name__})"
            outcome = DeviceError(cause, "report this, with the agent's log")
        report(Poll(device.name, outcome))
        return isinstance(outcome, Reading)
