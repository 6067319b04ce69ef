import os
import random
import shutil
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from agent.demo.processes import local_broker
from tests.support import contract
from tests.support.commands import PATIENCE_S, flexcast, strict_json, succeeds
from tests.support.ports import free_port
from tests.support.sites import seconds

ROOT = Path(__file__).parents[3]
ZONE = timezone(timedelta(hours=2))


def test_shows_forecasts_and_windows_from_a_folder_with_the_users_own_agent(tmp_path):
    (tmp_path / "agent.py").write_text("raise SystemExit('the wrong module')")
    result = flexcast("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "simulated" in result.stderr
    assert result.stdout.count("quality good") == 8
    for asset in ("boiler", "heat_pump", "battery", "car"):
        offer = result.stdout.partition(f"flexibility/{asset}\n")[2].partition("\n\n")[0]
        assert "window: reduce" in offer
    assert max(map(len, result.stdout.splitlines())) <= 80


def habit_file(path, column, habit):
    times = [datetime(2015, 5, 6, tzinfo=ZONE) + timedelta(hours=n) for n in range(24 * 50)]
    path.write_text(f"time,{column}\n" + "".join(f"{t.isoformat()},{habit(t)}\n" for t in times))
    return path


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
    assert messages["flexcast/v1/demo/flexibility/heat_pump"]["basis"] == "measured"
    measurement = messages["flexcast/v1/demo/measurement"]
    then = datetime.fromtimestamp(seconds(measurement["start"]), ZONE)
    assert -0.01 <= measurement["values"]["home.load_kw"] - load(then) <= random_kw(then) + 0.01


def test_mosquitto_sub_receives_the_offer(broker, mosquitto):
    client = shutil.which("mosquitto_sub") or pytest.skip("needs mosquitto_sub")
    succeeds("demo", "--broker", f"mqtt://127.0.0.1:{broker}")
    options = ["-h", "127.0.0.1", "-p", str(broker), "-C", "1", "-W", str(PATIENCE_S)]
    offer = subprocess.check_output([client, *options, "-t", "flexcast/v1/+/flexibility/boiler"])
    contract.check("flexcast/v1/demo/flexibility/boiler", strict_json(offer))
    assert strict_json(offer)["quality"] == "good"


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
    assert "window:" in run("env/bin/flexcast", "demo")
