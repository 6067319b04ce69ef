"""The simulated devices conserve energy, obey commands, and take any controller."""

from copy import copy
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from agent.common.contract.site import Signal, moment
from agent.demo import habits, weather
from agent.demo.controllers import follow_surplus
from agent.demo.devices import INCREASE, NORMAL, REDUCE, WATER_KWH_PER_LITRE_K, Conditions, Tank
from agent.demo.home import Home
from agent.demo.relays import Relays
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, TICK_H, TICK_S
from tests.support.sites import MONDAY


def new_home():
    return Home(Calendar(), habits.load_kw, habits.draw_kw)


def run(home, start_h, end_h):
    times = range(MONDAY + start_h * HOUR_S, MONDAY + end_h * HOUR_S, TICK_S)
    return [home.step(time_s, TICK_S) for time_s in times]


@pytest.mark.parametrize(("layers", "mixing_layers"), [(16, 0), (200, 0), (200, 2)])
def test_a_tank_holds_what_was_heated_less_what_was_drawn(layers, mixing_layers):
    tank = Tank(follow_surplus, 3, loss_w_per_k=0, layers=layers, mixing_layers=mixing_layers)
    random, balance_kwh = np.random.default_rng(0), 0.0
    for _ in range(200):
        draw_kw, surplus_kw = random.choice([0, 0, 0, 5]), random.uniform(-1, 4)
        power_kw = tank.step(Conditions(0, TICK_H, draw_kw=draw_kw, surplus_kw=surplus_kw))
        assert tank.drawn_kwh == pytest.approx(draw_kw * TICK_H, rel=0.05)
        balance_kwh += power_kw * TICK_H - tank.drawn_kwh
    gained_kwh = (tank.water_c.mean() - 60) * tank.volume_l * WATER_KWH_PER_LITRE_K
    assert gained_kwh == pytest.approx(balance_kwh)


def test_a_tank_cuts_out_at_its_limit_whatever_it_is_told():
    home = new_home()
    home.commands["boiler"] = INCREASE
    assert 75 <= max(shown["heater"]["heater_c"] for shown in run(home, 0, 6)) < 77


@pytest.mark.parametrize("asset", ["boiler", "heat_pump", "battery", "car"])
def test_a_command_moves_its_device_and_the_meter(asset):
    found = []
    for command in (REDUCE, INCREASE):
        home = new_home()
        home.battery.controller = lambda *_: 0.0  # Otherwise it would hide the others' changes.
        run(home, 0, 19)
        home.commands[asset] = command
        shown = home.step(MONDAY + 19 * HOUR_S, TICK_S)
        found.append((getattr(home, asset).power_kw, shown["meter"]["power_kw"]))
    full_kw = getattr(home, asset).max_kw
    (low_kw, low_grid_kw), (high_kw, high_grid_kw) = found
    assert (low_kw, high_kw) == (-full_kw if asset == "battery" else 0, full_kw)
    assert high_grid_kw - low_grid_kw == pytest.approx(high_kw - low_kw)


def test_a_tank_on_a_pv_diverter_heats_only_from_surplus():
    home = new_home()
    home.boiler.controller = follow_surplus
    heating = [shown for shown in run(home, 0, 24) if shown["heater"]["power_kw"]]
    assert len(heating) > 12
    assert max(shown["meter"]["power_kw"] for shown in heating) < 0.002


def test_alternatives_that_run_at_once_equal_those_that_run_alone():
    commands, tank = np.array([REDUCE, NORMAL, INCREASE]), new_home().boiler
    alone, together = [copy(tank) for _ in commands], copy(tank)
    together.water_c = np.tile(tank.water_c[:, None], 3)
    for local_s in range(MONDAY, MONDAY + DAY_S, TICK_S):
        now = Conditions(local_s, TICK_H, draw_kw=habits.draw_kw(local_s))
        for each, command in zip([together, *alone], [commands, *commands], strict=True):
            each.step(now, command)
    assert pytest.approx(np.array([each.water_c for each in alone])) == together.water_c.T


@pytest.mark.parametrize(
    ("month", "pv_kwh", "light_hours", "heating_kwh"),
    [
        (12, (6, 14), (7, 16), (14, 30)),
        (4, (30, 48), (5, 20), (2, 12)),
        (7, (36, 52), (5, 21), (0, 1)),
    ],
)
def test_a_day_of_sun_and_heating_fits_its_month_in_vienna(month, pv_kwh, light_hours, heating_kwh):
    zone = ZoneInfo("Europe/Vienna")
    home = Home(Calendar(zone), lambda _: 0.3, lambda _: 0.0)
    start_s, days = int(datetime(2027, month, 8, tzinfo=zone).timestamp()), 14
    shown = [home.step(start_s + 900 * step, 900) for step in range(96 * days)]
    pv_kw = np.reshape([each["inverter"]["pv_power_kw"] for each in shown], (days, 24, 4))
    lit = np.flatnonzero(pv_kw.any(axis=(0, 2)))
    assert light_hours[0] <= lit[0] <= light_hours[0] + 1
    assert light_hours[1] - 1 <= lit[-1] <= light_hours[1]
    assert pv_kwh[0] < pv_kw.sum() / 4 / days < pv_kwh[1]
    pump_kwh = sum(each["pump"]["power_kw"] for each in shown) / 4 / days
    assert heating_kwh[0] < pump_kwh < heating_kwh[1]
    assert all(18 < each["room"]["indoor_c"] < 28 for each in shown)


def test_the_weather_has_no_leap_at_midnight_or_new_year():
    hours = [weather.outdoor_c(MONDAY + HOUR_S * hour) for hour in range(-240, 240)]
    assert np.abs(np.diff(hours)).max() < 1.5


@pytest.mark.parametrize(
    ("state", "target_kw", "power_kw"), [("increase", None, 3), ("reduce", -1.2, -1.2)]
)
def test_a_relay_holds_its_device_until_the_lease_runs_out(state, target_kw, power_kw):
    home = new_home()
    home.battery.controller, relays, found = lambda *_: 0.0, Relays(home), []
    until = moment(MONDAY + 180)
    relays.receive("battery", Signal(moment(MONDAY), state, until, 180, "a", None, target_kw))
    for time_s in range(MONDAY, MONDAY + 300, 60):
        relays.switch(time_s)
        found.append(home.step(time_s, 60)["inverter"]["battery_power_kw"])
    assert found == pytest.approx([power_kw] * 3 + [0, 0])
