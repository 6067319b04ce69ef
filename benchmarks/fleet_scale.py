"""Takes in and sums a round of many sites on Mosquitto: `python -m benchmarks.fleet_scale`.

The baseline is a bare paho subscriber that only counts. docs/fleet.md has the figures.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from agent.demo.processes import running
from benchmarks import brokers
from benchmarks.brokers import Node, wait_for
from benchmarks.crowd import Crowd, fewest_marked
from benchmarks.footprint import processor_s
from benchmarks.hurried import memory_mib

FLEET = [sys.executable, "-P", "-m", "flexcast", "fleet", "--json"]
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


def measured(command: list[str]) -> tuple[bytes, str]:
    started = time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        output, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    used_s = usage.ru_utime + usage.ru_stime
    return output, _cost(time.monotonic() - started, used_s, usage.ru_maxrss / 1024)


def newest(log: Path) -> dict[str, Any] | None:
    lines = [line for line in log.read_text().split("\n")[:-1] if line.startswith("{")]
    return json.loads(lines[-1]) if lines else None


def trial(crowd: Crowd, sites: int, folder: Path, *, shipped: bool) -> None:
    def row(what: str, cost: str, missing: float) -> None:
        limits = "shipped" if shipped else "default"
        print(f"{sites:6} {limits:8}{what:26}{cost} {missing:8.0f}", flush=True)

    def holds(marked: float) -> bool:
        summary = newest(log)
        return summary is not None and fewest_marked(summary) >= marked

    with brokers.mosquitto(folder, shipped=shipped) as node:
        retained = send(node, crowd.round(sites, 1))
        count, cost = measured([sys.executable, "-c", BARE, str(node.port), str(retained)])
        row("bare subscriber", cost, (retained - int(count)) / retained * sites)
        fleet = [*FLEET, "--broker", node.url, "--data-dir", str(folder)]
        output, cost = measured([*fleet, "--once"])
        row("retained, --once", cost, sites - fewest_marked(json.loads(output)))
        log, started, used_s = folder / f"fleet-{node.port}.log", time.monotonic(), 0.0
        with running(fleet, log) as process:
            for marker, what in enumerate(("retained, at its start", "a new round at once"), 1):
                if marker > 1:
                    if not shipped:
                        break
                    started, used_s = time.monotonic(), processor_s(process.pid)
                    send(node, crowd.round(sites, marker))
                wait_for(lambda marker=marker: holds(marker * sites), 600, 0.5)  # type: ignore[misc]
                used_s = processor_s(process.pid) - used_s
                cost = _cost(time.monotonic() - started, used_s, memory_mib("VmHWM", process.pid))
                row(what, cost, marker * sites - fewest_marked(newest(log) or {}))
        row("the broker, in all", _broker_cost(node), 0)


def _cost(wall_s: float, used_s: float, mib: float) -> str:
    return f"{wall_s:7.1f} {used_s:7.1f} {mib:6.0f}"


def _broker_cost(node: Node) -> str:
    return _cost(float("nan"), processor_s(node.process.pid), memory_mib("VmHWM", node.process.pid))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the agent's payloads")
    options = parser.parse_args()
    crowd = Crowd.recorded(options.keep)
    sizes = [len(payload) for _, _, payload in crowd.round(1, 1)]
    print(f"A site's round: {len(sizes)} messages, {sum(sizes)} bytes. Load: {os.getloadavg()[0]}")
    print(f"{'sites':>6} {'limits':34}{'wall s':>7} {'cpu s':>7} {'MiB':>6} {'missing':>8}")
    with tempfile.TemporaryDirectory() as folder:
        for sites in options.sites:
            trial(crowd, sites, Path(folder), shipped=True)
        trial(crowd, max(options.sites), Path(folder), shipped=False)


if __name__ == "__main__":
    main()
