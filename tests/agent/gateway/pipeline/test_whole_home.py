"""A home with PV, a battery and a car, through the pipeline."""

import numpy as np
import pytest

from agent.gateway.pipeline.replay import replay
from tests.support.sites import GRID, MONDAY, site

ASSETS = """
[assets.pv]
kind = "pv"
[assets.battery]
kind = "battery"
capacity_kwh = 5
max_kw = 2
efficiency = 1
reserve_pct = 0
[assets.car]
kind = "ev"
"""


def rows(days):
    dice, content = np.random.default_rng(0), 0.0
    for step in range(96 * days + 1):
        hour = step / 4 % 24
        load, pv = dice.uniform(0.3, 0.7), max(0.0, 4 - (hour - 12) ** 2 / 6)
        plugged, car = float(not 7 <= hour < 18), 7.0 * (18 <= hour < 19.5)
        battery = float(np.clip(pv - load - car, max(-2, -4 * content), min(2, 4 * (5 - content))))
        yield (
            MONDAY + 900.0 * step,
            {"grid.power_kw": load + car + battery - pv, "pv.power_kw": pv}
            | {"battery.power_kw": battery, "battery.soc_pct": 20 * content}
            | {"car.power_kw": car, "car.plugged": plugged},
        )
        content += battery / 4


@pytest.fixture(scope="module")
def last(tmp_path_factory):
    place = site(tmp_path_factory.mktemp("home"), GRID, ASSETS)
    messages = replay(place, rows(21), 900, 3 * 86400)
    return {message.topic.split("/", 3)[3]: message.payload for message in messages}


def mean(last, series):
    return np.array(last[f"forecast/{series}"].mean)


def test_the_grid_is_the_sum_of_its_parts(last):
    used = sum(mean(last, name) for name in ("home/load_kw", "car/power_kw", "battery/power_kw"))
    assert mean(last, "grid/power_kw") == pytest.approx(used - mean(last, "pv/power_kw"), abs=0.003)
    assert mean(last, "home/load_kw") == pytest.approx(0.5, abs=0.1)


def test_the_battery_follows_sun_and_load_within_its_limits(last):
    power = mean(last, "battery/power_kw")
    content = power.cumsum() / 4
    assert (power.min(), power.max()) == pytest.approx((-2, 2), abs=0.05)
    assert (content.min(), content.max()) == pytest.approx((0, 5), abs=0.05)
    assert content[4 * 13] > 4.9 > 0.1 > content[4 * 26]


def test_the_car_charges_only_when_it_is_there(last):
    plugged, power = mean(last, "car/plugged"), mean(last, "car/power_kw")
    assert (last["forecast/car/plugged"].unit, last["forecast/car/plugged"].energy_kwh) == (
        "probability",
        None,
    )
    assert plugged[4 * 12] < 0.1 < 0.9 < plugged[4 * 22]
    assert (power <= 7 * plugged + 0.01).all()
    assert power[:96].sum() / 4 == pytest.approx(10.5, rel=0.2)


def test_the_score_compares_with_persistence(last):
    score = last["score"].series["home.load_kw"]
    # Uniform noise 0.4 wide: its deviation, and that of the difference of two draws.
    assert (score.rmse, score.persistence_rmse) == pytest.approx((0.115, 0.163), abs=0.012)
    assert score.cover90 == pytest.approx(0.9, abs=0.06)
