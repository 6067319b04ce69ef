import msgspec
import pytest

from agent.gateway.pipeline.replay import replay
from tests.support.sites import BOILER, GRID, MONDAY, PUMP, site

TANK = {"boiler.tank_1_c": 58.0, "boiler.tank_2_c": 60.0}


@pytest.fixture
def run(tmp_path):
    """Replays {minute: readings}, and gives the payloads of a topic, or of each of a list."""

    def run(tables, rows, topic="measurement", spacing_min=1, every_s=86400):
        timed = [(MONDAY + 60.0 * minute, readings) for minute, readings in rows.items()]
        messages = list(replay(site(tmp_path, *tables), timed, 60 * spacing_min, every_s))

        def payloads(ending):
            return [msgspec.json.decode(m.encoded()) for m in messages if m.topic.endswith(ending)]

        return payloads(topic) if isinstance(topic, str) else [*map(payloads, topic)]

    return run


def column(measurements, series):
    return [each["values"][series] for each in measurements if each["final"]]


def test_means_are_weighted_by_time(run):
    rows = {0: {"grid.power_kw": 3.0}, 5: {"grid.power_kw": 0.0}, 15: {"grid.power_kw": 9.0}}
    (measurement,) = run([GRID], rows)
    assert measurement == {
        "start": "2027-01-04T00:00:00Z",
        "step_s": 900,
        "values": {"grid.power_kw": 1.0, "home.load_kw": 1.0},
        "revision": 0,
        "final": True,
    }


@pytest.mark.parametrize("bad", [None, 1e9, float("nan")])
def test_a_quarter_needs_good_readings_over_half_its_length(run, bad):
    values = [2.0] * 8 + [bad] * 7 + [2.0] * 7 + [bad] * 8
    rows = {minute: {"grid.power_kw": value} for minute, value in enumerate(values)}
    assert column(run([GRID], rows), "grid.power_kw") == [2.0, None]


def test_a_power_holds_for_a_quarter_hour_at_most(run):
    rows = {minute: {"grid.power_kw": 2.0} for minute in (0, 1, 2, *range(60, 75))}
    assert column(run([GRID], rows), "grid.power_kw") == [2.0, None, None, None, 2.0]


def test_years_without_rows_are_skipped(run):
    rows = {minute: {"grid.power_kw": 2.0} for minute in (0, *range(3_000_000, 3_000_015))}
    powers = column(run([GRID], rows, every_s=10**9), "grid.power_kw")
    assert len(powers) < 700
    assert [power for power in powers if power] == [2.0, 2.0]


@pytest.mark.parametrize("spacing", [1, 15, 60])
def test_counters_stand_in_for_power(run, spacing):
    rows = {
        minute: {"grid.import_kwh": 100 + minute / 20, "grid.export_kwh": 7 + minute / 60}
        for minute in range(0, 121, spacing)
    }
    assert column(run([GRID], rows, spacing_min=spacing), "grid.power_kw")[:8] == [2.0] * 8


def test_a_counters_false_zero_is_not_booked_or_published(run):
    rows = {minute: {"pump.energy_kwh": 8200 + minute / 60} for minute in range(31)}
    rows[15] = {"pump.energy_kwh": 0.0}
    measurements = run([PUMP], rows)
    assert column(measurements, "pump.power_kw") == [1.0, 1.0]
    assert min(column(measurements, "pump.energy_kwh")) > 8200


@pytest.mark.parametrize("new_level", [0.0, 41000.0])
def test_a_replaced_counter_is_adopted(run, new_level):
    levels = [15300.0] * 20 + [new_level] * 26
    rows = {n: {"pump.energy_kwh": level + n / 60} for n, level in enumerate(levels)}
    assert column(run([PUMP], rows), "pump.power_kw") == [1.0, 1.0, 1.0]


def test_the_home_load_is_the_grid_less_the_assets_behind_the_meter(run):
    readings = {"grid.power_kw": 5.0, "boiler.power_kw": 3.0, "pump.power_kw": 1.5} | TANK
    rows = dict.fromkeys(range(15), readings)
    assert column(run([GRID, BOILER, PUMP], rows), "home.load_kw") == [0.5]
    apart = PUMP + "behind_meter = false"
    assert column(run([GRID, BOILER, apart], rows), "home.load_kw") == [2.0]


def test_a_silent_assets_forecast_stands_in_for_learning_only(run):
    rows = {15 * n: {"grid.power_kw": 1.5, "pump.power_kw": 1.0} for n in range(96)}
    rows |= {15 * n: {"grid.power_kw": 3.0, "pump.power_kw": None} for n in range(96, 961)}
    measured, load, pump = run([GRID, PUMP], rows, ["measurement", "home/load_kw", "pump/power_kw"])
    assert set(column(measured, "home.load_kw")[96:]) == {None}
    assert load[-1]["mean"][50] == pytest.approx(2.0, abs=0.15)
    assert pump[-1]["quality"] == "stale"


def test_a_shower_is_found_by_the_energy_balance(run):
    def readings(minute):
        stored = 11 - 0.056 * minute / 60 - 2 * (minute > 35)
        return {"boiler.power_kw": 0.0, "boiler.stored_kwh": stored}

    gauged = BOILER.replace("sensor_heights = [0.25, 0.75]", "")
    draws = column(run([gauged], {n: readings(n) for n in range(61)}), "boiler.draw_kw")
    assert draws == pytest.approx([0, 0, 8, 0], abs=0.1)


def test_a_failed_probe_gives_no_offer_and_a_problem(run):
    rows = {minute: {"boiler.power_kw": 0.0} | TANK for minute in range(121)}
    for minute in range(50, 121):
        rows[minute] = rows[minute] | {"boiler.tank_1_c": -3276.8}
    first, *_, last = run([BOILER], rows, "flexibility/boiler", every_s=3600)
    assert (first["quality"], last["quality"]) == ("prior", "stale")
    assert min(first["reduce"]["hold_s"]) > 0
    assert set(last["reduce"]["hold_s"] + last["increase"]["hold_s"]) == {0}
    assert last["windows"] == []
    (problem,) = run([BOILER], rows, "status")[-1]["problems"]
    assert problem["subject"] == "boiler"
    assert "boiler.tank_1_c" in problem["message"]


def test_quality_grows_with_the_history(run):
    rows = {60 * hour: {"grid.power_kw": 1.0} for hour in range(15 * 24)}
    forecasts = run([GRID], rows, "grid/power_kw", spacing_min=60)
    assert [each["quality"] for each in forecasts] == ["prior", *["learning"] * 13, "good"]


def test_how_often_forecasts_are_issued_does_not_change_them(run):
    rows = {15 * n: {"grid.power_kw": n * 7 % 11 / 3} for n in range(4 * 96 + 1)}
    often, seldom = (run([GRID], rows, "load_kw", 15, every_s) for every_s in (3600, 86400))
    assert often[::24] == seldom
