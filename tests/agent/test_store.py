import sqlite3
from contextlib import closing

import numpy as np
import pytest

from agent.site.pipeline import Pipeline
from agent.store.database import Store
from agent.store.keeper import Keeper
from drivers.errors import Fault
from forecasting.models.rls import RlsModel
from tests.support.sites import BOILER, GRID, MONDAY, site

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
        keeper = Keeper(store, pipeline)
        keeper.restore()
        for tick in ticks:
            pipeline.observe(MONDAY + tick * TICK, readings(tick), 900)
            keeper.save(pipeline.advance(MONDAY + tick * TICK))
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
        keeper = Keeper(store, pipeline)
        pipeline.observe(MONDAY, {"grid.power_kw": 2.0}, 900)
        store._db.execute("PRAGMA query_only = ON")
        keeper.save(pipeline.advance(MONDAY + 900))
        assert keeper.problem.subject == "store"
        store._db.execute("PRAGMA query_only = OFF")
        keeper.save()
        assert keeper.problem is None
        assert store.series("grid.power_kw", MONDAY, MONDAY + 900) == [2.0]


def test_a_newer_or_damaged_store_is_refused_untouched(tmp_path):
    Store(tmp_path).close()
    path = tmp_path / "flexcast.db"
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("INSERT INTO _sqlite_migrations VALUES (99, 'flexcast', 'm099_later', '')")
    for data, told in ((path.read_bytes(), "newer"), (b"not a database" * 99, "damaged")):
        path.write_bytes(data)
        with pytest.raises(Fault, match=told):
            Store(tmp_path)
        assert path.read_bytes() == data
