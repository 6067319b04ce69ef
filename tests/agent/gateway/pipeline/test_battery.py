"""A battery's offers in homes as they are really run, from logs through the pipeline."""

import numpy as np
import pytest

from agent.gateway.pipeline.pipeline import Pipeline
from tests.support.parts import restore_all, states_of
from tests.support.sites import GRID, MONDAY, site

PLATE = '[assets.it]\nkind = "battery"\ncapacity_kwh = 10\nmax_kw = 4\nefficiency = 1\n'
PV = '[assets.pv]\nkind = "pv"\n'
DAYS = 7


def hours(first, last):
    return slice(4 * first, 4 * last)


def lived(
    folder, plate=PLATE, peak_kw=6.0, timer=(), floor=0.05, ceiling=1.0, inverter_kw=99, off_from=99
):
    """Return the pipeline at a midnight of UTC, and its offer. Hours are those of UTC too."""
    pipeline, random = Pipeline(site(folder, plate, GRID, PV), MONDAY), np.random.default_rng(0)
    soc = 0.6
    for step in range(96 * DAYS + 1):
        hour = step % 96 / 4
        sun_kw = peak_kw * max(1 - (hour - 12) ** 2 / 30, 0) * random.uniform(0.9, 1)
        load_kw = random.uniform(0.5, 0.7) + 6 * (step % 96 == 44 + step // 96 % 4)
        wanted_kw = (4 if int(hour) in timer else sun_kw - load_kw) * (step < 96 * off_from)
        out_kw = min(4, 40 * (soc - floor), max(inverter_kw - sun_kw, 0))
        power_kw = min(max(wanted_kw, -out_kw), 4, 40 * (ceiling - soc))
        pv_kw = min(sun_kw, inverter_kw + power_kw)
        row = {"it.power_kw": power_kw, "it.soc_pct": round(100 * soc), "pv.power_kw": pv_kw}
        row["grid.power_kw"] = load_kw + power_kw - pv_kw
        pipeline.observe(MONDAY + 900 * step, row, 900)
        pipeline.advance(MONDAY + 900 * step)
        soc += power_kw / 40
    return pipeline, offer_of(pipeline)


def offer_of(pipeline):
    messages = pipeline.outlook(pipeline.open_s)
    return next(each.payload for each in messages if each.topic.endswith("flexibility/it"))


def test_a_night_timer_is_in_the_baseline_and_leaves_no_increase(tmp_path):
    _, offer = lived(tmp_path, peak_kw=1, timer=range(1, 5))
    assert offer.controller == "self_consumption+timer"
    assert offer.baseline_kw[hours(1, 2)] == pytest.approx([4] * 4, abs=0.1)
    assert max(offer.increase.power_kw[hours(1, 5)]) < 0.1
    assert min(offer.reduce.hold_s[hours(5, 6)]) >= 6600


def test_an_increase_ends_at_the_charge_ceiling(tmp_path):
    pipeline, offer = lived(tmp_path, ceiling=0.8)
    assert pipeline.learnt()["it"]["ceiling_pct"] == 80
    room_s = (8 - offer.storage.content_kwh) / 4 * 3600
    assert room_s - 600 <= offer.increase.hold_s[0] <= room_s
    assert max(offer.increase.hold_s[hours(13, 16)]) == 0


def test_in_sunshine_a_reduce_adds_only_what_the_pv_leaves_of_a_shared_inverter(tmp_path):
    pipeline, offer = lived(tmp_path, peak_kw=5, inverter_kw=5)
    assert pipeline.learnt()["it"]["inverter_kw"] == 5
    assert max(offer.reduce.power_kw[hours(12, 13)]) < 1.3
    assert min(offer.reduce.power_kw[hours(19, 20)]) > 2.7


@pytest.mark.parametrize(
    ("configured", "timer", "reserve_pct"),
    [("", [17], 60), ("reserve_pct = 20\n", [], 60), ("reserve_pct = 20\n", [17, 18, 19], 20)],
)
def test_a_timers_lowest_level_is_no_limit_where_the_owner_has_named_a_reserve(
    tmp_path, configured, timer, reserve_pct
):
    pipeline, offer = lived(tmp_path, PLATE + configured, timer=timer, floor=0.6)
    assert pipeline.learnt()["it"]["reserve_pct"] == reserve_pct
    assert offer.baseline_kw[4 * 6] == pytest.approx(0, abs=0.1)  # It rests there either way.


def test_a_battery_that_is_switched_off_offers_nothing(tmp_path):
    _, offer = lived(tmp_path, off_from=DAYS - 2)
    assert offer.controller == "off"
    assert {*offer.baseline_kw, *offer.reduce.hold_s, *offer.increase.hold_s} == {0}


@pytest.mark.parametrize("power_kw", [-2.0, 0.0, 3.0])
def test_a_new_sites_baseline_starts_from_the_power_just_read(tmp_path, power_kw):
    pipeline = Pipeline(site(tmp_path, PLATE, GRID, PV), MONDAY)
    row = {"it.power_kw": power_kw, "it.soc_pct": 50, "grid.power_kw": 0.0, "pv.power_kw": 3.5}
    pipeline.observe(MONDAY, row, 900)
    assert offer_of(pipeline).baseline_kw[0] == pytest.approx(power_kw, abs=0.01)


UNRATED = '[assets.it]\nkind = "battery"\nefficiency = 1\n'
TOLD = {"capacity_kwh": 8, "max_charge_kw": 2, "max_discharge_kw": 3}
TOLD |= {"reserve_pct": 25, "ceiling_pct": 90}


def told(pipeline, soc_pct=50, **values):
    row = {"power_kw": 0.0, "soc_pct": soc_pct} | values
    pipeline.observe(pipeline.open_s, {f"it.{name}": each for name, each in row.items()}, 900)
    return offer_of(pipeline)


def test_nothing_is_offered_until_the_device_has_told_its_ratings(tmp_path):
    pipeline = Pipeline(site(tmp_path, UNRATED), MONDAY)
    offer = told(pipeline, capacity_kwh=8, max_charge_kw=0, max_discharge_kw=0)
    assert (offer.storage, {*offer.reduce.hold_s, *offer.increase.hold_s}) == (None, {0})
    assert [each.remedy for each in pipeline.problems(MONDAY + 900)] == [
        "set max_kw for this asset"
    ]
    offer = told(pipeline, **TOLD)
    assert (offer.storage.capacity_kwh, offer.storage.min_kwh) == (7.2, 2)
    assert offer.increase.power_kw[0] == pytest.approx(2, abs=0.3)
    assert pipeline.problems(MONDAY + 900) == []


def test_told_ratings_outlast_a_restart_and_a_full_batterys_limit_of_0(tmp_path):
    before, after = (Pipeline(site(tmp_path, UNRATED), MONDAY) for _ in range(2))
    offer = told(before, 88, **TOLD)
    restore_all(after.parts(), states_of(before.parts()))
    assert told(after, 88, max_charge_kw=0) == offer


def test_a_battery_that_is_held_offers_only_the_other_way(tmp_path):
    pipeline = Pipeline(site(tmp_path, UNRATED), MONDAY)
    assert told(pipeline, **TOLD).reduce.hold_s[0] > 0
    offer = told(pipeline, max_discharge_kw=0)
    assert max(offer.reduce.hold_s) == 0 < offer.increase.hold_s[0]


def test_configured_ratings_win_over_told_ones(tmp_path):
    pipeline = Pipeline(site(tmp_path, PLATE + "reserve_pct = 10\n"), MONDAY)
    storage = told(pipeline, **TOLD | {"ceiling_pct": 100}).storage
    assert (storage.capacity_kwh, storage.max_power_kw, storage.min_kwh) == (10, 4, 1)
