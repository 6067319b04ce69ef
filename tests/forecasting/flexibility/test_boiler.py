from dataclasses import replace

import numpy as np
import pytest

from forecasting.assets.tank import physics
from forecasting.assets.tank.dynamics import snapshot
from forecasting.assets.tank.estimator import Estimator
from forecasting.assets.tank.physics import LAYERS, VOLUMES, Tank, displacements
from forecasting.controllers.thermostat import Programme, Thermostat, ThermostatLearner
from forecasting.core.model import PATHS, Forecast
from forecasting.core.random import uniform
from forecasting.flexibility.boiler import Heater, boiler_offer
from forecasting.flexibility.offer import OVERHANG_STEPS, windows
from forecasting.flexibility.scenarios import Levels, spread
from forecasting.flexibility.steering import STATED

TANK = Tank(200, 3.0, 60, 75, sensor_heights=(0.02, 0.75))
STEPS = 192 + OVERHANG_STEPS
VARIED = np.linspace(1, 9, PATHS)[:, None]


def baths(kwh, days=PATHS):
    """Every day at step 28."""
    paths = np.zeros((PATHS, STEPS))
    paths[:, 28::96] = 4 * kwh
    return Forecast(paths.mean(axis=0), None, None, paths, 1.0 * (np.arange(PATHS) < days))


def tank_at(celsius, power_kw=0.0, tank=TANK, fed=1.0, **changes):
    """Return the snapshot and heater of a tank of which nothing is learnt yet."""
    learner, hours = ThermostatLearner(tank), np.zeros(STEPS, int)
    probes, supply = np.full(len(tank.sensor_heights), celsius), np.ones((PATHS, STEPS)) * fed
    state = replace(snapshot(Estimator(tank, learner), 1e9, probes, hours, PATHS), **changes)
    programmes = [Programme(tank.setpoint_c, supply)]
    thermostat = Thermostat(state, *learner.setting, power_kw > 0, programmes)
    return state, Heater(thermostat, supply, 0 * supply, supply)


def offer(draw, celsius=60.0, confidence=0.95, rival=None, **tank):
    return boiler_offer(
        *tank_at(celsius, heater_layer=0, **tank), draw, Levels.at(confidence), rival
    )


def test_drawing_and_heating_keep_the_energy_and_the_layering():
    random = np.random.default_rng(0)
    layers, kwh = np.sort(random.uniform(45, 70, (LAYERS, 200)), axis=0), random.uniform(0, 3, 200)
    for changed, sign in (
        (physics.draw(TANK, layers, kwh), -1),
        (physics.heat(TANK, layers, kwh, random.integers(0, 12, 200)), 1),
        (physics.cool(TANK, layers, 0, 2), 0),
    ):
        assert (changed - layers).mean(axis=0) * TANK.kwh_per_k == pytest.approx(
            sign * kwh, abs=1e-9
        )
        assert (np.diff(changed, axis=0) >= -1e-9).all()


def test_a_draw_from_a_hot_tank_takes_its_volume_of_hot_water():
    taken = 1 - (displacements() @ np.ones(LAYERS)).mean(axis=-1)
    small = VOLUMES < 0.25
    assert taken[:, small] == pytest.approx(np.tile(VOLUMES[small], (4, 1)), rel=0.01)
    assert (displacements() >= 0).all()


def test_random_numbers_are_even_and_depend_on_their_seed():
    one, other = uniform(1, 100, 100).ravel(), uniform(2, 100, 100).ravel()
    assert np.histogram(one, 10, (0, 1))[0] == pytest.approx(1000, abs=100)
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.04


@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_a_new_scenario_reaches_the_lower_bound(confidence):
    samples = np.random.default_rng(0).gamma(2, 1, (41, 20_000))
    kept = samples[0] >= spread(samples[1:], np.ones(40), confidence)[STATED]
    assert kept.mean() == pytest.approx(confidence, abs=0.012)


def test_the_baseline_replaces_what_is_drawn_and_lost():
    baseline = offer(baths(5)).baseline_kw
    assert baseline[29:32] == pytest.approx(3)
    assert baseline[40:136].sum() / 4 == pytest.approx(5 + 24 * 0.06, rel=0.1)


def test_a_pause_ends_in_time_for_a_bath_that_needs_the_heater():
    assert 12 * 3600 < offer(baths(6)).reduce.hold_s[28] < 24 * 3600
    assert offer(baths(1)).reduce.hold_s[28] == 24 * 3600


def test_a_boost_ends_before_the_tank_is_at_its_limit():
    room_s = 15 * TANK.kwh_per_k / 3 * 3600
    assert 0.8 * room_s < offer(baths(1)).increase.hold_s[0] <= room_s
    assert offer(baths(1), celsius=75).increase.hold_s[0] == 0


NIGHTS = np.arange(STEPS) % 96 < 24  # The baths come an hour after these end.


def test_a_boost_keeps_to_the_hours_in_which_the_heater_is_fed():
    hold_s = offer(baths(3), fed=NIGHTS).increase.hold_s
    assert not hold_s[~NIGHTS[:192]].any()
    assert hold_s[96 + 22] == 1800
    assert hold_s[96 + 16] > 3000


def test_a_pause_leaves_enough_of_the_night_to_heat_for_the_day():
    found = offer(baths(7), fed=NIGHTS)
    ends = 30 + found.reduce.hold_s[30] / 900
    assert 96 + 8 < ends < 96 + 24 - 3
    assert found.baseline_kw[~NIGHTS[:192]].max() == 0


def test_the_baseline_starts_from_the_power_that_was_just_read():
    for power_kw in 0.0, 3.0:
        found = boiler_offer(*tank_at(45.0, power_kw), baths(0), Levels.at(0.95), None)
        assert found.baseline_kw[0] == pytest.approx(power_kw, abs=0.1)


def test_more_confidence_and_less_history_both_promise_less():
    bold, careful = (offer(baths(VARIED), confidence=c).reduce.hold_s for c in (0.6, 0.95))
    assert (careful <= bold).all()
    assert careful.sum() < bold.sum()
    assert offer(baths(1, days=0)).reduce.hold_s.sum() < offer(baths(1)).reduce.hold_s.sum()


def test_one_high_probe_promises_less_than_two():
    one = offer(baths(VARIED), tank=replace(TANK, sensor_heights=(0.75,)))
    assert one.reduce.hold_s[:24].sum() < offer(baths(VARIED)).reduce.hold_s[:24].sum()


def test_what_the_rooms_use_of_a_compressor_is_not_sold_as_extra():
    rooms = Forecast.of_paths(np.full((PATHS, STEPS), 2.0), np.full(PATHS, 1 / PATHS))
    assert offer(baths(1), rival=rooms).increase.power_kw.max() == pytest.approx(1)


def test_powers_are_possible_and_windows_are_offers():
    found = offer(baths(VARIED))
    for shift in (found.reduce, found.increase):
        assert (shift.firm_kw >= 0).all()
        assert (shift.firm_kw <= shift.power_kw).all()
        assert (shift.power_kw <= 3 + 1e-9).all()
    chosen = windows(found, 900)
    assert {window.direction for window in chosen} == {"reduce", "increase"}
    for window in chosen:
        hold_s = getattr(found, window.direction).hold_s[window.start_s // 900]
        assert 0 < window.end_s - window.start_s <= hold_s
        assert window.recovered_s >= window.end_s


def test_a_window_is_the_part_of_a_long_pause_in_which_the_heater_would_run():
    found = offer(baths(4))
    first = next(window for window in windows(found, 900) if window.direction == "reduce")
    start, end = first.start_s // 900, first.end_s // 900
    assert found.reduce.hold_s[start] > 12 * 3600
    assert 26 <= start < end <= 38
    assert first.power_kw == pytest.approx(found.baseline_kw[start:end].mean())
    assert 1.5 < first.firm_kw <= first.power_kw
    assert first.rebound_kwh == pytest.approx(first.shift_kwh)


def test_prices_rank_the_windows():
    found, prices = offer(baths(3)), np.full(STEPS, 0.3)
    prices[60:66] = -0.1
    ranked = windows(found, 900, prices)
    boost, pause = sorted(ranked[:2], key=lambda window: window.direction)
    assert (boost.direction, pause.direction) == ("increase", "reduce")
    assert 60 * 900 <= boost.start_s < boost.end_s <= 66 * 900
    assert 60 * 900 <= pause.end_s < pause.recovered_s <= 66 * 900
    for best in boost, pause:
        assert best.value == pytest.approx(0.4 * best.shift_kwh, rel=0.1)
    values = [window.value or 0 for window in ranked]
    assert values == sorted(values, reverse=True)
    flat = windows(found, 900, np.full(STEPS, 0.3))
    assert [w.start_s for w in flat] == [w.start_s for w in windows(found, 900)]


def test_the_heaters_forecast_also_counts_outside_the_hours_of_a_doubtful_timer():
    fed, usual = np.arange(STEPS) % 96 < 32, (np.full(STEPS, 0.4), 0.5)
    parts = tank_at(45.0, fed=fed)
    found = boiler_offer(*parts, baths(VARIED), Levels.at(0.95), None, usual=usual)
    assert found.baseline_kw[140:190] == pytest.approx(0.2, abs=0.02)


def test_the_baseline_follows_the_state_first_and_the_heaters_forecast_afterwards():
    usual_kw = np.where(np.arange(STEPS) % 96 // 4 == 15, 2.0, 0.1)
    plain, found = (
        boiler_offer(*tank_at(20.0, 3.0), baths(VARIED), Levels.at(0.95), None, usual=each)
        for each in (None, (usual_kw, 1.0))
    )
    assert found.baseline_kw[:8] == pytest.approx(3.0)
    assert found.baseline_kw[140:] == pytest.approx(usual_kw[140:192], abs=0.02)
    at, steps = 150, int(found.reduce.hold_s[150] // 900)
    assert steps >= 16
    assert found.reduce.power_kw[at] == pytest.approx(usual_kw[at : at + steps].mean(), rel=0.1)
    for way in ("reduce", "increase"):
        before, after = getattr(plain, way), getattr(found, way)
        assert (after.hold_s == before.hold_s).all()
        assert (after.firm_kw <= np.minimum(before.firm_kw, after.power_kw)).all()


def test_no_offer_expects_more_than_the_heater_has():
    # With few days, the made-up ones raise the simulated baseline above that of the boosts.
    draw, idle = baths(0.5, days=12), (np.zeros(STEPS), 1.0)
    found = boiler_offer(*tank_at(45.0, 3.0), draw, Levels.at(0.95), None, usual=idle)
    assert found.increase.power_kw.max() == pytest.approx(TANK.heater_kw)
