"""Polls devices, a thread for each bus, so that a slow one holds up no other."""

import queue
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from drivers.device import Device, SerialLink, Values
from drivers.errors import DeviceFault, PortBusy
from drivers.modbus.bus import Bus
from drivers.schedule import Turn, next_turn

MOST_WAITING_ERRANDS = 4
ERRAND_TIMEOUT_S = 20.0


@dataclass(frozen=True)
class Poll:
    device: str
    outcome: Values | DeviceFault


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

    def read_once(self, device: Device) -> Values | None:
        """Read any unit between the regular polls. None if its bus is not one of ours."""
        for worker in self._workers:
            if worker.link.identity == device.link.identity:
                answer: queue.SimpleQueue[Poll] = queue.SimpleQueue()
                try:
                    worker.errands.put_nowait((device, answer.put))
                    outcome = answer.get(timeout=ERRAND_TIMEOUT_S).outcome
                except (queue.Full, queue.Empty):
                    raise DeviceFault(f"{device.link} has no time to spare", "try again") from None
                if isinstance(outcome, DeviceFault):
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
        self._bus = Bus(self.link)

    def claim_port(self) -> None:
        if isinstance(self.link, SerialLink):
            try:
                self._bus.open(self._devices[0].timeout_s)
            except PortBusy:
                raise
            except DeviceFault:
                pass  # the first poll reports it

    def run(self) -> None:
        now = time.monotonic()
        turns = [Turn(each.period_s, 2 * each.timeout_s, now) for each in self._devices]
        while not self.stopping.is_set():
            index, start = next_turn(turns, time.monotonic())
            try:
                errand = self.errands.get(timeout=max(0.0, start - time.monotonic()))
            except queue.Empty:
                answered = self._poll(self._devices[index], self._report)
                turns[index].record(answered, time.monotonic())
            else:
                if errand is not None:
                    self._poll(*errand)
        self._bus.close()

    def _poll(self, device: Device, report: Report) -> bool:
        try:
            values = self._bus.read(device)
        except DeviceFault as fault:
            report(Poll(device.name, fault.with_traceback(None)))
            return False
        report(Poll(device.name, values))
        return True
