"""`import` and `export`, on a real store."""

import json
import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.runtime.persistence import Persistence
from agent.gateway.store import schema
from agent.gateway.store.database import Row, Store
from agent.gateway.store.recovery import open_store
from forecasting.rls.model import RlsModel
from tests.support.commands import agent, eventually, status, succeeds
from tests.support.modbus import TcpServer, sdm630
from tests.support.piped import done, refused
from tests.support.sites import (
    BOILER,
    GRID,
    PUMP,
    TEST_START_S,
    device,
    stamp,
    write_config,
    write_series,
)

DAY = 86400
TODAY = TEST_START_S // DAY * DAY
START = TODAY - 21 * DAY
# Three weeks with 3 kW from 18:00 to 19:00 UTC, and else about 0.3 kW.
HABIT = np.tile(np.where(np.arange(96) // 4 == 18, 3.0, 0.3), 21) + np.arange(96 * 21) % 7 / 100
AS_GRID = ("--series", "grid.power_kw")


@pytest.fixture(autouse=True)
def migrating_in_process(monkeypatch):
    monkeypatch.setattr(schema, "migrate_in_child", lambda path: None)


@pytest.fixture
def config(tmp_path):
    return write_config(tmp_path, GRID)


def history(config, values=HABIT, step_s=900, name="power_kw", start_s=START):
    return write_series(config.with_name("history.csv"), {name: values}, step_s, start_s)


def imported(config, path, *flags):
    return json.loads(done("import", path, "--config", config, "--json", *flags).stdout)["series"]


def stored(config, name="grid.power_kw", count=8):
    with closing(Store(config.with_name("data"))) as store:
        return store.series(name, START, START + 900 * count)


def files(config):
    return {path: path.read_bytes() for path in config.parent.rglob("*") if path.is_file()}


def persistence(config, now_s):
    return closing(Persistence(config.with_name("data"), load_site(read_config(config)), now_s))


def grid_forecast(pipeline, now_s):
    (found,) = [m.payload for m in pipeline.outlook(now_s) if m.topic.endswith("grid/power_kw")]
    return found


def test_the_first_forecast_is_already_good(config):
    imported(config, history(config), *AS_GRID)
    with persistence(config, TODAY) as started:
        forecast = grid_forecast(started.pipeline, TODAY)
    assert forecast.quality == "good"
    assert np.abs(forecast.mean - HABIT[:192]).mean() < 0.1


def test_a_dry_run_and_a_repeat_change_nothing(config):
    path = history(config, HABIT[:200])
    before = files(config)
    promised = imported(config, path, *AS_GRID, "--dry-run")
    assert files(config) == before
    assert imported(config, path, *AS_GRID) == promised
    assert promised["grid.power_kw"]["added"] == promised["home.load_kw"]["added"] == 200
    before = files(config)
    again = imported(config, path, *AS_GRID)
    assert again == {"grid.power_kw": {"added": 0, "replaced": 0, "unchanged": 200, "kept": 0}}
    assert files(config) == before


def test_what_was_measured_stays_unless_told_and_the_backup_agrees(config):
    folder = config.with_name("data")
    folder.mkdir()
    with closing(Store(folder)) as store:
        store.add([Row(START + 900, {"grid.power_kw": 9.0, "home.load_kw": 9.0}, {})])
    assert imported(config, history(config, [1, 2, 3]), *AS_GRID)["grid.power_kw"]["kept"] == 1
    imported(config, history(config, [4, 5, np.nan]), *AS_GRID)
    assert [*stored(config, count=3)] == [*stored(config, "home.load_kw", 3)] == [4, 9, 3]
    imported(config, history(config, [4, 5]), *AS_GRID, "--overwrite")
    with closing(Store(folder)) as store:
        rows = list(store.rows(0, 2**40))
    assert [row.imported["home.load_kw"] for row in rows] == [4, 5, 3]
    (folder / "flexcast.db").unlink()
    with closing(open_store(folder, check=True)[0]) as store:
        assert list(store.rows(0, 2**40)) == rows


def test_a_write_that_fails_halfway_leaves_nothing(config):
    imported(config, history(config, [1, 2]), *AS_GRID)
    with closing(sqlite3.connect(config.with_name("data") / "flexcast.db")) as db:
        db.execute(
            f"""CREATE TRIGGER fails BEFORE INSERT ON quarters WHEN new.start = {START + 2700}
                BEGIN SELECT RAISE(FAIL, 'no'); END"""
        )
    assert "flexcast.db" in refused(
        "import", history(config, [5] * 8), "--config", config, *AS_GRID
    )
    assert np.array_equal(stored(config, count=3), [1, 2, np.nan], equal_nan=True)


@pytest.mark.parametrize(
    ("values", "options", "flags", "told"),
    [
        ([1, 2], {}, (), "such as --series grid.power_kw"),
        ([1, 2], {}, ("--series", "grid.power"), "did you mean grid.power_kw?"),
        ([2500, 2500], {}, AS_GRID, "would be 2500"),
        ([1, 2], {"name": "value"}, AS_GRID, "--unit"),
        ([1, 2], {"name": "boiler.power_kw"}, AS_GRID, "holds boiler.power_kw"),
        ([1, 2], {"name": "kWh"}, ("--series", "grid.import_kwh"), "as grid.power_kw"),
        ([1, 2], {"start_s": TODAY + 9 * DAY}, AS_GRID, "into the future"),
    ],
)
def test_a_mistake_is_named_and_stores_nothing(config, values, options, flags, told):
    assert told in refused("import", history(config, values, **options), "--config", config, *flags)
    assert not config.with_name("data").exists()


def test_coarser_and_finer_steps_keep_their_energy(config, monkeypatch):
    imported(config, history(config, [1.5, 4], 3600, "energy_kwh"), *AS_GRID)
    imported(config, history(config, [3, 6, 0], 600, start_s=START + 7200), *AS_GRID)
    assert [*stored(config, count=10)] == [1.5] * 4 + [4] * 4 + [4, 2]
    told = []
    monkeypatch.setattr(RlsModel, "learn", lambda _, start_s, values, inputs: told.append(inputs))
    with persistence(config, TODAY):
        assert [[*each["spread"][:10]] for each in told] == [[1] * 8 + [0] * 2] * 2


def test_the_grid_gets_import_less_export(config):
    columns = {"Bezug kWh": [0.5, 0, 0.1], "Einspeisung kWh": [0, 0.75, 0.1]}
    imported(config, write_series(config.with_name("a.csv"), columns, 900, START), *AS_GRID)
    assert [*stored(config, count=3)] == [2, -3, 0]


def test_the_homes_load_follows_from_its_parts(tmp_path):
    config = write_config(tmp_path, GRID, PUMP)
    told = done("import", history(config, [3] * 8), "--config", config, *AS_GRID).stderr
    assert "pump.power_kw has no history" in told
    assert all(0 < value < 3 for value in stored(config, "home.load_kw"))
    columns = {"PUMP.POWER_KW": [1] * 8, "pump.outdoor_c": [-5] * 8}
    imported(config, write_series(tmp_path / "pump.csv", columns, 900, START))
    assert [*stored(config, "home.load_kw")] == [2] * 8
    assert [*stored(config, "pump.power_kw:outdoor_c")] == [-5] * 8


def test_a_guess_for_the_boiler_does_not_count_its_energy_twice(tmp_path):
    config = write_config(tmp_path, GRID, BOILER)
    grid_kw = 0.15 + 3.0 * (np.arange(96 * 7) % 32 < 5)
    imported(config, history(config, grid_kw, start_s=TODAY - 7 * DAY), *AS_GRID)
    with persistence(config, TODAY) as started:
        forecast = grid_forecast(started.pipeline, TODAY)
    assert np.mean(forecast.mean) == pytest.approx(grid_kw.mean(), rel=0.08)


@pytest.mark.parametrize("count", [1, 96, 300])
def test_an_export_is_read_back_unchanged(tmp_path, count):
    dice, configs = np.random.default_rng(count), []
    for name in "ab":
        (tmp_path / name / "data").mkdir(parents=True)
        tables = GRID.replace("assets.grid", "assets.-ct"), BOILER.replace("s.boiler", "s.unit")
        configs.append(write_config(tmp_path / name, *tables))
    names = ["-ct.power_kw", "home.load_kw", "unit.draw_kw", "unit.tank_1_c"]
    # From a quarter past midnight, over the night when the clocks go back.
    starts = range(1729980900, 1729980900 + 900 * count, 900)
    rows = [
        Row(
            start_s,
            {name: round(dice.uniform(0, 9), 4) for name in names if dice.random() < 0.9}
            | {"-ct.import_kwh": 5000 + (start_s - starts[0]) / 7200},
            {"unit.power_kw:instead": 1.0},
        )
        for start_s in starts
    ]
    with closing(Store(tmp_path / "a" / "data")) as store:
        store.add(rows)
    text = done("export", "--config", configs[0]).stdout
    assert text.startswith("time,'-ct.import_kwh,'-ct.power_kw,")
    done("import", "-", "--config", configs[1], input=text)
    assert done("export", "--config", configs[1]).stdout == text
    with closing(Store(tmp_path / "b" / "data")) as store:
        assert [row.imported for row in store.rows(0, 2**40)] == [row.measured for row in rows]


def test_export_takes_a_series_and_a_period(config):
    assert "no history yet" in refused("export", "--config", config)
    imported(config, history(config, [1, 2, np.nan, -4, 5]), *AS_GRID)
    options = ["export", "--config", config, "--timezone", "UTC", *AS_GRID]
    period = ["--from", stamp(START + 1), "--to", stamp(START + 3600)[:16]]
    rows = [f"{stamp(START + 900 * n)},{v}" for n, v in ((1, 2), (2, ""), (3, -4))]
    assert done(*options, *period).stdout.split() == ["time,grid.power_kw", *rows]
    found = json.loads(done(*options, *period, "--json").stdout)
    assert found["series"] == {"grid.power_kw": [2, None, -4]}
    assert "no values in that period" in refused(*options, "--from", "2199-01-01")
    assert "did you mean home.load_kw?" in refused(*options, "--series", "home.load")
    assert "would overwrite" in refused(
        *options, "--output", config.with_name("data") / "flexcast.db"
    )


def test_export_hands_other_formats_their_own_options(config):
    imported(config, history(config), *AS_GRID)
    assert "load_power_forecast" in done("export", "--config", config, "--format", "emhass").stdout
    assert "--format csv" in refused("export", "--config", config, "--format", "emhass", *AS_GRID)


def test_history_for_the_time_that_the_agent_was_off_is_learnt_once(config):
    with persistence(config, START) as first:
        first.save(START, [], {})
    imported(config, history(config), *AS_GRID)
    with persistence(config, TODAY + 900) as second:
        second.save(TODAY + 900, second.pipeline.advance(TODAY + 900), {})
        assert second.train() + second.train() == ["grid.power_kw", "home.load_kw"]
        second.save(TODAY + 900, [], {})
        forecast = grid_forecast(second.pipeline, TODAY + 900)
    assert forecast.quality == "good"
    with persistence(config, TODAY + 900) as third:
        third.save(TODAY + 900, [], {})
        assert (third.is_training, third.train()) == (False, [])
        assert grid_forecast(third.pipeline, TODAY + 900) == forecast


def test_a_running_agent_learns_it_at_once(tmp_path):
    with TcpServer({1: sdm630(500)}) as meter:
        config = write_config(tmp_path, device("meter", meter.port), GRID)
        with agent(config):
            before = eventually(lambda: status(config)[1]["forecasts"])
            told = done("import", history(config), "--config", config, *AS_GRID).stderr
            code, report = status(config)
            assert len(done("export", "--config", config).stdout.split()) > len(HABIT)
    assert "The agent has learnt it" in told
    assert before["grid.power_kw"]["quality"] != "good"
    assert (code, report["forecasts"]["grid.power_kw"]["quality"]) == (0, "good")
    assert max(report["forecasts"]["grid.power_kw"]["mean"]) > 2


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, as under sudo")
def test_root_leaves_the_files_to_the_folders_owner(config):
    with tempfile.TemporaryDirectory() as folder:  # which, unlike pytest's, others can reach
        config.write_text(config.read_text().replace("[site]", f'[site]\ndata_dir = "{folder}"'))
        Store(Path(folder)).close()
        for path in (folder, *Path(folder).iterdir()):
            os.chown(path, 65534, 65534)
        succeeds("import", history(config, [1, 2]), "--config", config, *AS_GRID)
        assert {path.stat().st_uid for path in Path(folder).rglob("*")} == {65534}
