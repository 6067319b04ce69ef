import csv
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.support.commands import flexcast, refusal, strict_json, succeeds
from tests.support.modbus import TcpServer, askoheat
from tests.support.ports import free_port
from tests.support.sites import BOILER, GRID, MONDAY, seconds, write_config, write_series

LOAD = np.random.default_rng(0).gamma(2, 0.3, 10 * 96).round(3)


def test_read_shows_values_with_units():
    with TcpServer({1: askoheat(1750, 45.5)}) as heater:
        text = succeeds(
            "read", "--profile", "askoma-askoheat", "--host", "127.0.0.1", "--port", heater.port
        )
    shown = {"power_kw    1.75 kW", "tank_1_c    45.5 °C", "tank_2_c    no value"}
    assert shown < {*text.splitlines()}


def test_replay_prints_every_kind_of_message_and_writes_nothing(tmp_path):
    columns = {
        "grid.power_kw": 1.0,
        "boiler.power_kw": 0.0,
        "boiler.tank_1_c": 55,
        "boiler.tank_2_c": 60,
    }
    log = write_series(tmp_path / "log.csv", {k: [v] * 60 for k, v in columns.items()}, 60)
    output = succeeds("replay", log, "--config", write_config(tmp_path, GRID, BOILER))
    messages = [strict_json(line) for line in output.splitlines()]
    kinds = [message["topic"].split("/")[3] for message in messages]
    counts = {"status": 1, "measurement": 8, "forecast": 16, "flexibility": 4, "score": 4}
    assert {kind: kinds.count(kind) for kind in kinds} == counts
    assert {path.name for path in tmp_path.iterdir()} == {"log.csv", "site.toml"}


def test_backtest_scores_the_very_model_that_the_pipeline_runs(tmp_path):
    log, output = (
        write_series(tmp_path / "log.csv", {"grid.power_kw": LOAD}, 900),
        tmp_path / "out.csv",
    )
    place = ("--timezone", "Europe/Vienna", "--holidays", "AT-4")
    summary = succeeds(
        "backtest", log, *place, "--warmup", "7d", "--every", "1d", "--output", output, "--json"
    )
    assert strict_json(summary)["forecasts"] == 2
    with output.open() as file:
        rows = list(csv.DictReader(file))[:192]
    assert list(rows[0]) == ["issued", "time", "mean", "q05", "q25", "q50", "q75", "q95"]
    assert seconds(rows[0]["issued"]) == seconds(rows[0]["time"]) == MONDAY + 7 * 86400

    replayed = succeeds("replay", log, "--config", write_config(tmp_path, GRID), "--every", "7d")
    messages = map(strict_json, replayed.splitlines())
    _, live = (m["payload"] for m in messages if m["topic"].endswith("grid/power_kw"))
    for name, values in {"mean": live["mean"], **live["quantiles"]}.items():
        assert [float(row[name]) for row in rows] == pytest.approx(values, abs=6e-4)


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("run --config gone.toml", "gone.toml does not exist"),
        ("run --config site.toml", "unknown device meter"),
        ("status --config gone.toml", "gone.toml does not exist"),
        ("replay gone.csv --config site.toml", "cannot read gone.csv"),
        ("replay load.csv --config site.toml", "no column of this site"),
        ("replay load.csv --config site.toml --every 7m", "multiple of 15m"),
        ("backtest load.csv", "shorten --warmup"),
        ("backtest load.csv --column power", "did you mean power_kw?"),
        ("backtest load.csv --horizon soon", "not a duration"),
        ("backtest load.csv --output load.csv", "would overwrite"),
        ("backtest load.csv --warmup 7d --output gone/out.csv", "cannot write"),
        ("backtest \x1b[2J.csv", "\\x1b[2J.csv"),
        ("read --profile eastron-sdm630", "either host or serial"),
        ("read --profile eastron-sdm630 --serial load.csv", "cannot be opened as a serial port"),
        ("read --profile eastron-sdm630 --host 127.0.0.1 --port PORT", "refuses the connection"),
        ("demo --draws load.csv", "no column draw_kw"),
        ("demo --broker mqtt://127.0.0.1:PORT", "cannot reach"),
        ("frobnicate", "No such command"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(tmp_path, arguments, told):
    write_config(tmp_path, GRID)
    write_series(tmp_path / "load.csv", {"power_kw": LOAD}, 900)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert told in refusal(*arguments.replace("PORT", str(free_port())).split(), cwd=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_status_says_why_the_agent_cannot_start(tmp_path):
    result = flexcast(
        "status", env=os.environ | {"FLEXCAST_CONFIG": str(write_config(tmp_path, GRID))}
    )
    assert result.returncode == 2
    assert "it cannot start" in result.stdout


def test_the_users_own_modules_do_not_get_in_the_way(tmp_path):
    (tmp_path / "drivers").mkdir()
    for name in ("agent.py", "forecasting.py", "drivers/__init__.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    assert "backtest" in succeeds("--help", cwd=tmp_path, env=os.environ | {"PYTHONPATH": "."})
    subprocess.run([sys.executable, "-m", "flexcast", "--help"], cwd=tmp_path, check=True)


def test_forecast_charts_a_file_and_takes_its_last_rows_as_the_weather_to_come(tmp_path):
    outdoor = np.r_[np.repeat(np.random.default_rng(0).uniform(0, 14, 80), 6), np.full(48, -5.0)]
    power = np.r_[(15 - outdoor[:-48]) / 10, np.full(48, np.nan)]
    file = write_series(tmp_path / "pump.csv", {"power_kw": power, "outdoor_c": outdoor}, 3600)
    options = ("--kind", "heat-pump", "--with", "outdoor_c")
    found = strict_json(succeeds("forecast", file, *options, "--json"))
    assert seconds(found["start"]) == MONDAY + 20 * 86400
    assert found["energy_kwh"]["q50"][-1] == pytest.approx(96, rel=0.1)
    chart = succeeds("forecast", file)
    assert "█" in chart
    assert max(map(len, chart.splitlines())) <= 80
    assert len(succeeds("forecast", file, "--table").splitlines()) == 49
    assert "perfect forecast" in succeeds("backtest", file, *options, "--warmup", "10d")
