"""What release 0.1.0 stored comes back whole, and a part that does not fit costs no other."""

import json
import shutil
import time
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
import pytest

from agent.aggregator import correlations
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.pipeline.activation.baselines import Baseline
from agent.gateway.pipeline.parts import encode
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import Persistence
from agent.gateway.runtime.saved_parts import RELEASED_ROWS, SHARED_ROWS, restore_parts, rows_of
from agent.gateway.store.database import Store
from forecasting.controllers.thermostat import ThermostatLearner
from forecasting.rls.model import RlsModel
from tests.support.parts import states_of
from tests.support.piped import done

RELEASE = Path(__file__).parents[3] / "fixtures" / "release-0.1.0"
EXPECTED = json.loads((RELEASE / "expected.json").read_text())
END_S = EXPECTED["end_s"]
# The release's bookings and deliveries come back with blanks in the keys that were added since.
for booking in EXPECTED["bookings"]:
    booking |= {"target_kw": None, "hold_s": 0, "released_s": None, "release_reason": None}
for delivery in EXPECTED["unsent"].values():
    delivery |= dict.fromkeys(("baseline_quality", "released", "reason", "target_kw"))
SITE = load_site(read_config(RELEASE / "site.toml"))


@pytest.fixture
def folder(tmp_path):
    shutil.copy(RELEASE / "flexcast.db", tmp_path)
    return tmp_path


def plain(value):
    return msgspec.json.decode(encode(value))


def start(folder):
    """Return the pipeline of an agent that starts, saves and stops."""
    with closing(Persistence(folder, SITE, END_S)) as persistence:
        persistence.save(END_S, (), {})
        assert persistence.problem is None
        return persistence.pipeline


def losses(pipeline, now_s=END_S):
    problems = pipeline.discarded_parts.problems(now_s)
    return [name for each in problems for name in each.message.partition(": ")[2].split(", ")]


def change(folder, name, edit):
    with closing(Store(folder)) as store:
        version, state = store.saved_state(name)
        edit(state)
        store.save((), {name: (version, encode(state))})


def test_all_comes_back_from_the_released_rows_and_then_from_the_new_ones(folder):
    for _ in range(2):
        with closing(Persistence(folder, SITE, END_S)) as persistence:
            pipeline, ledger = persistence.pipeline, persistence.pipeline.ledger
            waiting = {
                str(at_s): each.decode() for at_s, each in persistence.found_messages.items()
            }
            persistence.save(END_S, (), {})
        assert pipeline.problems(END_S) == []
        assert waiting == EXPECTED["waiting"]
        assert pipeline.learnt() == EXPECTED["learnt"]
        assert {s: m.history_days for s, m in pipeline.models.items()} == EXPECTED["history_days"]
        assert plain(ledger.bookings) == EXPECTED["bookings"]
        assert plain(ledger.unsent) == EXPECTED["unsent"] != {}
        frozen = ledger.accounts["pump"].baselines.numbered[ledger.bookings[-1].baseline]
        assert frozen.power_kw.tolist() == EXPECTED["frozen_baseline_kw"]
        (score,) = (each for each in pipeline.outlook(END_S) if each.topic.endswith("/score"))
        assert {key: plain(score.payload)[key] for key in EXPECTED["score"]} == EXPECTED["score"]
    states, fresh = states_of(pipeline.parts()), states_of(Pipeline(SITE, END_S).parts())
    for name in ("inputs", "grid.import_kwh counter", "car state", "pump compressor", "pump trail"):
        assert plain(states[name]) != plain(fresh[name]), name
    with closing(Store(folder)) as store:
        assert not set(RELEASED_ROWS) & set(store.state_names())
        assert (
            store.series("grid.power_kw", EXPECTED["start_s"], END_S).tolist()
            == EXPECTED["grid_kw"]
        )


def test_the_released_models_are_replaced_by_new_ones_that_learn_the_stored_history(folder):
    def versions():
        with closing(Store(folder)) as store:
            names = (f"model {series}" for series in EXPECTED["history_days"])
            return {tuple(store.saved_state(name)[0].split()[:2]) for name in names}

    assert versions() == {("rls", "3")}
    pipeline = start(folder)
    assert versions() == {("rls", str(RlsModel.version))} != {("rls", "3")}
    for series in ("boiler.draw_kw", "car.power_kw", "pv.power_kw"):
        fresh = pipeline.learning.fresh(series)
        with closing(Store(folder)) as store:
            fresh.learn(EXPECTED["start_s"], store.series(series, EXPECTED["start_s"], END_S))
        found = pipeline.models[series].expect(END_S, 192)
        assert found.any()
        assert found == pytest.approx(fresh.expect(END_S, 192))


def test_the_released_pool_folder_comes_back():
    (correlation,) = correlations.load(correlations.path_in(RELEASE, "town")).values()
    assert correlation.is_learnt
    assert correlation.value(0.03) == EXPECTED["pool_correlation"]


def saved_parts(pipeline):
    return plain(states_of(pipeline.parts()))


def spoilt(version, record, number):
    odd = record | {"state": {"odd": "text"}}
    return [("99", record), (version, None), (version, odd)][number % 3]


def test_each_damaged_part_costs_only_itself(folder):
    first = start(folder)
    rows, whole, fresh = (
        dict(rows_of(first)),
        saved_parts(first),
        saved_parts(Pipeline(SITE, END_S)),
    )
    shared = {name: row for row in SHARED_ROWS for name in json.loads(rows[row][1])}
    with closing(Store(folder)) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        # Of the many series and assets that are saved alike, one is enough.
        alike = ("track", "counter", "watch", "scores", "forecasts", "baselines", "trail")
        names = [n for n in whole if not any(word in n for word in alike) or n.startswith("pump")]
        for number, name in enumerate(names):
            row = shared.get(name, f"part {name}")
            version, state = store.saved_state(row)
            if name in shared:
                state[name] = spoilt(*state[name], number)
            else:
                version, state = spoilt(version, state, number)
            store.save((), {row: (version, encode(state))})
            restore_parts(store, pipeline := Pipeline(SITE, END_S), END_S)
            store.save((), {row: rows[row]})
            assert losses(pipeline) == [name]
            found = saved_parts(pipeline)
            changed = {each for each in whole if found[each] != whole[each]} - {name, "losses"}
            if "baselines" in name:
                kept = first.ledger.accounts["pump"].baselines.numbered.keys()
                left = pipeline.ledger.accounts["pump"].baselines.numbered.keys()
                assert left == kept - set(map(int, whole[name]))
                # Bookings refer to baselines by number, and an older one may take the free slot.
                assert all(each.startswith(("bookings", "pump baselines")) for each in changed)
            else:
                assert not changed
                assert name == "losses" or found[name] == fresh[name]
            assert name == "bookings" or len(pipeline.ledger.bookings) == 2


@pytest.mark.parametrize("row", SHARED_ROWS)
def test_an_unreadable_shared_row_spares_bookings_and_deliveries(folder, row):
    start(folder)
    test_an_unreadable_released_row_spares_bookings_and_deliveries(folder, row)


def test_an_acknowledged_offer_rewrites_no_other_recent_baseline():
    pipeline = Pipeline(SITE, END_S)
    baselines = pipeline.ledger.accounts["pump"].baselines
    for number in range(1, 25):
        before = dict(rows_of(pipeline))
        baselines.add(Baseline(END_S + 900 * number, np.ones(192), [], "good"), ())
        changed = {row for row, _ in dict(rows_of(pipeline)).items() - before.items()}
        assert changed - {"part pump baselines"} == {f"baselines in slot {number % 10}"}


@pytest.mark.parametrize(
    ("row", "edit", "lost"),
    [
        ("large", lambda s: s["boiler"].pop("owed_kwh"), "boiler tank"),
        ("large", lambda s: s["boiler"]["thermostat"].update(full_kw="3"), "boiler thermostat"),
        (
            "intake",
            lambda s: s["counters"]["grid.import_kwh"].update(more=1),
            "grid.import_kwh counter",
        ),
        ("assets", lambda s: s["pump"][1]["building"]["fit"]["evidence"].pop(), "pump building"),
        ("baselines", lambda s: s.update(pump=[]), "pump baselines"),
        (
            "model pv.power_kw",
            lambda s: s["model"]["learners"][0]["fits"][0]["evidence"].pop(),
            "model pv.power_kw",
        ),
    ],
)
def test_a_loss_in_a_released_row_is_named_for_a_week_and_the_agent_goes_on(
    folder, row, edit, lost
):
    if row.startswith("model"):  # A released model is trained afresh, and never read.
        start(folder)
    change(folder, row, edit)
    assert losses(start(folder)) == [lost]
    pipeline = start(folder)
    assert lost in pipeline.problems(END_S)[0].message
    assert losses(pipeline, END_S + 6 * 86400) == [lost]
    assert losses(pipeline, END_S + 8 * 86400) == []
    assert plain(pipeline.ledger.unsent) == EXPECTED["unsent"]
    assert [each.id for each in pipeline.ledger.bookings] == ["finished", "booked"]
    assert pipeline.models["pv.power_kw"].history_days == EXPECTED["history_days"]["pv.power_kw"]
    assert pipeline.outlook(END_S)
    assert pipeline.advance(END_S + 3 * 3600)


def test_an_older_version_is_upgraded_step_by_step(folder, monkeypatch):
    def upgrade(version, state, first=ThermostatLearner.upgrade_state):
        state = first(version, state) if version == 1 else state
        return state | {"full_kw": 10 * state["full_kw"] if version == 2 else 0.25}

    monkeypatch.setattr(ThermostatLearner, "state_version", 3, raising=False)
    monkeypatch.setattr(ThermostatLearner, "upgrade_state", staticmethod(upgrade), raising=False)
    for _ in range(2):
        assert start(folder).parts()["boiler thermostat"].state()["full_kw"] == 2.5


@pytest.mark.parametrize("row", [each for each in RELEASED_ROWS if each != "activations"])
def test_an_unreadable_released_row_spares_bookings_and_deliveries(folder, row):
    with closing(Store(folder)) as store:
        store.save((), {row: ("1", b'{"torn')})
        restore_parts(store, pipeline := Pipeline(SITE, END_S), END_S)
    assert row in losses(pipeline)
    assert [each.id for each in pipeline.ledger.bookings] == ["finished", "booked"]
    assert plain(pipeline.ledger.unsent) == EXPECTED["unsent"]
    assert pipeline.advance(END_S + 3 * 3600)


def test_an_export_works_on_a_store_with_a_part_that_does_not_fit(folder, monkeypatch):
    change(folder, "large", lambda state: state["boiler"].pop("owed_kwh"))
    config = folder / "site.toml"
    text = (RELEASE / "site.toml").read_text()
    config.write_text(text.replace("[site]", f'[site]\ndata_dir = "{folder}"'))
    monkeypatch.setattr(time, "time", lambda: END_S)
    body = json.loads(done("export", "--format", "emhass", "--config", config).stdout)
    assert max(body["load_power_forecast"].values()) > 0
