import json
import os
import random
import re
import shutil
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from agent.common.mqtt.session import Session
from agent.demo.processes import find_mosquitto, local_broker, running
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.tools.status import current_report
from tests.support import contract
from tests.support.commands import FLEXCAST, PATIENCE_S, eventually, flexcast, strict_json, succeeds
from tests.support.ports import free_port
from tests.support.sites import seconds, stamp

ROOT = Path(__file__).parents[3]
ZONE = timezone(timedelta(hours=2))


def test_tells_its_story_in_one_screen_from_a_folder_with_the_users_own_agent(tmp_path):
    (tmp_path / "agent.py").write_text("raise SystemExit('the wrong module')")
    result = flexcast("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    lines = (result.stderr + result.stdout).splitlines()
    assert len(lines) < 60  # `make demo` may add one.
    assert max(map(len, lines)) <= 80
    story = " ".join(result.stdout.split())
    assert re.findall(r"(?m)^(\d)\. ", result.stdout) == [*"123456"]
    assert "simulated" in story
    assert float(re.search(r"The tank loses (\d+) W", story)[1]) == pytest.approx(61, rel=0.2)
    for name in ("Water heater", "Heat pump", "Battery", "Car"):
        assert re.search(rf"{name} (use less|use more|charge|discharge) \w+ \d\d:\d\d to", story)

    day, start, end = re.search(r"Water heater use less (\w+) (\S+) to (\S+)", story).groups()
    assert f"{day} {start} flexcast signals the relay, which keeps the heater off" in story
    assert f"{end} The time is up" in story
    assert "The tank stayed warm" in story
    settled = r"to use (\S+) kWh in that time, and it used 0.0. So (\S+) kWh .* (\S+) kWh more"
    usual_kwh, delivered_kwh, rebound_kwh = map(float, re.search(settled, story).groups())
    assert delivered_kwh == pytest.approx(usual_kwh, abs=0.11)
    assert rebound_kwh == pytest.approx(delivered_kwh, rel=0.4)  # So the heater did want to run.

    page = (tmp_path / lines[-1].split()[-1]).read_text()
    assert f"So {delivered_kwh} kWh were delivered" in page
    assert page.count("<svg") >= 9


def habit_file(path, column, habit, first_day=6, days=21):
    start = datetime(2015, 5, first_day, tzinfo=ZONE)
    times = [start + timedelta(hours=n) for n in range(24 * days)]
    path.write_text(f"time,{column}\n" + "".join(f"{t.isoformat()},{habit(t)}\n" for t in times))
    return path


@pytest.fixture
def new_home(tmp_path):
    """Flags for a short demo: this week begins on the tests' weekday, so half a day is past."""
    return "--load", str(habit_file(tmp_path / "week.csv", "power_kw", lambda t: t.hour / 24, 5, 7))


def test_plays_measured_series_at_their_own_weekdays_and_clock_times(tmp_path):
    def load(local):
        return 0.2 + 2.0 * (local.hour == 19) + 0.6 * (local.weekday() >= 5)

    def random_kw(local):
        """Add noise, or the load passes for a region's, whose forecast depends on the date."""
        return 3.0 * (10 <= local.hour < 14)

    noise = random.Random(0)
    loads = habit_file(
        tmp_path / "load.csv",
        "power_kw",
        lambda local: load(local) + noise.random() * random_kw(local),
    )
    draws = habit_file(tmp_path / "draws.csv", "draw_kw", lambda local: 3.0 * (local.hour == 6))
    port = free_port()
    with local_broker(tmp_path, port, mosquitto=None):  # This test always tries amqtt.
        url = f"mqtt://127.0.0.1:{port}"
        output = succeeds("demo", "--load", loads, "--draws", draws, "--broker", url, "--json")
    messages = {m["topic"]: m["payload"] for m in map(strict_json, output.splitlines())}
    forecast = messages["flexcast/v1/demo/forecast/home/load_kw"]
    times = [datetime.fromtimestamp(seconds(forecast["start"]) + 900 * n, ZONE) for n in range(192)]
    errors = np.subtract(forecast["mean"], [*map(load, times)])
    assert np.abs(errors[[not random_kw(each) for each in times]]).mean() < 0.12
    draw = np.array(messages["flexcast/v1/demo/forecast/boiler/draw_kw"]["mean"])
    assert times[draw.argmax()].hour == 6
    assert draw.sum() / 4 == pytest.approx(6, rel=0.2)
    assert messages["flexcast/v1/demo/flexibility/boiler"]["windows"]
    assert {each["quality"] for each in messages.values() if "quality" in each} == {"good"}
    assert messages["flexcast/v1/demo/flexibility/heat_pump"]["basis"] == "measured"
    measurement = messages["flexcast/v1/demo/measurement"]
    then = datetime.fromtimestamp(seconds(measurement["start"]), ZONE)
    assert -0.01 <= measurement["values"]["home.load_kw"] - load(then) <= random_kw(then) + 0.01


def test_all_shows_every_topic_that_mosquitto_sub_receives(tmp_path, new_home, broker, mosquitto):
    client = shutil.which("mosquitto_sub") or pytest.skip("needs mosquitto_sub")
    url = f"mqtt://127.0.0.1:{broker}"
    shown = succeeds("demo", "--all", *new_home, "--broker", url, cwd=tmp_path).splitlines()
    options = ["-h", "127.0.0.1", "-p", str(broker), "-C", "15", "-W", str(PATIENCE_S), "-v"]
    retained = subprocess.check_output([client, *options, "-t", "flexcast/v1/#"], text=True)
    payloads = dict(line.split(" ", 1) for line in retained.splitlines())
    assert {*payloads, "flexcast/v1/demo/measurement"} <= set(shown)
    assert max(map(len, shown)) <= 80
    offer = "flexcast/v1/demo/flexibility/boiler"
    contract.check(offer, strict_json(payloads[offer]))


def test_live_devices_follow_the_signal_after_a_restart_of_the_broker(tmp_path, new_home):
    port, log = free_port(), tmp_path / "demo.log"
    flags = "--broker", f"mqtt://127.0.0.1:{port}", "--report", str(tmp_path / "demo.html")

    def publish(topic, payload):
        with closing(Session(config_broker, "buyer")) as session:
            session.publish(f"flexcast/v1/demo/{topic}", json.dumps(payload).encode(), retain=True)

    def battery_kw():
        return current_report(config).devices["inverter"].values.get("battery_power_kw")

    with ExitStack() as first_broker, ExitStack() as stack:
        first_broker.enter_context(local_broker(tmp_path, port, find_mosquitto()))
        demo = stack.enter_context(running([FLEXCAST, "demo", "--live", *new_home, *flags], log))
        path = eventually(lambda: re.search(r"status --config (\S+)", log.read_text()))[1]
        config = read_config(Path(path))
        config_broker = load_setup(config).brokers[0]
        first_broker.close()
        eventually(lambda: "waiting for it" in log.read_text())
        stack.enter_context(local_broker(tmp_path, port, find_mosquitto()))
        eventually(lambda: "the broker is back" in log.read_text())

        publish("signal/battery", "no signal")
        period = {"start": stamp(time.time()), "end": stamp(time.time() + 900)}
        order = {"id": "a", "asset": "battery", "direction": "increase", "power_kw": 1.234}
        publish("input/activation", order | period)
        eventually(lambda: battery_kw() == pytest.approx(1.234, abs=0.002), pause=0.5)
        assert "battery: The signal is increase" in log.read_text()
    assert demo.returncode == 0


@pytest.mark.skipif(
    not os.environ.get("FLEXCAST_TEST_ALL"),
    reason="installs from the package index; set FLEXCAST_TEST_ALL=1",
)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_runs_when_installed_outside_the_checkout(tmp_path, source):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    url = f"git+file://localhost{ROOT}"  # Older versions of pip want a host.
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
        url = next(tmp_path.glob("dist/*.whl")).as_uri()
    run(sys.executable, "-m", "venv", "--without-pip", "env")
    pip = sys.executable, "-m", "pip", "--python", "env/bin/python"
    run(*pip, "install", "--quiet", "--no-compile", f"flexcast[demo] @ {url}")
    if source == "wheel":
        assert "The delivery is settled" in run("env/bin/flexcast", "demo")
    else:  # Both are built by the same rules, so the slow story is told only once.
        run("env/bin/flexcast", "demo", "--samples", ".")
        assert "Next 48 h" in run("env/bin/flexcast", "forecast", "meter.csv")
