"""The directions in which packages may depend on each other."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHELL = {
    *("asyncio", "io", "logging", "os", "pathlib", "queue", "select", "shutil", "socket"),
    *("sqlite3", "subprocess", "sys", "threading", "time", "zoneinfo"),
    *("click", "holidays", "paho", "pymodbus", "rich", "serial", "sqlite_utils"),
}
OUTER = {
    f"agent.{name}"
    for name in ("cli", "config", "contract", "demo", "ecosystem", "files", "live", "mqtt", "store")
}
FORBIDDEN = {
    "drivers": {"agent", "forecasting", "paho", "sqlite3", "sqlite_utils"},
    "forecasting": {"agent", "drivers"} | SHELL,
    "agent/site": OUTER | SHELL | {"drivers.modbus", "drivers.poller"},
    # The tests check these formats with their own libraries, which a gateway does not have.
    "agent": {"jinja2", "jsonschema", "s2python"},
}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would slip past this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FORBIDDEN)
def test_imports_point_one_way(folder):
    files = list((ROOT / folder).rglob("*.py"))
    wrong = [
        (file.name, name)
        for file in files
        for name in imports(file.read_text())
        if any(f"{name}.".startswith(f"{banned}.") for banned in FORBIDDEN[folder])
    ]
    assert files
    assert not wrong


@pytest.mark.parametrize("folder", ["forecasting", "agent/site"])
def test_the_core_opens_no_file_and_reads_no_clock(folder):
    for file in (ROOT / folder).rglob("*.py"):
        calls = [n.func for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.Call)]
        names = {getattr(call, "id", None) or getattr(call, "attr", None) for call in calls}
        assert not names & {"open", "print", "now", "today", "utcnow"}, file


@pytest.mark.parametrize(
    ("command", "heavy"),
    [
        (
            "run",
            {
                "rich",
                "amqtt",
                "pandas",
                "scipy",
                "agent.gateway.integrations",
                "agent.common.contract",
            },
        ),
        ("status", {"numpy", "pymodbus", "rich"}),
    ],
)
def test_commands_stay_light(command, heavy):
    code = f"import sys, agent.cli.commands.{command}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert not heavy & set(loaded)
