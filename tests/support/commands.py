import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from agent.demo.processes import running
from tests.support import contract

FLEXCAST = str(Path(sys.executable).with_name("flexcast"))
# Only a failing test waits this long, so it is ample for a busy machine.
PATIENCE_S = 120


def flexcast(*arguments, timeout=3 * PATIENCE_S, **options):
    command = [FLEXCAST, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def succeeds(*arguments, **options):
    result = flexcast(*arguments, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def refusal(*arguments, **options):
    """The one line with which a command turns a mistake down."""
    result = flexcast(*arguments, **options)
    assert result.returncode != 0
    assert result.stdout == ""
    (line,) = result.stderr.splitlines()
    assert "; " in line, "a cause, then a remedy"
    return line


def strict_json(text):
    def refuse(name):
        raise ValueError(name)

    value = json.loads(text, parse_constant=refuse)
    if isinstance(value, dict) and value.keys() == {"topic", "payload"}:  # from replay or demo
        contract.check(value["topic"], value["payload"])
    return value


def status(config):
    result = flexcast("status", "--config", config, "--json")
    return result.returncode, strict_json(result.stdout)


@contextmanager
def agent(config, clock=None):
    """`clock` is a speed, a real time, and the time that the agent is to see then."""
    launcher = [FLEXCAST]
    if clock:
        launcher = [sys.executable, "-P", Path(__file__).with_name("fast_clock.py"), *clock]
    command = [*map(str, launcher), "run", "--config", str(config)]
    log = config.with_name("agent.log")
    with running(command, log) as process:
        yield process
    assert "Traceback" not in log.read_text()


def eventually(check, timeout=PATIENCE_S, pause=0.05):
    deadline = time.monotonic() + timeout
    while not (result := check()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(pause)
    return result
