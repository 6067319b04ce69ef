"""What a telegram a second costs: `python -m benchmarks.decoding [CAPTURE[:KEY]]...`.

Without captures it takes the profiles' samples. Each is parsed in pieces of 32 bytes, and then
played into a pseudo-terminal once a second for the agent's own polling thread. The baseline is a
thread that only reads the same bytes from a port, as they come.
"""

import os
import sys
import threading
import time
import tty
from dataclasses import dataclass
from pathlib import Path

from drivers.device import Device, Keys, Reading, SerialLink
from drivers.meters.parsers import AnyParser, parse_capture, parse_keys, parser_for
from drivers.poller import Poll, Poller
from drivers.profile import METER_PROTOCOLS, load_profile

PIECE_BYTES = 32
PARSES = 200
SECONDS = 15
BYTES_PER_S = {"dsmr": 11_520}  # the others: 9600 baud


@dataclass(frozen=True)
class Sample:
    name: str
    protocol: str
    pieces: list[bytes]  # up to the end of its first telegram
    keys: Keys | None


def sample(name: str, data: bytes, keys: Keys | None = None) -> Sample:
    parser = AnyParser(keys)
    for end in range(1, len(data) + 1):
        for telegram in parser.feed(data[end - 1 : end]):
            pieces = [data[at : min(at + PIECE_BYTES, end)] for at in range(0, end, PIECE_BYTES)]
            return Sample(name, telegram.protocol, pieces, keys)
    raise SystemExit(f"{name} holds no valid telegram")


def parse_s(each: Sample) -> float:
    parser, started = parser_for(each.protocol, each.keys), time.thread_time()
    found = [t.values for _ in range(PARSES) for piece in each.pieces for t in parser.feed(piece)]
    return (time.thread_time() - started) / len(found)


def play(each: Sample) -> str:
    master, slave = os.openpty()
    tty.setraw(slave)

    def send() -> None:
        while True:
            time.sleep(1 - time.monotonic() % 1)
            for piece in each.pieces:
                os.write(master, piece)
                time.sleep(len(piece) / BYTES_PER_S.get(each.protocol, 960))

    threading.Thread(target=send, daemon=True).start()
    return os.ttyname(slave)


def shares(each: Sample) -> tuple[float, float]:
    """Of a core: for the agent's thread, and for the baseline."""
    marks: list[tuple[float, float]] = []

    def note(poll: Poll) -> None:
        if isinstance(poll.outcome, Reading):
            marks.append((time.monotonic(), time.thread_time()))

    link = SerialLink(play(each), 9600, "N", 1)
    poller = Poller([Device("", load_profile(each.protocol), link, 1, 1, 12, keys=each.keys)], note)
    poller.start()
    with Path(play(each)).open("rb", buffering=0) as port:
        started, used = time.monotonic(), time.thread_time()
        while time.monotonic() - started < SECONDS:
            port.read(4096)
        baseline = (time.thread_time() - used) / (time.monotonic() - started)
    poller.stop()
    (first_s, first_used), (last_s, last_used) = marks[1], marks[-1]
    return (last_used - first_used) / (last_s - first_s), baseline


def main() -> None:
    samples = [
        sample(Path(path).name, Path(path).read_bytes(), parse_keys(key) if key else None)
        for path, _, key in (argument.partition(":") for argument in sys.argv[1:])
    ] or [
        sample(name, parse_capture(load_profile(name).sample.encode())) for name in METER_PROTOCOLS
    ]
    print(f"{'Share of a core (budget 0.3 %)':36} Bytes  Parsing  With the port  Baseline")
    for each in samples:
        parsing, (live, baseline) = parse_s(each), shares(each)
        size = sum(map(len, each.pieces))
        print(f"{each.name:36}{size:6}{parsing:9.3%}{live:15.3%}{baseline:10.3%}", flush=True)


if __name__ == "__main__":
    main()
