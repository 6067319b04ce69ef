"""The judges behind the manual's figures on offers and draw."""

import numpy as np
import pytest

from agent.demo.devices import WATER_KWH_PER_LITRE_K
from benchmarks.draw import balance_kwh, draw_errors
from benchmarks.habits import PER_DAY
from benchmarks.hindsight import TankTrial
from benchmarks.logs import LoggedAsset
from forecasting.core.time import TICK_H


@pytest.mark.parametrize("run", ["thermostat", "timer", "surplus", "price"])
def test_a_simulated_tank_conserves_energy(run, monkeypatch):
    monkeypatch.setattr(TankTrial, "COOLING_H", np.inf)
    home = TankTrial(1, 4, run=run)
    tank = home.device
    rise_kwh = (tank.water_c.mean() - tank.SETPOINT_C) * tank.volume_l * WATER_KWH_PER_LITRE_K
    heated_kwh, drawn_kwh = home.log["it.power_kw"].sum() * TICK_H, home.true_draw_kw.sum() * TICK_H
    assert drawn_kwh > 10
    assert heated_kwh == pytest.approx(drawn_kwh + rise_kwh)


def test_a_pause_is_judged_by_the_taps_that_run_cold_after_it():
    draw_kwh = np.zeros((5, PER_DAY))
    draw_kwh[:, 228:234] = 1.2  # Baths at 19:00 take most of the tank, which heats at night.
    home = TankTrial(1, 5, run="timer", draw_kwh=draw_kwh.ravel())
    evening, noon = PER_DAY + 240, 2 * PER_DAY + 144
    (pause,) = home.longest(-1, np.array([evening]))
    assert 0 < home.may_boost[evening : evening + pause].sum() < home.may_boost[:PER_DAY].sum()
    assert home.longest(1, np.array([noon])) == [0]  # The time switch has cut its supply.


def test_the_plain_balance_books_a_fall_in_temperature_as_draw():
    log = {"it.power_kw": np.zeros(24), "it.tank_1_c": np.repeat([20.0, 10.0], 12)}
    plain_kwh = balance_kwh(log, "it", {"volume_l": 100, "sensor_heights": [0.5]})
    assert plain_kwh[0] == pytest.approx(1.163)
    hourly, _, daily, _ = draw_errors(np.array([1.0, 0.0]), np.array([0.0, 1.0]), plain_kwh)
    assert (hourly.tolist(), daily.tolist()) == ([2, 1], [0, 1])


def test_a_logged_battery_is_judged_by_its_plate_and_not_in_a_gap(tmp_path):
    plate = 'kind = "battery"\ncapacity_kwh = 10\nmax_kw = 5\nreserve_pct = 20\n'
    (tmp_path / "site.toml").write_text(f"[assets.cells]\n{plate}")
    rows = (f"2024-03-04T{time}:00Z,1.5,70\n" for time in ("00:00", "00:20", "00:40", "03:00"))
    (tmp_path / "readings.csv").write_text("time,cells.power_kw,cells.soc_pct\n" + "".join(rows))
    battery, start = LoggedAsset(tmp_path, "cells", 1), np.array([0])
    assert (battery.longest(-1, start), battery.longest(1, start)) == ([12], [8])
    assert (battery.moved_kw(-1, 0, 12), battery.moved_kw(1, 0, 12)) == (6.5, 3.5)
    assert np.isnan(battery.moved_kw(-1, 0, 24))
