"""A backup heater, a defrost, a legionella run or a block that the device reports."""

import numpy as np
import pytest

from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.assets.tank.calibration import Efficiency
from forecasting.assets.tank.physics import Tank
from tests.support.controlled import showers, tank_rows
from tests.support.sites import BOILER, MONDAY, PUMP, site


def lived(folder, table, rows, spacing_s=900):
    """Return the pipeline after the rows, and its offer."""
    pipeline = Pipeline(site(folder, table), MONDAY)
    for number, row in enumerate(rows):
        now_s = MONDAY + spacing_s * number
        pipeline.observe(now_s, row, 900)
        pipeline.advance(now_s)
    return pipeline, next(m.payload for m in pipeline.outlook(now_s) if "flexibility" in m.topic)


def pump(**values):
    return {f"pump.{name}": float(value) for name, value in values.items()}


@pytest.mark.parametrize(("point", "on"), [("backup_heater", 1), ("backup_kw", 3), ("defrost", 1)])
def test_power_that_is_reported_as_anothers_is_not_the_compressors_full_power(tmp_path, point, on):
    runs = [step % 96 < 16 for step in range(193)]
    rows = [pump(power_kw=2 + 3 * each, **{point: on * each}) for each in runs]
    assert lived(tmp_path, PUMP, rows)[0].learnt()["pump"]["full_power_kw"] == 2


@pytest.mark.parametrize("blocked", [0, 1])
def test_a_rest_counts_against_the_daily_limit_only_if_it_is_reported_as_a_block(tmp_path, blocked):
    rests = [200 <= step < 208 for step in range(230)]
    rows = [pump(power_kw=2 * (not each), blocked=blocked * each) for each in rests]
    _, offer = lived(tmp_path, PUMP + "daily_block_s = 7200\n", rows)
    assert (max(offer.reduce.hold_s[:48]) == 0) == blocked


@pytest.mark.parametrize("overrides", [False, True])
def test_no_increase_is_offered_into_a_reported_block(tmp_path, overrides):
    rows = [pump(power_kw=step < 100, blocked=step >= 100) for step in range(103)]
    table = PUMP + f"max_kw = 3\nboost_overrides = {str(overrides).lower()}\n"
    holds_s = lived(tmp_path, table, rows)[1].increase.hold_s
    assert (max(holds_s[:8]) > 0, holds_s[12] > 0) == (overrides, True)


def test_a_blocked_tank_offers_no_increase(tmp_path):
    row = {"boiler.power_kw": 0.0, "boiler.tank_1_c": 57.0, "boiler.tank_2_c": 59.0}
    free, blocked = (
        lived(tmp_path, BOILER, [row | {"boiler.blocked": each}] * 3)[1] for each in (0.0, 1.0)
    )
    assert max(blocked.increase.hold_s[:8]) == 0 < free.increase.hold_s[0]


def test_one_reported_legionella_run_is_foreseen_and_leaves_the_setpoint(tmp_path):
    def is_run(minute):
        return 1440 + 120 <= minute < 1440 + 210

    minutes = tank_rows(1440 * 3, showers, setpoint=lambda n: 70 if is_run(n) else 60, layers=20)
    rows = [row | {"boiler.legionella": float(is_run(n))} for n, (row, _) in enumerate(minutes)]
    pipeline, offer = lived(tmp_path, BOILER, rows[::5], 300)
    assert offer.controller == "thermostat+weekly"
    assert "to 70 °C on Tuesdays from 03:00" in pipeline.control_modes()["boiler"].description
    assert pipeline.learnt()["boiler"]["setpoint_c"] == pytest.approx(60, abs=1.5)


def test_a_reported_elements_power_heats_a_tank_without_the_cop():
    efficiency = Efficiency(Tank(200, 2.0, 55, 55, 40, 3.0, (0.5,)))
    heats_kw = [efficiency.heat_kw(3.0, 38, backup_kw) for backup_kw in (None, 2.0, 3.0)]
    assert np.round(heats_kw, 2).tolist() == [9, 5, 3]
