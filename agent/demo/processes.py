"""The demo's child processes: a broker on loopback, and the agent."""

import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from agent.common.errors import UserError

START_TIMEOUT_S = 30.0
STOP_TIMEOUT_S = 10.0


def find_mosquitto() -> str | None:
    """Return Mosquitto's path. Debian puts it in /usr/sbin, off an ordinary user's path."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(command: list[str], log: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Run a command with its output in `log`, and stop it when the block ends."""
    with log.open("ab") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def last_log_line(log: Path) -> str:
    return (log.read_text(errors="replace").strip().splitlines() or ["no message"])[-1]


def agent_command(config: Path) -> list[str]:
    # -P keeps the current folder off the path, since a user's own agent.py would hide ours.
    return [sys.executable, "-P", "-m", "flexcast", "run", "--config", str(config)]


@contextmanager
def local_broker(
    folder: Path, port: int, mosquitto: str | None, more_settings: str = ""
) -> Iterator[None]:
    """Run a broker on loopback during the block: Mosquitto if its path is given, else amqtt."""
    if mosquitto:
        settings = folder / "mosquitto.conf"
        settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n{more_settings}")
        command = [mosquitto, "-c", str(settings)]
    elif importlib.util.find_spec("amqtt"):
        script = Path(__file__).with_name("amqtt_broker.py")
        command = [sys.executable, "-P", str(script), str(port)]
    else:
        remedy = "install Mosquitto or flexcast[demo], or name a broker with --broker"
        raise UserError("the demo needs an MQTT broker", remedy)
    log = folder / "broker.log"
    with running(command, log) as process:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not _is_listening(port):
            if process.poll() is not None or time.monotonic() > deadline:
                cause = f"the broker did not start ({last_log_line(log)})"
                raise UserError(cause, "try again, or name a broker with --broker")
            time.sleep(0.05)
        yield


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
