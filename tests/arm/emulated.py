"""The agent on an emulated 64-bit ARM processor. Only `make test-arm` runs these tests."""

import math
import random
import subprocess
from collections import defaultdict
from pathlib import Path

import pytest

from agent.demo.processes import running
from tests.support.commands import eventually, strict_json, succeeds
from tests.support.modbus import RtuServer, TcpServer, askoheat, sdm630
from tests.support.sites import BOILER, GRID, device, mqtt, write_config, write_series
from tests.support.subscriber import Subscriber

PREFIX = Path(__file__).parents[2] / "dist" / "arm"
PYTHON = [str(PREFIX / "bin" / "emulated-python"), "-P"]
FLEXCAST = [*PYTHON, "-m", "flexcast"]
PATIENCE_S = 1800
DAYS, TICK_S = 12, 300  # A car makes no offer before it has ten days.
ASSETS = """
[assets.grid]
kind = "grid"
[assets.pv]
kind = "pv"
[assets.pump]
kind = "heat_pump"
[assets.battery]
kind = "battery"
capacity_kwh = 8
max_kw = 3
[assets.car]
kind = "ev"
"""
LAST_DIGIT = 0.001 + 1e-9  # Two values that are almost equal can round either way.


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_python_and_its_children_are_arm_and_run_the_wheels():
    show = "import agent, platform; print(platform.machine(), agent.__file__)"
    start = f"import subprocess, sys; subprocess.run([sys.executable, '-P', '-c', {show!r}])"
    machine, path = output_of(*PYTHON, "-c", start).strip().split(" ", 1)
    assert machine == "aarch64"
    assert Path(path).is_relative_to(PREFIX.resolve())


def test_the_agent_reads_its_devices_and_publishes_forecasts_and_an_offer(tmp_path, broker):
    with (
        RtuServer({1: sdm630(3500)}) as meter,
        TcpServer({1: askoheat(3000, 42, 58)}) as heater,
        Subscriber(broker) as subscriber,  # It holds every message to the contract.
    ):
        devices = device("meter", meter.path, 2), device("heater", heater.port, 2)
        config, log = write_config(tmp_path, mqtt(broker), *devices, GRID, BOILER), tmp_path / "log"
        with running([*FLEXCAST, "run", "--config", str(config)], log) as process:

            def has_published():
                assert process.poll() is None, log.read_text()
                return all(map(subscriber.payloads, ("flexibility/boiler", "grid/power_kw")))

            eventually(has_published, PATIENCE_S, pause=1)
            report = strict_json(output_of(*FLEXCAST, "status", "--config", config, "--json"))
    assert report["devices"]["meter"]["values"]["power_kw"] == 3.5
    assert report["devices"]["heater"]["values"]["power_kw"] == 3.0
    assert process.returncode == 0
    assert "Traceback" not in log.read_text()


def readings():
    """Return the series of a home with every kind of asset."""
    rng, columns = random.Random(1), defaultdict(list)
    tank_c, stored_kwh, heater_kw, tick_h = 58.0, 4.0, 0.0, TICK_S / 3600
    for tick in range(round(24 * DAYS / tick_h) + 1):
        hour = tick * tick_h % 24
        draw_kw = 12.0 * (int(hour) in (6, 19, 20) and rng.random() < 0.2)
        heater_kw = 3.0 * (tank_c < (60 if heater_kw else 54))
        pv_kw = max(math.sin((hour - 7) / 9 * math.pi), 0) * (hour > 7) * rng.uniform(3, 5)
        pump_kw, car_kw = 1.8 * (tick % 20 < 8), 7.0 * (18 <= hour < 20)
        net_kw = rng.uniform(0.1, 0.6) + heater_kw + pump_kw + car_kw - pv_kw
        battery_kw = min(
            max(-net_kw, -3, (0.4 - stored_kwh) / tick_h), 3, (8 - stored_kwh) / tick_h
        )
        values = {
            "grid.power_kw": net_kw + battery_kw,
            "pv.power_kw": pv_kw,
            "pump.power_kw": pump_kw,
            "car.power_kw": car_kw,
            "car.plugged": float(not 7 <= hour < 18),
            "battery.power_kw": battery_kw,
            "battery.soc_pct": 100 * stored_kwh / 8,
            "boiler.power_kw": heater_kw,
            "boiler.tank_1_c": tank_c - 1,
            "boiler.tank_2_c": tank_c + 1,
        }
        for name, value in values.items():
            columns[name].append(value)
        tank_c += (heater_kw - draw_kw - 0.06) * tick_h / 0.232
        stored_kwh += battery_kw * tick_h
    return columns


def leaves(value, path=""):
    """Yield each number and text in a JSON value, with its path."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(each, f"{path}/{key}")
    else:
        yield path, value


def test_a_replay_equals_this_machines_within_rounding(tmp_path):
    log = write_series(tmp_path / "log.csv", readings(), TICK_S)
    config = write_config(tmp_path, ASSETS, BOILER.replace('device = "heater"\n', ""))
    arguments = "replay", log, "--config", config, "--every", "6d"
    native, emulated = (
        [strict_json(line) for line in output.splitlines()]
        for output in (succeeds(*arguments), output_of(*FLEXCAST, *arguments))
    )
    newest = {each["topic"].split("/", 3)[3]: each["payload"] for each in emulated}
    assert any(newest["forecast/home/load_kw"]["mean"])
    for asset in ("boiler", "pump", "battery", "car"):
        assert any(newest[f"flexibility/{asset}"]["reduce"]["power_kw"]), asset
    ours, theirs = dict(leaves(native)), dict(leaves(emulated))
    assert ours.keys() == theirs.keys()
    unequal = {path: value for path, value in ours.items() if theirs[path] != value}
    print(f"\n{len(native)} messages with {len(ours)} values, of which {len(unequal)} differ")
    assert {path: theirs[path] for path in unequal} == pytest.approx(unequal, abs=LAST_DIGIT)
