"""Takes in and sums a round of many sites on Mosquitto: `python -m benchmarks.fleet_scale`.

The baseline is a bare paho subscriber that only counts. `--beside` adds another installation,
such as the last release. docs/fleet.md has the figures.
"""

import argparse
import json
import math
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from agent.demo.processes import running
from benchmarks import brokers
from benchmarks.brokers import Node, wait_for
from benchmarks.crowd import Crowd, fewest_marked
from benchmarks.footprint import processor_s
from benchmarks.hurried import memory_mib

FLEET = [sys.executable, "-P", "-m", "flexcast", "fleet", "--json"]
# Each timed round has a label, and follows so many quarter hours of measurements.
LIVE_ROUNDS = {"a new round at once": 0, "one after three hours": 12}
BARE = """
import sys, time
from paho.mqtt.client import CallbackAPIVersion, Client
client, heard = Client(CallbackAPIVersion.VERSION2), []
client.on_message = lambda *_: heard.append(time.monotonic())
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("flexcast/v1/#", 1)
while len(heard) < int(sys.argv[2]) and not (heard and time.monotonic() > heard[-1] + 3):
    client.loop(1)
print(len(heard))
"""


class Cost(NamedTuple):
    wall_s: float
    used_s: float  # of the processor
    peak_mib: float


def send(node: Node, messages: Iterable[tuple[str, str, bytes]]) -> int:
    """Publish as fast as one connection can, and return how many messages are retained."""
    client, retained = Client(CallbackAPIVersion.VERSION2), 0
    client.max_inflight_messages_set(0)
    client.connect("127.0.0.1", node.port)
    if isinstance(line := client.socket(), socket.socket):
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for number, (_, topic, payload) in enumerate(messages, 1):
        retain = not topic.endswith("/measurement")
        sent, retained = client.publish(topic, payload, 1, retain), retained + retain
        while number % 100 == 0 and not sent.is_published():
            client.loop(1)
    while not sent.is_published():
        client.loop(1)
    client.disconnect()
    return retained


def measured(command: list[str]) -> tuple[bytes, Cost]:
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        output, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    used_s = usage.ru_utime + usage.ru_stime
    return output, Cost(time.monotonic() - started, used_s, usage.ru_maxrss / 1024)


def newest(log: Path) -> dict[str, Any] | None:
    lines = [line for line in log.read_text().split("\n")[:-1] if line.startswith("{")]
    return json.loads(lines[-1]) if lines else None


def trial(crowd: Crowd, sites: int, other: str | None, *, shipped: bool) -> None:
    """Print the costs of one size of pool, each also over the bare subscriber's."""

    def row(what: str, cost: Cost, missing: float) -> None:
        ratio = f"{cost.used_s / bare.used_s:.2f}" if shipped else ""  # Else the baseline fails.
        figures = f"{cost.wall_s:7.1f} {cost.used_s:7.1f} {ratio:>7} {cost.peak_mib:6.0f}"
        limits = "shipped" if shipped else "default"
        print(f"{sites:6} {limits:8}{what:32}{figures} {missing:8.0f}", flush=True)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with brokers.mosquitto(folder, shipped=shipped) as node:
            retained = send(node, crowd.round(sites, 1))
            count, bare = measured([sys.executable, "-c", BARE, str(node.port), str(retained)])
            row("bare subscriber", bare, (retained - int(count)) / retained * sites)
            commands = {"": FLEET} | ({"other: ": [other, "fleet", "--json"]} if other else {})
            marker = 1
            for label, command in commands.items():
                fleet = [*command, "--broker", node.url, "--data-dir", name]
                output, cost = measured([*fleet, "--once"])
                missing = sites - fewest_marked(json.loads(output)) / marker
                row(f"{label}retained, --once", cost, missing)
                log = folder / f"fleet-{marker}.log"
                with running(fleet, log) as process:
                    row(f"{label}retained, at its start", *summed(process.pid, log, sites, marker))
                    # A pool's memory is full only once it follows every site's forecasts.
                    for what, quarters in LIVE_ROUNDS.items() if shipped else ():
                        if quarters:
                            send(node, crowd.measurements(sites, quarters))
                            wait_until_idle(process.pid)
                        since, marker = (time.monotonic(), processor_s(process.pid)), marker + 1
                        send(node, crowd.round(sites, marker))
                        row(label + what, *summed(process.pid, log, sites, marker, since))
            pid = node.process.pid
            row("the broker, in all", Cost(math.nan, processor_s(pid), memory_mib("VmHWM", pid)), 0)


def wait_until_idle(pid: int) -> None:
    used_s = -math.inf
    while processor_s(pid) > used_s + 0.05:
        used_s = processor_s(pid)
        time.sleep(1)


def summed(
    pid: int, log: Path, sites: int, marker: int, since: tuple[float, float] | None = None
) -> tuple[Cost, float]:
    """Wait for the sum of a round, and return its cost and how many sites it lacks.

    `since` holds the time and the process's processor time when the round began.
    """

    def missing() -> float:
        summary = newest(log)
        return marker * sites - fewest_marked(summary) if summary else sites

    started, used_s = since or (time.monotonic(), 0.0)
    wait_for(lambda: missing() <= 0, 600, 0.5)
    cost = Cost(time.monotonic() - started, processor_s(pid) - used_s, memory_mib("VmHWM", pid))
    return cost, missing()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the agent's payloads")
    parser.add_argument("--beside", metavar="COMMAND", help="the path of another flexcast")
    options = parser.parse_args()
    crowd = Crowd.recorded(options.keep)
    sizes = [len(payload) for _, _, payload in crowd.round(1, 1)]
    print(f"A site's round: {len(sizes)} messages, {sum(sizes)} bytes. Load: {os.getloadavg()[0]}")
    print(f"{'sites':>6} {'limits':40} wall s   cpu s  / bare    MiB  missing")
    for sites in options.sites:
        trial(crowd, sites, options.beside, shipped=True)
    trial(crowd, max(options.sites), None, shipped=False)


if __name__ == "__main__":
    main()
