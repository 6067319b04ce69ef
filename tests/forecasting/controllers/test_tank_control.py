"""How the demo's tank is found to be run, from its true layers, so that no estimator is needed."""

import numpy as np
import pytest

from agent.demo import controllers
from agent.demo.devices import Conditions
from agent.demo.devices import Tank as SimulatedTank
from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.controllers.log import Entry
from forecasting.controllers.tank_control import TankControl
from forecasting.controllers.thermostat import steady_kw
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_H, TICK_S
from tests.support.sites import MONDAY

UTC, TANK = Calendar(), Tank(200, 3.0, 60, 75)


def hour(time_s):
    return time_s % DAY_S / HOUR_S


def sun_kw(time_s):
    brightness = 0.4 + 0.6 * (time_s // DAY_S * 0.618 % 1)
    return 3.5 * brightness * np.cos((hour(time_s) - 12) * np.pi / 12) - 0.9


def run(days, setpoint=lambda _: 60, fed=lambda _: 1.0, surplus=lambda _: np.nan):
    """Return the control of a tank with three showers a day. Times count from a Monday."""
    thermostat, control = controllers.thermostat(setpoint, 5), TankControl(TANK)
    tank = SimulatedTank(lambda it, now: thermostat(it, now) * fed(now.local_s), 3.0, layers=LAYERS)
    for start_s in range(0, round(days * DAY_S), STEP_S):
        control.begin_step(UTC, MONDAY + start_s)
        powers_kw = []
        for time_s in range(start_s, start_s + STEP_S, TICK_S):
            late_h = time_s // DAY_S % 3 / 2
            litres = 60 * (hour(time_s) - late_h in (4.5, 9, 18))
            before = tank.water_c.copy()
            powers_kw.append(float(tank.step(Conditions(time_s, TICK_H, draw_l=litres))))
            control.thermostat.learn(powers_kw[-1], before, tank.water_c.copy())
        signals = np.nan, surplus(start_s + TICK_S)
        control.end_step(UTC, MONDAY + start_s, np.array(powers_kw), powers_kw[-1], *signals)
    return control


def programmes(control):
    unknown, start_s = np.full((4, 192), np.nan), control.finder.log.end_s
    return control.programmes(UTC, start_s, unknown[0], unknown, 0.0)


def test_a_time_switch_is_not_taken_for_a_high_thermostat():
    control = run(7, fed=lambda time_s: (hour(time_s) - 22) % 24 < 8)
    assert control.describe(UTC) == ("timer", "heats from 22:00 to 06:00")
    assert control.thermostat.setting[0] < LAYERS // 2


def test_hindsight_puts_a_timers_end_between_its_last_run_and_its_first_wait():
    control, hours = TankControl(TANK), np.arange(7 * 96) / 4 % 24
    for step, at in enumerate(hours):
        power_kw, is_cold = 3.0 * (1 <= at < 3), at >= 7 or at < 1
        entry = Entry(power_kw, 0.0, max(power_kw, 3.0 * is_cold))
        control.finder.log.add(MONDAY + step * STEP_S, entry)
    assert control.describe(UTC)[1] == "heats from 01:00 to 03:00"
    supply, _ = control.past_supplies(UTC, MONDAY + 4 * DAY_S, 96)
    assert hours[:96][supply > 0].tolist() == np.arange(1, 5, 0.25).tolist()


def test_the_steady_power_leaves_out_the_ends_of_runs_and_a_backup_element():
    power_kw = np.array([0, 1, 2.9, 2.9, 0.5, 0, 2, 0, 9, 9, 9, 9, 9, np.nan])
    assert steady_kw(power_kw, 3.0) == 2.9
    assert steady_kw(power_kw[4:], 3.0) == 0


@pytest.mark.parametrize("turned_c", [50, 68])
def test_a_turned_setpoint_is_followed_within_two_days(turned_c):
    control = run(7, setpoint=lambda time_s: 60 if time_s < 5 * DAY_S else turned_c)
    assert control.thermostat.setpoint_c == pytest.approx(turned_c, abs=1.5)
    assert control.describe(UTC)[0] == "thermostat"


def test_a_configured_setpoint_that_is_far_too_high_is_corrected():
    control = run(4, setpoint=lambda _: 46)
    assert control.thermostat.setpoint_c == pytest.approx(46, abs=1.5)
    assert control.describe(UTC)[0] == "thermostat"


def test_a_weekly_legionella_run_is_foreseen():
    def setpoint(time_s):
        return 70 if time_s // DAY_S % 7 == 6 and 2 <= hour(time_s) < 4 else 60

    control = run(20, setpoint)
    usual, hotter, _ = programmes(control)
    assert control.describe(UTC)[0] == "thermostat+weekly"
    assert control.describe(UTC)[1].endswith("on Sundays from 02:00")
    assert (usual.setpoint_c, hotter.setpoint_c) == pytest.approx((60, 70), abs=1.5)
    assert hotter.supply[:, 8:11].all()
    assert not hotter.supply[:, 20:].any()


def test_a_diverter_heats_beyond_the_setpoint_of_its_top_up():
    def tops_up(time_s):
        return 17 <= hour(time_s) < 21

    control = run(
        10,
        setpoint=lambda time_s: 50 if tops_up(time_s) else 72,
        fed=lambda time_s: 1 if tops_up(time_s) else np.clip(sun_kw(time_s) / 3, 0, 1),
        surplus=sun_kw,
    )
    usual, hotter, _ = programmes(control)
    assert control.describe(UTC)[0] == "surplus+timer"
    assert usual.setpoint_c == pytest.approx(50, abs=2)
    assert hotter.setpoint_c > 64


def test_a_setback_is_told_from_a_cut_in_the_supply():
    def is_day(time_s):
        return 11 <= hour(time_s) < 15

    set_back = run(7, setpoint=lambda time_s: 60 if is_day(time_s) else 30)
    assert set_back.extras(UTC).minimum_c == pytest.approx(30, abs=6)
    assert run(7, fed=is_day).extras(UTC).minimum_c is None


def test_a_heater_that_is_switched_off_is_fed_again_once_it_has_heated():
    def fed(time_s):
        return not 4 * DAY_S <= time_s < 7 * DAY_S

    off = run(5, fed=fed)
    assert off.describe(UTC) == ("off", "is switched off")
    assert not programmes(off)[0].supply.any()
    assert run(8.2, fed=fed).describe(UTC) == ("thermostat", "heats whenever it needs to")


def test_the_barred_hours_of_the_first_release_become_a_timer():
    control, is_day = TankControl(TANK), np.arange(24) >= 6
    hours = np.concatenate([np.ones(24), 0.3 * ~is_day, 0.5 * is_day]).tolist()
    first = control.thermostat.state() | {"hours": hours}
    control.thermostat.restore(control.thermostat.upgrade_state(1, first))
    control.begin_step(UTC, MONDAY)
    assert control.describe(UTC) == ("timer", "heats from 00:00 to 06:00")
