"""Faults of counters, probes and clamps, and honest data that looks like them."""

import json
import random

import pytest

from agent.gateway.pipeline.intake import Intake
from tests.support.parts import restore_all, states_of
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, site


class Log:
    """Feeds an intake a row a minute, as `replay` does."""

    def __init__(self, folder, tables, minutes, row, patient=True, restart_at=None):
        assets = site(folder, *tables).build_assets()
        intake = Intake(assets, MONDAY)
        self.quarters, self.problems, self.refused = [], {}, []
        for minute in range(minutes + 1):
            now_s = MONDAY + 60 * minute
            if minute == restart_at:
                state, intake = (
                    json.dumps(states_of(intake.parts()), allow_nan=False),
                    Intake(assets, now_s),
                )
                restore_all(intake.parts(), json.loads(state))
            taken = intake.observe(now_s, row(minute), 900)
            self.refused += [(minute, series) for series, v in taken.items() if v is None]
            while intake.quarters.open_s + 900 <= now_s:
                if patient and minute < minutes and intake.awaits_counter(now_s, patient=True):
                    break
                self.quarters.append(intake.close()[1])
            for problem in intake.problems(now_s):
                self.problems.setdefault(f"{problem.message}; {problem.remedy}", minute)
        self.at_end = intake.problems(now_s)

    def __getitem__(self, series):
        return [values[series] for values in self.quarters]

    def first_told(self, words):
        return min(minute for text, minute in self.problems.items() if words in text)


@pytest.fixture
def log(tmp_path):
    return lambda *arguments, **options: Log(tmp_path, *arguments, **options)


def tank(power_kw, low_c, top_c):
    return {"boiler.power_kw": power_kw, "boiler.tank_1_c": low_c, "boiler.tank_2_c": top_c}


def lively(minute):
    return round(1 + random.Random(minute).random(), 3)


@pytest.mark.parametrize("false", [0.0, 8100.0, 8215.0, 809_041.92, -3.0, 4e9])
@pytest.mark.parametrize("length", [1, 2])
def test_a_counters_glitch_is_neither_booked_nor_published(log, false, length):
    def row(minute):
        return {"pump.energy_kwh": false if 15 <= minute < 15 + length else 8200.4 + minute / 20}

    found = log([PUMP], 45, row)
    assert found["pump.power_kw"] == pytest.approx([3, 3, 3])
    assert all(8200 < kwh < 8203 for kwh in found["pump.energy_kwh"])


def test_an_idle_counters_glitch_is_not_taken_for_an_hourly_update(log):
    found = log([PUMP], 120, lambda n: {"pump.energy_kwh": 8200.437 + 15 * (n == 70)})
    assert found["pump.power_kw"] == [0] * 8


def test_a_counter_that_reads_zero_for_hours_is_a_gap_and_a_problem(log):
    found = log([PUMP], 240, lambda n: {"pump.energy_kwh": 0 if 30 < n < 180 else 8200 + n / 60})
    assert 0 not in found["pump.energy_kwh"]
    assert found["pump.power_kw"][2:12] == [None] * 10
    assert found["pump.power_kw"][12:] == pytest.approx([1] * 4)
    assert (found.first_told("run backwards"), found.at_end) == (32, [])


@pytest.mark.parametrize("before_kwh", [30, 200, 900], ids=["daily", "weekly", "monthly"])
@pytest.mark.parametrize("reset", [1375, 1380, 1440])  # Vienna's midnight is at minute 1380
def test_a_reset_at_midnight_loses_no_power(log, before_kwh, reset):
    def row(minute):
        kwh = before_kwh + minute / 30 if minute < reset else (minute - reset) / 30
        return {"pump.energy_kwh": round(kwh, 3)}

    found = log([PUMP], 1500, row)
    assert found["pump.power_kw"] == pytest.approx([2] * 100, abs=0.02)
    assert found.problems == {}


def test_a_counter_that_rests_at_0_after_its_daily_reset_is_learnt(log):
    def row(minute):  # It resets at 03:00 by the home's clock, and runs from 07:00 to 09:00.
        return {"pump.energy_kwh": round(min(max((minute - 120) % 1440 - 240, 0), 120) * 0.033, 3)}

    found = log([PUMP], 2100, row)
    assert found["pump.power_kw"][96:128] == pytest.approx([0] * 24 + [1.98] * 8)
    assert max(found.refused)[0] < 1440


def test_a_glitch_at_midnight_is_no_reset(log):
    found = log([PUMP], 1440, lambda n: {"pump.energy_kwh": (n != 1380) * (120 + n / 30)})
    assert found["pump.power_kw"] == pytest.approx([2] * 96)
    assert min(found["pump.energy_kwh"]) > 120


def test_the_return_from_a_nightly_dip_is_not_booked(log):
    def row(minute):
        return {"pump.energy_kwh": 8200 + minute // 5 / 12 - 9 * (60 <= minute < 100)}

    assert max(filter(None, log([PUMP], 180, row)["pump.power_kw"])) < 1.5


@pytest.mark.parametrize("level", [0.1, 41000.0])
def test_a_replaced_meter_leaves_only_the_join_unknown(log, level):
    found = log([PUMP], 60, lambda n: {"pump.energy_kwh": (15300 if n < 20 else level) + n / 10})
    assert found["pump.power_kw"] == pytest.approx([6] * 4)
    assert found.at_end == []


@pytest.mark.parametrize(("step_kwh", "power_kw"), [(1, 0.3), (0.1, 0.15), (0.1, 2), (0.01, 0.1)])
def test_a_coarse_counters_step_is_spread_over_the_time_since_its_last(log, step_kwh, power_kw):
    def row(minute):
        steps = int(power_kw * minute / 60 / step_kwh + 1e-9)
        return {"grid.import_kwh": 4469 + step_kwh * steps, "grid.export_kwh": None}

    found = log([GRID], 1200, row)
    assert found["grid.power_kw"] == pytest.approx([power_kw] * 80, rel=0.03)
    assert found.problems == {}


def test_an_agent_that_cannot_wait_has_gaps_between_steps_but_no_spikes(log):
    powers = log([GRID], 1200, lambda n: {"grid.import_kwh": 44 + n // 200}, False)["grid.power_kw"]
    assert {round(kw, 3) for kw in powers[14:] if kw is not None} == {0.3}


def test_a_counter_that_is_updated_hourly_is_spread_over_the_hour(log):
    found = log([GRID], 300, lambda n: {"grid.import_kwh": 100.123 + n // 60 * 2.345})
    assert found["grid.power_kw"] == pytest.approx([2.345] * 20)


def test_a_fine_counter_that_rests_is_not_smeared(log):
    def row(minute):
        used = min(minute, 30) + min(max(minute - 120, 0), 30)
        return {"pump.energy_kwh": 100 + used * 0.033}

    expected = [1.98] * 2 + [0] * 6 + [1.98] * 2 + [0] * 2
    assert log([PUMP], 180, row)["pump.power_kw"] == pytest.approx(expected)


@pytest.mark.parametrize("frozen_kw", [0.0, 0.5, 5.0])
def test_a_counter_that_moves_wins_over_a_power_that_does_not(log, frozen_kw):
    def row(minute):
        power_kw = frozen_kw if 30 <= minute < 180 else 1.5 + lively(minute) / 3
        return {"pump.power_kw": power_kw, "pump.energy_kwh": 8200 + minute / 30}

    found = log([PUMP], 240, row)
    assert 60 <= found.first_told("pump.power_kw is stuck") <= 90
    assert found["pump.power_kw"][5:] == pytest.approx([2] * 11, abs=0.1)
    assert found.at_end == []


def test_a_power_that_moves_wins_over_a_counter_that_does_not(log):
    def row(minute):
        counted = 30 if 30 <= minute < 180 else minute
        return {"pump.power_kw": lively(minute), "pump.energy_kwh": 8200.001 + counted * 0.025}

    found = log([PUMP], 240, row)
    assert 60 <= found.first_told("pump.energy_kwh is stuck") <= 90
    assert found["pump.power_kw"] == pytest.approx([1.5] * 16, abs=0.3)
    assert found["pump.energy_kwh"][5:11] == [None] * 6
    assert found.at_end == []


def test_a_meter_that_freezes_becomes_a_gap_also_across_a_restart(log):
    found = log([GRID], 300, lambda n: {"grid.power_kw": lively(min(n, 60))}, restart_at=200)
    assert found.first_told("grid.power_kw is stuck") == 120
    assert found["grid.power_kw"][7:] == [None] * 13


@pytest.mark.parametrize("false", [-3276.8, 85.0, 0.0, 97.7, 127.94, float("nan"), None])
def test_a_probes_glitch_is_dropped(log, false):
    found = log([BOILER], 30, lambda n: tank(0, false if n == 15 else 51.2, 55))
    assert found.refused == [(15, "boiler.tank_1_c")]
    assert found["boiler.tank_1_c"] == pytest.approx([51.2] * 2)
    assert found.problems == {}


def test_a_probe_that_stays_at_its_power_on_value_is_named(log):
    found = log([BOILER], 120, lambda n: tank(0, 45, 85.0 if n > 10 else 55))
    assert found["boiler.tank_2_c"][1:] == [None] * 7
    assert found.first_told("boiler.tank_2_c shows a probe's power-on") == 12


def test_a_probe_that_ignores_the_heater_is_stuck(log):
    found = log([BOILER], 240, lambda n: tank(1.5, 30 + n / 9, 57.3 + min(n, 20) / 10))
    assert 140 <= found.first_told("boiler.tank_2_c is stuck") <= 180
    assert found["boiler.tank_2_c"][-1] is None
    assert None not in found["boiler.tank_1_c"]


def test_a_probe_that_the_one_above_falls_past_is_stuck(log):
    found = log([BOILER], 120, lambda n: tank(0, 50, 58 - max(n - 30, 0) / 3))
    assert [text[:24] for text in found.problems] == ["boiler.tank_1_c is stuck"]


def test_one_wild_power_is_dropped_but_a_lasting_one_is_believed(log):
    found = log([GRID], 45, lambda n: {"grid.power_kw": 230 if n == 5 or n >= 28 else 2.3})
    assert found["grid.power_kw"] == pytest.approx([2.3, 2.3, 230])


def test_a_reversed_clamp_is_a_gap_and_the_setting_is_named(log):
    found = log([BOILER], 60, lambda n: tank(-2.0, 40 + n * 0.15, 50 + n * 0.15))
    assert found["boiler.power_kw"] == [None] * 4
    assert found.first_told("reversed = true") == 1


def test_a_sensor_that_fails_is_named_but_one_never_fitted_is_not(log):
    def row(minute):
        return {"pump.power_kw": 1, "pump.indoor_c": None, "pump.outdoor_c": None if minute else 3}

    assert [each.message for each in log([PUMP], 5, row).at_end] == ["pump.outdoor_c has no value"]


HONEST = {
    "an idle heater in a well-insulated tank": (
        BOILER,
        lambda n: tank(0, round(55.5 - n / 600, 1), round(58.1 - n / 600, 1)),
    ),
    "a resistive heater": (
        BOILER,
        lambda n: (
            tank(1.0, 20 + n % 480 / 12, 30 + n % 480 / 12) | {"boiler.energy_kwh": 50 + n / 60}
        ),
    ),
    "a draw": (BOILER, lambda n: tank(0, 55 if n < 100 else 15, 60 if n < 101 else 38 - n // 600)),
    "a tank that is really at 85": (BOILER, lambda n: tank(0, 70 - n / 100, min(80 + n / 10, 85))),
    "an empty house": (GRID, lambda n: {"grid.power_kw": lively(n) if n < 60 else 0.087}),
    "a standby draw with a coarse counter": (
        PUMP,
        lambda n: {"pump.power_kw": 0.0, "pump.energy_kwh": 8200 + n // 700},
    ),
    "a home that never exports": (
        GRID,
        lambda n: {"grid.power_kw": lively(n), "grid.import_kwh": n / 40, "grid.export_kwh": 0},
    ),
}


@pytest.mark.parametrize("case", HONEST)
def test_honest_data_passes_untouched(log, case):
    table, row = HONEST[case]
    found = log([table], 2880, row)
    assert (found.refused, found.problems) == ([], {})
