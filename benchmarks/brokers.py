"""Brokers on loopback, with the settings in deploy/."""

import getpass
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from agent.common.errors import UserError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.demo.processes import find_mosquitto, free_port, running

DEPLOY = Path(__file__).parents[1] / "deploy"
PASSWORD = "change-me"


@dataclass
class Node:
    port: int
    process: subprocess.Popen[bytes]

    @property
    def url(self) -> str:
        return f"mqtt://127.0.0.1:{self.port}"

    def login(self, user: str) -> Broker:
        return Broker("127.0.0.1", self.port, None, user, PASSWORD)


def find_nats() -> str | None:
    return shutil.which("nats-server", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")


def wait_for(check: Callable[[], object], timeout_s: float = 120, pause_s: float = 0.05) -> None:
    deadline = time.monotonic() + timeout_s
    while not check():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(pause_s)


@contextmanager
def mosquitto(folder: Path, *, shipped: bool = True) -> Iterator[Node]:
    """With the shipped limits or its own, and without TLS or logins."""
    port, settings = free_port(), (DEPLOY / "mosquitto-fleet.conf").read_text()
    lines = [f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", "allow_anonymous true"]
    lines += re.findall(r"^(?:max|set)_.*", settings, re.MULTILINE) if shipped else []
    path = folder / f"mosquitto-{port}.conf"
    path.write_text("\n".join([*lines, ""]))
    with running([find_mosquitto() or "mosquitto", "-c", str(path)], path.with_suffix(".log")) as p:
        node = Node(port, p)
        wait_for(lambda: _serves(node))
        yield node


@contextmanager
def nats_cluster(folder: Path, sites: Sequence[str]) -> Iterator[list[Node]]:
    """As shipped, with a login for each site, but without TLS."""
    settings = re.sub(r".*\btls .*\n", "", (DEPLOY / "nats.conf").read_text())
    (line,) = re.findall(r".*user: home-17.*\n", settings)
    settings = settings.replace(line, "".join(line.replace("home-17", site) for site in sites))
    ports: set[int] = set()
    while len(ports) < 9:
        ports.add(free_port())
    routes = [ports.pop() for _ in range(3)]
    for number, route in enumerate(routes, 1):
        settings = settings.replace(f"nats-{number}:6222", f"127.0.0.1:{route}")
    with ExitStack() as stack:
        nodes = []
        for number, route in enumerate(routes, 1):
            path, port = folder / f"nats-{number}.conf", ports.pop()
            path.write_text(
                settings.replace("0.0.0.0:6222", f"127.0.0.1:{route}")
                .replace("0.0.0.0:8883", f"127.0.0.1:{port}")
                .replace(":4222", f":{ports.pop()}")
                .replace("/var/lib/nats", str(path.with_suffix("")))
            )
            command = ["env", f"NODE={path.stem}", find_nats() or "nats-server", "-c", str(path)]
            process = stack.enter_context(running(command, path.with_suffix(".log")))
            stack.callback(process.kill)  # the last ones would wait for a quorum
            nodes.append(Node(port, process))
        for node in nodes:
            wait_for(lambda node=node: _serves(node))  # type: ignore[misc]
        yield nodes


def _serves(node: Node) -> bool:
    if node.process.poll() is not None:
        raise RuntimeError(f"the broker did not start: {node.process.args!r}")
    try:
        Session(node.login("pool"), f"probe-{node.port}").close()
    except UserError:
        return False
    return True
