"""Kills one of three nats-server nodes in mid-round: `python -m benchmarks.fleet_cluster`.

Real agents run beside a crowd of gateways, which have the agent's own outbox and publisher but
recorded payloads. Each node is killed in one trial. `fleet` starts on the first.
"""

import argparse
import gc
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import msgspec

from agent.common.contract.site import Message
from agent.demo.processes import agent_command, free_port, running
from agent.gateway.uplink.outbox import Outbox
from agent.gateway.uplink.publisher import Publisher
from benchmarks.brokers import PASSWORD, Node, nats_cluster, wait_for
from benchmarks.crowd import Crowd, site_name
from benchmarks.fleet_scale import FLEET, newest

AGENT = """
[site]
id = "{name}"
timezone = "UTC"
data_dir = "{name}"

[mqtt]
url = {urls}
username = "{name}"
password_file = "password"

[devices.meter]
profile = "eastron-sdm630"
host = "127.0.0.1"
port = {port}

[assets.mains]
kind = "grid"
device = "meter"
"""

Gateways = dict[str, tuple[Outbox, Publisher]]


@dataclass
class Outcome:
    whole_after_s: float | None  # from the kill until every sum held the whole round
    missing: float  # sites whose round the running process lacked in the end
    missing_retained: float  # sites that a process started afterwards lacked
    agents: int  # that were connected again in the end


def trial(
    folder: Path, crowd: Crowd, sites: int, agents: int, victim: int, *, as_group: bool = False
) -> Outcome:
    names, real = [*map(site_name, range(sites))], [f"agent-{n}" for n in range(agents)]
    (folder / "password").write_text(PASSWORD)
    (folder / "group").write_text("\n".join([*names, *real]))
    log = folder / "fleet.log"

    def heard(marker: float) -> bool:
        summary = newest(log)
        return bool(summary) and _lacking(summary, sites, marker) == 0 and connected() == agents

    def connected() -> int:
        summary = newest(log) or {}
        away = {each["name"] for each in summary["attention"] if each["concern"] == "offline"}
        in_sum = summary["forecast"].get("mains.power_kw", {}).get("sites", 0)
        return int(in_sum) - len(away.intersection(real))

    with nats_cluster(folder, [*names, *real]) as nodes, ExitStack() as stack:
        fleet = [*FLEET, *(word for node in nodes for word in ("--broker", node.url))]
        fleet += ["--username", "pool", "--password-file", str(folder / "password")]
        fleet += ["--data-dir", str(folder), *(["--sites", str(folder / "group")] * as_group)]
        stack.enter_context(running(fleet, log))
        wait_for(lambda: newest(log), 300)
        for number, name in enumerate(real):
            urls = json.dumps([node.url for node in _from(nodes, victim + number)])
            config = folder / f"{name}.toml"
            config.write_text(AGENT.format(name=name, urls=urls, port=free_port()))
            stack.enter_context(running(agent_command(config), config.with_suffix(".log")))
        gateways = stack.enter_context(_gateways(nodes, names))
        _send(crowd, gateways, 1, names)
        wait_for(lambda: heard(1), 300, 0.25)

        _send(crowd, gateways, 2, names[: sites // 2])
        nodes[victim].process.kill()
        killed, whole_after_s = time.monotonic(), None
        _send(crowd, gateways, 2, names[sites // 2 :])
        with suppress(TimeoutError):
            wait_for(lambda: heard(2), 300, 0.25)
            whole_after_s = time.monotonic() - killed
        once = subprocess.check_output([*fleet, "--once", "--no-publish"], timeout=300)
        missing = _lacking(newest(log), sites, 2)
        return Outcome(whole_after_s, missing, _lacking(json.loads(once), sites, 2), connected())


def _from(nodes: list[Node], first: int) -> list[Node]:
    return [nodes[(first + number) % len(nodes)] for number in range(len(nodes))]


@contextmanager
def _gateways(nodes: list[Node], names: list[str]) -> Iterator[Gateways]:
    gateways = {}
    for number, name in enumerate(names):
        outbox, logins = Outbox(), [node.login(name) for node in _from(nodes, number)]
        gateways[name] = outbox, Publisher(logins, name, outbox, lambda *_: None)
        gateways[name][1].start()
    try:
        yield gateways
    finally:
        for _, publisher in gateways.values():
            publisher.stop()


def _send(crowd: Crowd, gateways: Gateways, marker: float, names: list[str]) -> None:
    for name, letters in groupby(crowd.round(len(gateways), marker), lambda each: each[0]):
        if name in names:
            outbox, publisher = gateways[name]
            for _, topic, payload in letters:
                if not topic.endswith("/measurement"):
                    outbox.put(Message(topic, msgspec.Raw(payload)))  # type: ignore[arg-type]
            publisher.wake()


def _lacking(summary: Any, sites: int, marker: float) -> float:
    """Return how much is missing from the sums that the real agents have no part in."""
    names = ("grid.power_kw", "boiler.power_kw", "boiler.draw_kw")
    sums = [summary["forecast"].get(name, {"mean": [0]})["mean"][0] for name in names]
    return float(sites * marker - min(*sums, summary["flexibility"]["baseline_kw"][0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=150, help="up to 180, as paho uses select()")
    parser.add_argument("--agents", type=int, default=3)
    parser.add_argument("--kill", type=int, nargs="+", default=[0, 1, 2], metavar="NODE")
    parser.add_argument("--group", action="store_true", help="run fleet with --sites")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the agent's payloads")
    options = parser.parse_args()
    crowd = Crowd.recorded(options.keep)
    for victim in options.kill:
        gc.collect()  # the last gateways' sockets
        with tempfile.TemporaryDirectory() as folder:
            sizes = options.sites, options.agents
            print(
                victim,
                trial(Path(folder), crowd, *sizes, victim, as_group=options.group),
                flush=True,
            )


if __name__ == "__main__":
    main()
