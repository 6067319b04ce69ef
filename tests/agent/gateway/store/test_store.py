import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import Persistence, StateSaver
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import Row, Store
from agent.gateway.store.recovery import open_store
from forecasting.rls.model import RlsModel
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, site

TICK = 300


def readings(tick):
    """The boiler is silent for a while, so that estimates are learnt too."""
    boiler = {"power_kw": 3.0 * (tick % 40 < 5), "tank_1_c": 50 + tick % 7, "tank_2_c": 60.0}
    silent = 700 < tick < 760
    return {"grid.power_kw": 3.0 + tick * 7 % 5} | {
        f"boiler.{name}": None if silent else value for name, value in boiler.items()
    }


def live(folder, ticks):
    """An agent's life, which ends without a goodbye."""
    folder.mkdir(exist_ok=True)
    pipeline = Pipeline(site(folder, GRID, BOILER), MONDAY + ticks[0] * TICK)
    with closing(Store(folder)) as store:
        saver = StateSaver(store, pipeline)
        saver.restore()
        for tick in ticks:
            pipeline.observe(MONDAY + tick * TICK, readings(tick), 900)
            saver.save(pipeline.advance(MONDAY + tick * TICK))
    return pipeline.outlook(MONDAY + ticks[-1] * TICK)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return live(tmp_path_factory.mktemp("unbroken"), range(1000))


def test_restarts_lose_nothing_that_was_learnt(tmp_path, unbroken):
    for ticks in (range(101), range(101, 500), range(500, 771)):
        live(tmp_path, ticks)
    assert live(tmp_path, range(771, 1000)) == unbroken


def test_a_new_model_version_is_taught_the_stored_series(tmp_path, unbroken, monkeypatch):
    live(tmp_path, range(900))
    monkeypatch.setattr(RlsModel, "version", RlsModel.version + 1)
    monkeypatch.setattr(RlsModel, "restore", None)
    assert live(tmp_path, range(900, 1000)) == unbroken


def test_downtime_is_stored_as_a_gap(tmp_path):
    live(tmp_path, range(4))
    live(tmp_path, range(15, 19))
    with closing(Store(tmp_path)) as store:
        stored = store.series("grid.power_kw", MONDAY, MONDAY + 6 * 900)
    assert np.isnan(stored).tolist() == [False, False, True, True, True, False]


def test_quarters_wait_while_the_store_fails(tmp_path):
    pipeline = Pipeline(site(tmp_path, GRID), MONDAY)
    with closing(Store(tmp_path)) as store:
        saver = StateSaver(store, pipeline)
        pipeline.observe(MONDAY, {"grid.power_kw": 2.0}, 900)
        store._db.execute("PRAGMA query_only = ON")
        saver.save(pipeline.advance(MONDAY + 900))
        assert saver.problem.subject == "store"
        store._db.execute("PRAGMA query_only = OFF")
        saver.save()
        assert saver.problem is None
        assert store.series("grid.power_kw", MONDAY, MONDAY + 900) == [2.0]


def test_a_changed_configuration_keeps_the_history_of_the_assets_that_remain(tmp_path):
    live(tmp_path, range(30))
    with closing(Persistence(tmp_path, site(tmp_path, GRID, PUMP), MONDAY + 9000)) as persistence:
        days = {name: model.history_days for name, model in persistence.pipeline.models.items()}
    assert days["grid.power_kw"] > 0 == days["pump.power_kw"]


def test_retention_counts_quarters_and_the_backup_follows_it(tmp_path):
    days = [MONDAY + 86400 * n for n in (0, 1, 2, 3, 20000)]
    rows = [Row(start_s, {"a.power_kw": 1.0}, {"b.power_kw": 2.0}) for start_s in days]
    backup = Backup(tmp_path)
    with closing(Store(tmp_path)) as store:
        store.add(rows)
        backup.sync_with(store)
        store.prune(4)
        backup.sync_with(store)
    (newest,) = tmp_path.glob("backup/*.txt")
    newest.write_bytes(newest.read_bytes() + b'\n0badc0de [900,{"torn')
    (tmp_path / "flexcast.db").unlink()
    store, repair = open_store(tmp_path, check=True)
    with closing(store):
        assert list(store.rows(0, 2**40)) == rows[1:]
    assert "was missing" in repair.message


def test_a_state_that_does_not_fit_is_learnt_again(tmp_path):
    live(tmp_path, range(30))
    with closing(Store(tmp_path)) as store:
        store.save((), {"intake": ("1", b'{"odd": 1}')})
    with closing(Persistence(tmp_path, site(tmp_path, GRID), MONDAY + 9000)) as persistence:
        assert persistence.pipeline.models["grid.power_kw"].history_days > 0


def test_a_state_that_changes_a_little_keeps_the_size_of_its_row(tmp_path):
    sizes = []
    with closing(Store(tmp_path)) as store, closing(sqlite3.connect(store.path)) as db:
        for count in (1000, 1010, 990, 2000, 10):
            state = {"squares": [number**2 for number in range(count)]}
            store.save((), {"part": ("1", json.dumps(state).encode())})
            assert store.state("part", "1") == state
            sizes += db.execute("SELECT length(json) FROM states").fetchone()
    assert sizes[4] < sizes[0] == sizes[1] == sizes[2] < sizes[3]
