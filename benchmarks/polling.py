"""How well live devices keep their period beside dead ones: `python -m benchmarks.polling`.

Ten live devices run alone, as the baseline, and beside ten that never answer: each at an address of
its own, and all on one RS-485 line. All cases run at the same time.
"""

import os
import select
import socket
import statistics
import struct
import threading
import time
import tty
from contextlib import ExitStack
from itertools import pairwise

from pymodbus.framer import FramerRTU

from agent.demo.servers import SimulatedDevice, serving
from drivers.device import Device, Link, Reading, SerialLink, TcpLink
from drivers.poller import Poll, Poller
from drivers.profile import load_profile

LIVE = 10
RUN_S = 150.0
SETTLE_S = 15.0  # every unit's first try takes its full timeout
BAUD = 19_200
PROFILE = load_profile("askoma-askoheat")


def serve_line(handle: int) -> None:
    """Odd units answer, after as long as the frames would take on the wire."""
    while select.select([handle], [], [])[0]:
        unit, function, _, count = struct.unpack(">BBHH", os.read(handle, 256)[:6])
        if unit % 2:
            reply = bytes([unit, function, 2 * count]) + bytes(2 * count)
            time.sleep(10 * (len(reply) + 10) / BAUD)
            os.write(handle, reply + FramerRTU.compute_CRC(reply).to_bytes(2))


def one_line(dead: bool) -> list[tuple[Link, int]]:
    master, slave = os.openpty()
    tty.setraw(slave)
    threading.Thread(target=serve_line, args=(master,), daemon=True).start()
    link = SerialLink(os.ttyname(slave), BAUD, "N", 1)
    return [(link, unit) for unit in range(1, 2 * LIVE + 1) if dead or unit % 2]


def own_addresses(stack: ExitStack, dead: bool) -> list[tuple[Link, int]]:
    live = [SimulatedDevice(PROFILE) for _ in range(LIVE)]
    stack.enter_context(serving(live))
    # They accept a connection and then hang, which costs more than a refusal.
    hung = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(LIVE * dead)]
    ports = [each.port for each in live] + [each.getsockname()[1] for each in hung]
    return [(TcpLink("127.0.0.1", port), 1) for port in ports]


class Case:
    def __init__(self, title: str, period_s: float, places: list[tuple[Link, int]]) -> None:
        self._title, self._period_s = f"{title}, {len(places) - LIVE:2} dead", period_s
        self._times: dict[str, list[float]] = {}
        self._from_s = time.monotonic() + SETTLE_S
        devices = [Device(str(n), PROFILE, *place, period_s) for n, place in enumerate(places)]
        self.poller = Poller(devices, self._note)
        self.poller.start()

    def _note(self, poll: Poll) -> None:
        if isinstance(poll.outcome, Reading) and time.monotonic() > self._from_s:
            self._times.setdefault(poll.device, []).append(time.monotonic())

    def __str__(self) -> str:
        if len(self._times) != LIVE:
            raise SystemExit(f"{self._title}: {len(self._times)} devices answered, not {LIVE}")
        gaps = [[b - a for a, b in pairwise(times)] for times in self._times.values()]
        mean = max(abs(statistics.mean(each) / self._period_s - 1) for each in gaps)
        errors = [abs(gap / self._period_s - 1) for each in gaps for gap in each]
        within = sum(error <= 0.1 for error in errors) / len(errors)
        return f"{self._title:26}{self._period_s:5g} s{mean:12.1%}{within:14.1%}{max(errors):12.1%}"


def main() -> None:
    with ExitStack() as stack:
        cases = [Case("Own addresses", 1, own_addresses(stack, dead)) for dead in (False, True)]
        cases += [Case("One line", s, one_line(dead)) for s in (5, 1) for dead in (False, True)]
        time.sleep(RUN_S)
        for case in cases:
            case.poller.stop()
        print(f"{'':26} Period  Worst mean  Within 10 %   Worst one")
        print(*cases, sep="\n")


if __name__ == "__main__":
    main()
