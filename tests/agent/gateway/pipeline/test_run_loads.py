"""Heat pumps and cars as they are really run, from logs through the pipeline."""

from copy import copy
from datetime import UTC, datetime

import msgspec
import numpy as np
import pytest

from agent.demo.controllers import setpoint, thermostat
from agent.demo.devices import Conditions, House
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.assets.building import Building
from forecasting.core.calendar import Calendar
from forecasting.flexibility import car, room_holds
from tests.support.sites import MONDAY


def hours(days):
    """Return the hour of the day of each step, up to the first one after so many days."""
    return np.arange(round(96 * days) + 1) / 4 % 24


def offer(kind, log, prices=None, **settings):
    """Return the offer at a log's last row. `prices` are hourly, and may go on beyond it."""
    tables = {"it": {"kind": kind, **settings}}
    if "pv.power_kw" in log:
        tables["pv"] = {"kind": "pv"}
    assets = {n: msgspec.convert(t, KINDS[t["kind"]].Settings) for n, t in tables.items()}
    pipeline = Pipeline(Site("site", Calendar(), assets), MONDAY)
    for step, row in enumerate(np.array(list(log.values()), dtype=float).T.tolist()):
        now_s = MONDAY + 900 * step
        if prices is not None and step % 96 == 0:
            start = datetime.fromtimestamp(now_s, UTC)
            segment = {
                "start": start,
                "step_s": 3600,
                "day_ahead": prices[step // 4 :][:48].tolist(),
            }
            payload = msgspec.json.encode({"issued": start, "segments": [segment]})
            pipeline.inputs.receive(now_s, "prices", payload)
        pipeline.observe(now_s, dict(zip(log, row, strict=True)), 900)
        pipeline.advance(now_s)
    return next(m.payload for m in pipeline.outlook(now_s) if m.topic.endswith("flexibility/it"))


def cheapest(days, count):
    """Return random hourly prices, and whether each step is among its day's cheapest hours."""
    prices = np.random.default_rng(0).uniform(0.1, 0.4, (days, 24)).round(4)
    return prices.ravel(), np.repeat(prices.argsort().argsort() < count, 4)


@pytest.mark.parametrize("overrides", [False, True])
def test_a_blocked_heat_pump_increases_in_its_block_only_if_that_overrides_it(overrides):
    log = {"it.power_kw": 1.0 * (abs(hours(6) - 11.9) > 1)}
    made = offer("heat_pump", log, max_kw=3, boost_overrides=overrides)
    assert made.controller == "timer"
    assert (max(made.baseline_kw[44:52]), max(made.reduce.hold_s[44:51])) == (0, 0)
    assert set(made.increase.hold_s[43:52]) == {1800 * overrides}
    assert made.increase.hold_s[42] == made.increase.hold_s[52] == 1800


def test_a_heat_pump_on_a_tariff_runs_in_tomorrows_cheapest_hours():
    prices, is_cheap = cheapest(10, 14)
    made = offer("heat_pump", {"it.power_kw": 1.5 * is_cheap[: 8 * 96 + 1]}, prices, max_kw=3)
    coming = is_cheap[8 * 96 :]
    assert made.controller == "price"
    assert np.array_equal(np.array(made.baseline_kw) > 0.7, coming)
    assert not np.array(made.increase.hold_s)[~coming].any()


def sunshine(hour):
    clear = np.repeat(np.random.default_rng(1).uniform(0, 8, len(hour) // 8 + 1), 8)
    return clear[: len(hour)] * (abs(hour - 12) < 5)


def test_a_heat_pump_that_stores_spare_solar_power_is_recognised():
    pv_kw = sunshine(hours(8))
    made = offer("heat_pump", {"it.power_kw": np.where(pv_kw > 3, 2.5, 1), "pv.power_kw": pv_kw})
    assert made.controller == "thermostat+surplus"
    assert made.baseline_kw[48] > 1.4 * made.baseline_kw[12]


def test_a_heat_pump_that_is_switched_off_offers_nothing_until_it_runs_again():
    day = np.arange(96 * 10 + 1) / 96
    power_kw = 1.0 * ((day < 5) | (day >= 8))
    off, again = (
        offer("heat_pump", {"it.power_kw": each}, max_kw=3, boost_overrides=True)
        for each in (power_kw[: 96 * 7], power_kw)
    )
    assert (off.controller, max(off.baseline_kw), max(off.increase.hold_s)) == ("off", 0, 0)
    assert np.mean(again.baseline_kw) == pytest.approx(1, abs=0.15)
    assert min(again.increase.hold_s) == 1800


@pytest.mark.parametrize(("kind", "now_kw"), [("heat_pump", 0), ("heat_pump", 2.2), ("ev", 7)])
def test_a_new_baseline_starts_from_the_power_just_read(kind, now_kw):
    log = {"it.power_kw": [now_kw]} | ({"it.plugged": [1]} if kind == "ev" else {})
    assert offer(kind, log).baseline_kw[0] == now_kw


def nights(days, rate_kw=7.0, full=range(0)):
    """Return the log of a car that is at home from 18:00 to 07:00, and charges from 22:00."""
    hour = hours(days)
    night = np.arange(len(hour)) // 96
    wanted_steps = 4 * (12 + night % 5) / np.resize(rate_kw, len(hour))[night]
    share = np.clip(wanted_steps - 4 * (hour - 22), 0, 1) * (hour >= 22) * ~np.isin(night, full)
    power_kw = share * np.resize(rate_kw, len(hour))[night]
    return {"it.power_kw": power_kw, "it.plugged": (hour >= 18) | (hour < 7)}


def test_a_car_that_comes_home_full_offers_nothing_until_it_has_charged_again():
    full = offer("ev", nights(16.8, full=range(14, 17)))
    assert (full.controller, {*full.increase.hold_s, *full.reduce.hold_s}) == ("off", {0})
    again = offer("ev", nights(19.8, full=range(14, 17)))
    assert again.controller == "timer"
    assert again.increase.firm_kw[1] == pytest.approx(7)


def test_only_the_slower_of_two_cars_is_firm():
    made = offer("ev", nights(16.8, rate_kw=[11.0, 11.0, 7.4]))
    assert made.increase.firm_kw[1] == pytest.approx(7.4)
    assert 0 < made.increase.hold_s[1] <= 3600 * 12 / 11


def test_a_car_on_a_tariff_charges_in_tonights_cheapest_hours():
    prices, is_cheap = cheapest(18, 6)
    hour = hours(15.02)
    is_home = hour < 20
    allowed = (is_cheap[: len(hour)] & is_home).cumsum()
    charges = is_cheap[: len(hour)] & is_home
    charges &= allowed - np.maximum.accumulate(allowed * ~is_home) <= 12
    made = offer("ev", {"it.power_kw": 7.0 * charges, "it.plugged": is_home}, prices)
    coming = np.flatnonzero(is_cheap[len(hour) - 1 :][:70])
    assert made.controller == "price"
    assert np.flatnonzero(np.array(made.baseline_kw[:70]) > 3.5).tolist()[:8] == coming[:8].tolist()


def test_a_car_that_follows_the_sun_is_recognised():
    hour = hours(6)
    pv_kw, is_home = sunshine(hour), abs(hour - 12) < 8
    log = {"it.power_kw": pv_kw * (pv_kw > 1.4), "it.plugged": is_home, "pv.power_kw": pv_kw}
    assert offer("ev", log).controller == "surplus"


def test_in_hindsight_a_pause_leaves_a_car_time_to_charge_in_its_allowed_hours():
    plugged = np.r_[0, np.ones(20), 0, 1, 1]
    power_kw = np.r_[0, np.full(4, 8.0), np.zeros(19)]
    for allowed_steps, longest in ((24, 15), (11, 5)):
        allowed_kw = np.where(np.arange(24) < allowed_steps, np.inf, 0)
        pauses, boosts, _ = car.longest_in_hindsight(plugged, power_kw, 8.0, allowed_kw)
        assert (pauses[1], boosts[1], boosts[10]) == pytest.approx((longest, 3.4, 0))
        assert np.isnan(pauses[22:]).all()  # That stay has not ended.


def test_in_hindsight_the_rooms_margin_sets_the_longest_pause():
    building = Building()
    for step in range(96 * 4):  # Steady heat shows nothing, so a time constant of 15 h is assumed.
        building.learn(900 * step, 20.0, 5.0, 1.0)
    ones = np.ones(96)
    pauses = [
        room_holds.longest_in_hindsight(building, margin_k * ones, ones, 0 * ones, 5 * ones)[0]
        for margin_k in (0, 1, 2, 20)
    ]
    # The rooms lose 15 K x (1 - exp(-t / 15 h)), so they reach 1 K and 2 K after 4.1 and 8.6 steps.
    assert pauses[:3] == pytest.approx([0, 4.1, 8.6], abs=0.4)
    assert pauses[3] == np.inf


@pytest.mark.parametrize("has_floor", [False, True], ids=["radiators", "floor"])
def test_in_hindsight_a_pause_is_nearly_as_long_as_the_house_would_have_borne(has_floor):
    house = House(thermostat(setpoint(21), 0.25, 0.25), 2.5, has_floor_heating=has_floor)
    building, weather, states, rows = Building(), Conditions(0, 1 / 12, outdoor_c=5.0), [], []
    for step in range(96 * 10):
        states.append(copy(house))
        rows.append((np.mean([house.step(weather) for _ in range(3)]), house.sensed_c))
        building.learn(900 * step, house.sensed_c, 5.0, rows[-1][0])

    def borne_steps(house):
        """Return after how many steps of a pause the rooms have been 0.1 K h below 20 degrees."""
        rooms_c = [house.step(weather, -1) + house.sensed_c for _ in range(288)]
        return np.searchsorted(np.maximum(20 - np.array(rooms_c), 0).cumsum() / 12, 0.1) / 3

    power_kw, indoor_c = np.array(rows[-192:]).T
    terms = indoor_c - 20, power_kw, 2.5 - power_kw, np.full(192, 5)
    found = room_holds.longest_in_hindsight(building, *terms)[:96]
    shares = found / [borne_steps(each) for each in states[-192:-96]]
    assert 0.65 < shares.min() <= shares.max() < 1.1


def rooms(days, power_kw):
    """Return the log of a heat pump that holds the rooms 16 K above outdoors."""
    ones = np.ones(len(hours(days)))
    indoor_c = 21 + 0.1 * np.sin(hours(days))
    return {"it.power_kw": power_kw * ones, "it.indoor_c": indoor_c, "it.outdoor_c": 5 * ones}


def test_a_pump_that_cycles_at_too_little_power_for_a_frost_is_taken_to_have_more():
    house, weather = House(thermostat(setpoint(21), 0.25, 0.25), 1.0), Conditions(0, 0.25, 8.0)
    indoor_c, power_kw = np.array([(house.sensed_c, house.step(weather)) for _ in hours(6)]).T
    log = {"it.power_kw": power_kw, "it.indoor_c": indoor_c, "it.outdoor_c": 8 + 0 * power_kw}
    unknown, known = (
        np.median(offer("heat_pump", log, **each).increase.hold_s) for each in ({}, {"max_kw": 1})
    )
    assert 0 <= unknown < known / 2


def test_a_pump_that_rests_in_cold_rooms_is_not_sold_as_able_to_run():
    log = rooms(8, 1.0)
    assert max(offer("heat_pump", log, max_kw=1.5).increase.hold_s) > 0
    log["it.power_kw"][-12:], log["it.indoor_c"][-12:] = 0, np.linspace(21, 19.5, 12)
    assert max(offer("heat_pump", log, max_kw=1.5).increase.hold_s) == 0


def test_no_boost_is_sold_for_a_time_of_day_at_which_it_has_never_run():
    # It is mild at noon, so those rests are no sign of a bar.
    is_noon = abs(hours(8) - 12.4) < 0.5
    log = {"it.power_kw": 1.0 * ~is_noon, "it.outdoor_c": np.where(is_noon, 12, 8)}
    made = offer("heat_pump", log, max_kw=3)
    assert made.controller == "thermostat"
    assert made.increase.hold_s[46:53] == [1800, 0, 0, 0, 0, 0, 1800]


def test_without_a_weather_forecast_later_savings_are_less_firm():
    made = offer(
        "heat_pump", {"it.power_kw": np.ones(96 * 22 + 1), "it.outdoor_c": np.full(96 * 22 + 1, 5)}
    )
    firm_kw = made.reduce.firm_kw
    assert firm_kw[0] > firm_kw[24] > firm_kw[190] > 0.3
    assert firm_kw[190] < 0.7 * made.reduce.power_kw[190]


def test_a_car_that_often_stays_away_is_sold_only_once_it_is_there():
    log = nights(23.8)
    for night in (4, 11, 17):
        for values in log.values():
            values[96 * night + 60 : 96 * night + 140] = 0
    made = offer("ev", log)
    assert made.increase.firm_kw[1] == pytest.approx(7)
    assert {*made.increase.hold_s[60:], *made.reduce.hold_s[60:]} == {0}
