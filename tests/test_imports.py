"""The directions in which packages may depend on each other. docs/architecture.md draws them."""

import ast
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# Each folder's children, from the top layer down. A child may import only from lower layers.
LAYERS = {
    "": ["agent", "drivers forecasting"],
    "agent": ["cli", "demo", "gateway aggregator analyst", "common"],
    "agent.gateway": [
        "tools",
        "runtime",
        "integrations",
        "uplink store",
        "control config",
        "pipeline",
    ],
    "forecasting": [
        "pool evaluation",
        "flexibility reference",
        "controllers rls",
        "assets",
        "core",
    ],
}
INPUT_AND_OUTPUT = {
    *("asyncio", "io", "logging", "os", "pathlib", "queue", "select", "shutil", "socket"),
    *("sqlite3", "subprocess", "sys", "threading", "time", "zoneinfo"),
    *("click", "holidays", "paho", "pymodbus", "rich", "serial", "sqlite_utils"),
}
FORBIDDEN = {
    "drivers": {"paho", "sqlite3", "sqlite_utils"},
    "forecasting": INPUT_AND_OUTPUT,
    "agent.gateway.pipeline": {
        *INPUT_AND_OUTPUT,
        *("drivers", "agent.common.mqtt", "agent.common.clock", "agent.common.data_folder"),
    },
    "agent.gateway.store": {
        *("agent.gateway.pipeline", "agent.gateway.config"),
        *("forecasting.core.model", "forecasting.rls", "forecasting.reference"),
    },
    # The simulated home would prove nothing if it shared the agent's physics.
    "agent.demo": {"forecasting.assets", "forecasting.controllers", "forecasting.flexibility"},
    # The tests check these formats with their own libraries, which a gateway does not have.
    "agent": {"jinja2", "jsonschema", "s2python"},
}


@cache
def modules():
    """Return the syntax tree of every source file, by its dotted name."""
    files = [
        file for top in ("agent", "drivers", "forecasting") for file in (ROOT / top).rglob("*.py")
    ]
    return {
        ".".join(file.relative_to(ROOT).with_suffix("").parts): ast.parse(file.read_text())
        for file in files
    }


@cache
def imports():
    """Return every import as a pair: the importing module, and the imported name."""
    pairs = []
    for module, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                pairs += [(module, alias.name) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, "relative imports would slip past this test"
                pairs += [(module, f"{node.module}.{alias.name}") for alias in node.names]
    return pairs


def is_inside(name, package):
    return not package or f"{name}.".startswith(f"{package}.")


def child_of(package, name):
    """Return the child of a package in which a dotted name lies, or None."""
    if is_inside(name, package):
        return name.removeprefix(package).lstrip(".").partition(".")[0]
    return None


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down_the_layers(package):
    depths = {child: n for n, layer in enumerate(LAYERS[package]) for child in layer.split()}
    assert {child_of(package, module) for module in modules()} - {None, "__init__"} == set(depths)
    wrong = [
        (module, name)
        for module, name in imports()
        if (own := child_of(package, module)) in depths
        and (other := child_of(package, name)) in depths
        and other != own
        and depths[other] <= depths[own]
    ]
    assert not wrong


@pytest.mark.parametrize("package", FORBIDDEN)
def test_a_package_keeps_to_its_job(package):
    own = [(module, name) for module, name in imports() if is_inside(module, package)]
    assert own
    assert not [
        pair for pair in own if any(is_inside(pair[1], each) for each in FORBIDDEN[package])
    ]


def test_the_agent_takes_user_errors_from_one_place():
    importers = {module for module, name in imports() if is_inside(name, "drivers.errors")}
    assert {module for module in importers if is_inside(module, "agent")} == {"agent.common.errors"}


@pytest.mark.parametrize("package", ["forecasting", "agent.gateway.pipeline"])
def test_the_logic_opens_no_file_and_reads_no_clock(package):
    trees = {module: tree for module, tree in modules().items() if is_inside(module, package)}
    assert trees
    for module, tree in trees.items():
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        names = {getattr(call, "id", None) or getattr(call, "attr", None) for call in calls}
        assert not names & {"open", "print", "now", "today", "utcnow"}, module


@pytest.mark.parametrize(
    ("command", "heavy"),
    [
        (
            "run",
            {
                *("rich", "amqtt", "pandas", "scipy", "agent.gateway.integrations"),
                *("agent.aggregator", "agent.analyst", "agent.common.contract.pool"),
                "agent.common.contract.schemas",
                *("agent.gateway.tools", "agent.common.report"),
            },
        ),
        ("status", {"numpy", "pymodbus", "paho", "rich"}),
    ],
)
def test_commands_stay_light(command, heavy):
    code = f"import sys, agent.cli.commands.{command}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    assert not heavy & set(loaded)
