"""The offers of heat pumps, batteries and cars, from logs through the pipeline."""

import json
import math

import numpy as np
import pytest

from agent.common.errors import UserError
from agent.gateway.pipeline.pipeline import Pipeline
from benchmarks.hindsight import BatteryTrial, HouseTrial
from benchmarks.offers import offers_of, published, tally
from tests.support.parts import restore_all, states_of
from tests.support.sites import BOILER, GRID, MONDAY, site

PUMP = '[assets.it]\nkind = "heat_pump"\ndevice = "idm"\n'
BATTERY = '[assets.it]\nkind = "battery"\ncapacity_kwh = 10\nmax_kw = 2\nreserve_pct = 10\n'
CAR = '[assets.it]\nkind = "ev"\n'


def lived(folder, tables, rows):
    """A pipeline that has seen one row of readings each quarter hour."""
    pipeline = Pipeline(site(folder, *tables), MONDAY)
    for step, row in enumerate(rows):
        pipeline.observe(MONDAY + 900 * step, row, 900)
        pipeline.advance(MONDAY + 900 * step)
    return pipeline


def offer(pipeline, later_s=0):
    messages = pipeline.outlook(pipeline.open_s + later_s)
    return next(each.payload for each in messages if each.topic.endswith("flexibility/it"))


def house(days=10, hours=40, *, sensor=True):
    """One mass with that time constant, under an on/off thermostat."""
    indoor_c, on = 21.0, False
    for step in range(96 * days + 1):
        outdoor_c = 5 + 3 * math.sin(step / 50)
        on = indoor_c < (21.2 if on else 20.8)
        row = {"it.power_kw": 2.0 * on, "it.outdoor_c": outdoor_c}
        yield row | ({"it.indoor_c": round(indoor_c, 2)} if sensor else {})
        indoor_c += (32 * on + outdoor_c - indoor_c) / hours / 4


def steady(days=5):
    for step in range(96 * days + 1):
        yield {"it.power_kw": 1 + 0.01 * (step % 2)}


def commute(hours, timer=18):
    """Home from 18:00 to 07:00 for 14 kWh at 7 kW. The log ends `hours` into its last day."""
    for step in range(96 * 21 + int(4 * hours) + 1):
        hour = step / 4 % 24
        yield {
            "it.plugged": float(not 7 <= hour < 18),
            "it.power_kw": 7.0 * (0 <= hour - timer < 2),
        }


def idle_battery(soc_pct):
    return [{"it.power_kw": 0.0, "it.soc_pct": soc_pct, "grid.power_kw": 0.0}]


LOGS = {
    "heat_pump": ([PUMP], lambda: house(5)),
    "battery": ([BATTERY, GRID], lambda: idle_battery(60) * 9),
    "ev": ([CAR], lambda: commute(18.5)),
}


@pytest.mark.parametrize("kind", LOGS)
def test_stale_readings_leave_an_offer_of_nothing(tmp_path, kind):
    tables, rows = LOGS[kind]
    pipeline = lived(tmp_path, tables, rows())
    assert max(offer(pipeline).reduce.hold_s) > 0
    late = offer(pipeline, later_s=2700)
    assert (late.quality, late.windows) == ("stale", [])
    assert {*late.reduce.hold_s, *late.increase.hold_s, *late.reduce.firm_kw} == {0}


@pytest.mark.parametrize("kind", LOGS)
def test_neither_an_outlook_nor_a_restart_changes_an_offer(tmp_path, kind):
    tables, rows = LOGS[kind]
    pipeline = lived(tmp_path, tables, rows())
    saved = json.dumps(states_of(pipeline.parts()), allow_nan=False)
    before = offer(pipeline)
    notes_offers = ("baseline", "promises", "audit")
    for own in (
        name
        for name in pipeline.parts()
        if name.startswith("it ") and not any(word in name for word in notes_offers)
    ):
        assert json.loads(json.dumps(pipeline.parts()[own].state())) == json.loads(saved)[own]
    reborn = Pipeline(pipeline.site, pipeline.open_s)
    restore_all(reborn.parts(), json.loads(saved))
    reborn.models.update(pipeline.models)
    assert offer(reborn) == before
    assert reborn.learnt() == pipeline.learnt() != {}


@pytest.mark.parametrize("hours", [25, 70])
def test_learns_how_fast_a_building_cools(tmp_path, hours):
    pipeline = lived(tmp_path, [PUMP + "comfort_c = 19.5\n"], house(14, hours))
    assert pipeline.learnt()["it"]["time_constant_h"] == pytest.approx(hours, rel=0.25)
    made = offer(pipeline)
    possible_s = 3600 * hours * 1.5 / 16  # 1.5 K of the 16 K above outdoors
    assert made.basis == "measured"
    assert 0.4 * possible_s < np.median(made.reduce.hold_s) < possible_s


def test_cold_rooms_offer_no_pause(tmp_path):
    made = offer(lived(tmp_path, [PUMP + "comfort_c = 22\nmax_c = 24\n"], house()))
    assert max(made.reduce.hold_s) == 0 < max(made.increase.hold_s)


def test_without_a_room_sensor_the_limits_are_configured(tmp_path):
    made = offer(lived(tmp_path, [PUMP], house(sensor=False)))
    assert (made.basis, made.storage) == ("configured", None)
    assert (max(made.reduce.hold_s), max(made.increase.hold_s)) == (1800, 1800)


def test_a_room_sensor_that_fails_ends_the_offer(tmp_path):
    rows = list(house(5))
    rows[-4:] = [row | {"it.indoor_c": None} for row in rows[-4:]]
    made = offer(lived(tmp_path, [PUMP], rows))
    assert {*made.reduce.hold_s, *made.increase.hold_s} == {0}


def test_a_compressor_that_has_just_started_runs_its_minimum_time(tmp_path):
    rows = [*steady(), {"it.power_kw": 0.0}, {"it.power_kw": 1.0}]
    made = offer(lived(tmp_path, [PUMP + "min_run_s = 2700\n"], rows))
    assert made.reduce.hold_s[:4] == [0, 0, 0, 1800]
    assert max(made.increase.hold_s) == 0  # half an hour is too short a run


def test_blocked_time_counts_against_the_daily_limit_for_a_day(tmp_path):
    rows = [*steady(), *[{"it.power_kw": 0.0}] * 6, *steady(1)][: 96 * 5 + 20]
    made = offer(lived(tmp_path, [PUMP + "daily_block_s = 7200\nmax_hold_s = 3600\n"], rows))
    assert (made.reduce.hold_s[0], made.reduce.hold_s[96]) == (1800, 3600)


def test_a_compressor_that_heats_the_tank_has_nothing_for_the_rooms(tmp_path):
    def rows():
        for step, row in enumerate(steady(25)):
            for_tank = 24 <= step % 96 < 32
            tank = {"boiler.tank_1_c": 50 + step % 7, "boiler.tank_2_c": 57 + step % 3}
            rooms_kw = row["it.power_kw"] * (not for_tank)
            yield tank | {"it.power_kw": rooms_kw, "boiler.power_kw": 2.0 * for_tank}

    tank = BOILER.replace('"heater"', '"idm"') + "cop = 3\n"
    made = offer(lived(tmp_path, [PUMP + "max_kw = 3\n", tank], rows()))
    assert made.excludes == ["boiler"]
    assert made.increase.power_kw[48] == pytest.approx(2, abs=0.1)
    assert made.increase.power_kw[26] == made.reduce.power_kw[26] == 0


def test_an_upside_down_comfort_band_is_refused(tmp_path):
    with pytest.raises(UserError, match="max_c is not above comfort_c"):
        site(tmp_path, PUMP + "comfort_c = 22\nmax_c = 20\n")


@pytest.mark.parametrize("soc_pct", [5, 10, 37, 60, 96, 100])
def test_a_battery_offers_what_lies_between_its_reserve_and_full(tmp_path, soc_pct):
    made = offer(lived(tmp_path, [BATTERY, GRID], idle_battery(soc_pct)))
    stock_s = max(soc_pct - 10, 0) / 10 * 0.9**0.5 / 2 * 3600
    room_s = (100 - soc_pct) / 10 / 0.9**0.5 / 2 * 3600
    assert stock_s - 500 <= made.reduce.hold_s[0] <= stock_s
    assert room_s - 1300 <= made.increase.hold_s[0] <= room_s
    assert made.reduce.hold_s[48] == made.increase.hold_s[48] == 0  # it knows nothing of the home


def test_a_battery_learns_its_wear_and_its_own_floor(tmp_path):
    def rows():
        soc_pct = 20.0
        for step in range(96 * 8):
            power_kw = {8: 1.4, 9: 1.4, 10: 1.4, 18: -1.4, 19: -1.4, 20: -1.4}.get(
                step // 4 % 24, 0
            )
            yield {"it.power_kw": power_kw, "it.soc_pct": round(soc_pct)}
            soc_pct += 100 * power_kw / 4 / 7

    learnt = lived(tmp_path, [BATTERY], rows()).learnt()["it"]
    assert (learnt["capacity_kwh"], learnt["reserve_pct"]) == pytest.approx((7, 20), rel=0.05)


def test_a_car_pauses_only_for_as_long_as_it_is_still_full_by_departure(tmp_path):
    made = offer(lived(tmp_path, [CAR], commute(18.5)))
    assert 9 * 3600 < made.reduce.hold_s[0] <= 11 * 3600
    assert made.reduce.power_kw[0] * made.reduce.hold_s[0] / 3600 == pytest.approx(10.5, rel=0.1)
    assert {*made.reduce.hold_s[4 * 13 : 4 * 23]} == {0}  # it is away
    assert max(made.increase.hold_s) == 0  # it charges at full power anyway


def test_a_car_that_waits_for_a_timer_can_charge_early(tmp_path):
    made = offer(lived(tmp_path, [CAR], commute(19, timer=22)))
    assert 5400 <= made.increase.hold_s[0] <= 7200
    assert made.increase.firm_kw[0] == pytest.approx(7)


@pytest.mark.parametrize("now", [{"it.plugged": 0.0}, {"it.plugged": 1.0}], ids=["gone", "full"])
def test_a_car_that_is_gone_or_full_offers_nothing_tonight(tmp_path, now):
    made = offer(lived(tmp_path, [CAR], [*commute(18.5), now | {"it.power_kw": 0.0}]))
    assert {*made.reduce.hold_s[:48], *made.increase.hold_s[:48]} == {0}


@pytest.mark.parametrize("build", [lambda: HouseTrial(14, 34), lambda: BatteryTrial(20, 34)])
def test_offers_are_kept_in_homes_with_other_physics(build):
    home = build()
    offers = offers_of(published(home, 0.95), "it")
    for sign in (-1, 1):
        _, kept, size, *_ = (top / bottom for top, bottom in tally(home, offers, sign, 22))
        assert kept > 0.88
        assert size > 0.08
