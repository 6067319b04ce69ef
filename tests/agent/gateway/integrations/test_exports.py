import json
import re
import shutil
from datetime import datetime, timedelta
from types import SimpleNamespace

import msgspec
import numpy as np
import pytest

from agent.common.errors import UserError
from agent.gateway.integrations import exports
from agent.gateway.integrations.emhass import emhass_parameters
from agent.gateway.integrations.flexmeasures import flexmeasures_request
from agent.gateway.integrations.outlook import feasible_storage
from agent.gateway.runtime.persistence import load_snapshot
from tests.support.sites import BOILER, GRID, write_config
from tests.support.small_store import END_S, FIXTURES


def plain(body):
    return json.loads(msgspec.json.encode(body))


def amount(text, unit):
    number, named = text.split(" ")
    assert named == unit
    return float(number)


def by_step(spans):
    """Of a FlexMeasures series, which must have no holes."""
    values, start = [], datetime.fromisoformat(spans[0]["start"])
    for span in spans:
        assert datetime.fromisoformat(span["start"]) == start + timedelta(minutes=15 * len(values))
        hours, minutes = re.fullmatch(r"PT(?:(\d+)H)?(?:(\d+)M)?", span["duration"]).groups("0")
        values += [amount(span["value"], "kW")] * (4 * int(hours) + int(minutes) // 15)
    return values


def test_a_tank_for_flexmeasures(outlook):
    offer, body = outlook.offers["boiler"], plain(flexmeasures_request(outlook, "boiler"))
    store, model = offer.storage, body["flex-model"]
    assert (datetime.fromisoformat(body["start"]), body["duration"]) == (offer.start, "PT48H")
    levels = [amount(model[f"soc-{key}"], "kWh") for key in ("min", "at-start", "max")]
    assert levels == [store.min_kwh, store.content_kwh, store.capacity_kwh]
    draws, loss = model["soc-usage"]
    assert (by_step(draws), amount(loss, "kW")) == (store.usage_kw, store.loss_kw)
    assert (model["consumption-capacity"], model["production-capacity"]) == ("3 kW", "0 kW")
    assert "soc-minima" not in model


def test_a_battery_for_flexmeasures_goes_both_ways_and_has_no_usage_of_its_own(outlook):
    outlook.offers["battery"].storage.loss_kw = 0.01
    model = plain(flexmeasures_request(outlook, "battery"))["flex-model"]
    assert (model["production-capacity"], model["soc-usage"]) == ("3 kW", ["0.01 kW"])
    assert float(model["roundtrip-efficiency"][:-1]) == pytest.approx(90, abs=3)
    assert "charging-efficiency" not in model


def test_a_car_is_full_before_it_may_leave(outlook):
    model = plain(flexmeasures_request(outlook, "car"))["flex-model"]
    leaves = by_step(model["consumption-capacity"]).index(0)
    assert min(outlook.forecasts["car.plugged"].mean[:leaves]) >= 0.95
    floors = [each["value"] for each in model["soc-minima"]]
    assert floors[leaves - 2 : leaves] == ["0 kWh", model["soc-max"]]
    assert amount(model["soc-at-start"], "kWh") < amount(model["soc-max"], "kWh")
    outlook.offers["car"].storage.content_kwh = None
    with pytest.raises(UserError, match="not plugged in"):
        flexmeasures_request(outlook, "car")


@pytest.mark.parametrize("seed", range(20))
def test_full_power_keeps_every_bound_however_cold_the_tank(outlook, seed):
    dice, store = np.random.default_rng(seed), outlook.offers["boiler"].storage
    store.content_kwh = dice.uniform(0, store.capacity_kwh)
    store.usage_kw = (dice.uniform(0, 30, 192) * (dice.random(192) < seed / 100)).round(3).tolist()
    tank = plain(emhass_parameters(outlook, "boiler"))["def_load_config"][0]["thermal_battery"]
    # EMHASS's own equation.
    k_per_kwh = 3600 / (tank["density"] * tank["heat_capacity"] * tank["volume"])
    celsius, heat_kwh = (
        tank["start_temperature"],
        (3 * tank["efficiency"] - tank["thermal_loss"]) / 4,
    )
    assert (celsius - 10) / k_per_kwh == pytest.approx(store.content_kwh, abs=0.01)
    for floor_c, draw_kwh in zip(tank["min_temperatures"], tank["draw_off_demand"], strict=True):
        assert 10 <= floor_c <= celsius
        celsius = min(celsius + k_per_kwh * (heat_kwh - draw_kwh), tank["max_temperatures"][0])
    assert max(feasible_storage(outlook, "boiler").floor_kwh) == store.min_kwh


@pytest.mark.parametrize(
    ("asset", "scheduled"),
    [(None, ["boiler", "battery"]), ("boiler", ["boiler"]), ("battery", ["battery"])],
)
def test_emhass_gets_each_power_once_as_load_or_as_its_own(outlook, asset, scheduled):
    body, powers = plain(emhass_parameters(outlook, asset)), outlook.powers()
    load, pv = (np.array([*body[f"{name}_power_forecast"].values()]) for name in ("load", "pv"))
    own = sum(np.array(powers[name].mean) for name in scheduled)
    assert (load - pv) / 1000 + own == pytest.approx(powers["grid"].mean, abs=0.005)
    assert min(load.min(), pv.min()) >= 0
    assert datetime.fromisoformat(next(iter(body["load_power_forecast"]))) == powers["home"].start
    assert body["set_use_battery"] == ("battery" in scheduled)
    assert ("def_load_config" in body) == ("boiler" in scheduled)
    if "battery" in scheduled:
        content_wh = body["soc_init"] * body["battery_nominal_energy_capacity"]
        assert content_wh == pytest.approx(
            1000 * outlook.offers["battery"].storage.content_kwh, abs=2
        )


def set_clock(monkeypatch, time_s):
    monkeypatch.setattr(exports, "time", SimpleNamespace(time=lambda: time_s))


def test_the_store_alone_gives_what_the_agent_would(home, outlook, monkeypatch, capsys):
    def files():
        return {path: path.read_bytes() for path in home.setup.data_dir.glob("flexcast*")}

    before = files()
    set_clock(monkeypatch, home.now_s)
    assert exports.build_export("emhass", home.config, None, load_snapshot) == plain(
        emhass_parameters(outlook, None)
    )
    assert "stale" not in capsys.readouterr().err
    assert files() == before


@pytest.fixture
def old_site(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    shutil.copy(FIXTURES / "store-0.1.0.db", tmp_path / "data" / "flexcast.db")
    set_clock(monkeypatch, END_S + 86400)
    return write_config(tmp_path, GRID, BOILER)


def test_stale_data_is_called_so_and_errs_towards_comfort(old_site, capsys):
    body = exports.build_export("flexmeasures", old_site, None, load_snapshot)
    assert datetime.fromisoformat(body["start"]).timestamp() == END_S + 86400
    assert body["flex-model"]["soc-at-start"] == body["flex-model"]["soc-min"]
    notes = capsys.readouterr().err
    assert "The data is stale" in notes
    assert "ends at 2027-01-06 00:00 UTC" in notes
    assert "content of boiler is not known" in notes


def test_of_several_stores_the_first_is_exported_and_named(old_site, capsys):
    battery = '[assets.cells]\nkind = "battery"\ncapacity_kwh = 5\nmax_kw = 2\n'
    config = write_config(old_site.parent, GRID, battery, BOILER)
    assert (
        exports.build_export("flexmeasures", config, None, load_snapshot)["flex-model"]["soc-max"]
        == "5 kWh"
    )
    assert "flex-model of cells. --asset gives boiler." in capsys.readouterr().err


def test_refusals_name_their_cause(old_site, outlook, monkeypatch):
    def refusal(asset=None):
        with pytest.raises(UserError) as caught:
            exports.build_export("emhass", old_site, asset, load_snapshot)
        return str(caught.value)

    assert "did you mean boiler" in refusal("boiller")
    set_clock(monkeypatch, END_S - 86400)
    assert "clock" in refusal()
    store = old_site.with_name("data") / "flexcast.db"
    store.write_bytes(b"not a database" * 100)
    assert "is damaged" in refusal()
    store.unlink()
    assert "no store" in refusal()
    with pytest.raises(UserError, match="only count as load"):
        emhass_parameters(outlook, "car")
