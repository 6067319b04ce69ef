"""A series' model is chosen in the configuration, and is told the household's prices."""

import json
from contextlib import closing

import msgspec
import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.commands.replay import command as replay
from agent.common.contract.site import Flexibility, Forecast
from agent.common.errors import ConfigError
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import StateSaver
from agent.gateway.store.database import Row, Store
from forecasting.reference.registry import LIGHT, NAMES
from tests.support.controlled import PER_DAY, TICK_S, notice, rows
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, site, stamp, write_config, write_series

DAY = 86400
KINDS = {"boiler": "boiler", "pump": "heat_pump", "battery": "battery", "car": "ev"}
HOME = f"""{GRID}{BOILER}{PUMP}
[assets.battery]
kind = "battery"
capacity_kwh = 8
max_kw = 3
[assets.car]
kind = "ev"
[assets.pv]
kind = "pv"
"""


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """A store with two weeks of a whole home, and its last readings."""
    folder, columns = tmp_path_factory.mktemp("history"), {}
    for name, kind in KINDS.items():
        log = rows(kind, 1)
        columns |= {key.replace("it.", f"{name}."): [row[key] for row in log] for key in log[0]}
    last = {series: values[-1] for series, values in columns.items()}
    columns |= {"home.load_kw": [0.4] * PER_DAY, "boiler.draw_kw": columns["boiler.power_kw"]}
    means = {series: np.reshape(values, (96, 3)).mean(axis=1) for series, values in columns.items()}
    lots = np.random.default_rng(0).uniform(0.9, 1.1, 14 * 96)
    with closing(Store(folder)) as store:
        store.add(
            Row(
                MONDAY + 900 * step,
                {s: float(v[step % 96] * (lot if "_kw" in s else 1)) for s, v in means.items()},
                {},
            )
            for step, lot in enumerate(lots)
        )
    return folder, last


@pytest.mark.parametrize("model", LIGHT)
def test_every_light_model_is_taught_from_the_store_and_gives_offers(history, tmp_path, model):
    (folder, last), now = history, MONDAY + 14 * DAY
    series = Pipeline(site(tmp_path, HOME), now).models
    table = "[models]\n" + "".join(f'{name} = "{model}"\n' for name in series)
    pipeline = Pipeline(site(tmp_path, HOME, table), now)
    with closing(Store(folder)) as store:
        StateSaver(store, pipeline).restore()
    pipeline.observe(now, last, 1800)
    pipeline.notify(now, notice(now, now + 900, asset="pump"))
    pipeline.advance(now + 900)
    offers = {}
    for message in pipeline.outlook(now + 900):
        # Decoding checks the limits, and a NaN would have become null.
        payload = msgspec.json.decode(message.encoded(), type=type(message.payload))
        if isinstance(payload, Forecast):
            assert (payload.model, payload.quality != "prior") == (model, True)
        elif isinstance(payload, Flexibility):
            offers[message.topic.rpartition("/")[2]] = payload
    assert all(max(offers[name].reduce.hold_s) >= 1800 for name in ("boiler", "pump", "battery"))
    assert np.mean(offers["boiler"].baseline_kw) == pytest.approx(0.4, abs=0.2)


def test_replay_uses_it_and_a_changed_one_is_not_restored_from_the_old(tmp_path):
    config = write_config(tmp_path, GRID, '[models]\n"home.load_kw" = "persistence"')
    log = write_series(tmp_path / "log.csv", {"grid.power_kw": [1.0, 2.0, 3.0]}, TICK_S)
    lines = CliRunner().invoke(replay, [str(log), "--config", str(config)]).stdout.splitlines()
    models = {each["topic"][20:]: each["payload"].get("model") for each in map(json.loads, lines)}
    assert (models["forecast/home/load_kw"], models["forecast/grid/power_kw"]) == (
        "persistence",
        "rls",
    )

    with closing(Store(tmp_path)) as store:
        store.add(Row(MONDAY + 900 * step, {"home.load_kw": 2.0}, {}) for step in range(192))
        for table in ("", '[models]\nhome.load_kw = "persistence"', ""):
            pipeline = Pipeline(site(tmp_path, GRID, table), MONDAY + 2 * DAY)
            (saver := StateSaver(store, pipeline)).restore()
            saver.save()
            assert pipeline.outlook(MONDAY + 2 * DAY)[0].payload.mean[0] == pytest.approx(
                2, abs=0.1
            )


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ('home.load = "ar"', "no series.*home.load_kw"),
        ('grid = "ar"', "no series"),
        ('home.load_kw = "persistance"', "unknown.*persistence"),
        ("home.load_kw = [1]", "unknown"),
        *((f'home.load_kw = "{name}"', "too heavy.*rls") for name in NAMES if name not in LIGHT),
    ],
)
def test_a_wrong_choice_is_explained(tmp_path, line, told):
    with pytest.raises(ConfigError, match=told):
        site(tmp_path, GRID, f"[models]\n{line}")


def live(pipeline, saver, days, markets):
    """The home uses 1 kW, less the tariff's excess over 0.3. The day-ahead price is noise."""
    for day in days:
        now, dice = MONDAY + day * DAY, np.random.default_rng(day)
        prices = {
            name: dice.choice([0.1, 0.3, 0.5], 8).tolist() for name in ("tariff", "day_ahead")
        }
        segment = {"start": stamp(now), "step_s": 10800} | {name: prices[name] for name in markets}
        if markets:
            message = {"issued": stamp(now), "segments": [segment]}
            pipeline.inputs.receive(now, "prices", json.dumps(message).encode())
        outlook = pipeline.outlook(now) if day == days[-1] else None
        for number, price in enumerate(prices["tariff"]):
            pipeline.observe(now + number * 10800, {"grid.power_kw": 1.3 - price}, 10800)
        saver.save(pipeline.advance(now + DAY))
    return outlook[0].payload, np.repeat(prices["tariff"], 12)


@pytest.fixture
def kept(tmp_path):
    with closing(Store(tmp_path)) as store:
        pipeline = Pipeline(site(tmp_path, GRID), MONDAY)
        yield pipeline, StateSaver(store, pipeline), store


def test_the_response_to_the_tariff_is_published_and_survives_a_restart(kept):
    pipeline, saver, store = kept
    plain, _ = live(pipeline, saver, range(2), ())
    assert b"response" not in msgspec.json.encode(plain)
    assert not any(row.estimated for row in store.rows(0, 2**40))
    forecast, tariff = live(pipeline, saver, range(2, 24), ("tariff", "day_ahead"))
    assert np.add(forecast.uninfluenced, forecast.response) == pytest.approx(forecast.mean)
    assert np.polyfit(tariff, forecast.response[:96], 1)[0] == pytest.approx(-1, abs=0.3)
    assert {name for row in store.rows(0, 2**40) for name in row.estimated} == {"prices:tariff"}
    reborn = Pipeline(pipeline.site, pipeline.open_s)
    StateSaver(store, reborn).restore()
    assert reborn.outlook(pipeline.open_s) == pipeline.outlook(pipeline.open_s)


def test_a_better_market_replaces_the_first_and_a_pause_in_it_does_not(kept):
    pipeline, saver, store = kept
    live(pipeline, saver, range(4), ("day_ahead",))
    live(pipeline, saver, range(4, 8), ("tariff", "day_ahead"))
    live(pipeline, saver, range(8, 10), ("day_ahead",))
    assert np.isnan(store.series("prices:day_ahead", MONDAY + 5 * DAY, MONDAY + 10 * DAY)).all()
    model, span = pipeline.learning.fresh("home.load_kw"), (MONDAY, MONDAY + 10 * DAY)
    inputs = {"price": store.series("prices:tariff", *span)}
    model.learn(MONDAY, store.series("home.load_kw", *span), inputs)
    assert np.isfinite(inputs["price"]).sum() >= 3 * 96
    assert pipeline.models["home.load_kw"].state() == model.state()
