import numpy as np
import pytest

from forecasting.flexibility.boiler import OVERHANG_STEPS, boiler_offer
from forecasting.flexibility.offer import windows
from forecasting.models.base import Forecast
from forecasting.tank import physics
from forecasting.tank.balance import balance
from forecasting.tank.physics import LAYERS, Tank

TANK = Tank(200, 3.0, 60, 75)
STEPS = 192 + OVERHANG_STEPS


def baths(kwh, futures=40):
    """Every day at step 28."""
    paths = np.zeros((futures, STEPS))
    paths[:, 28::96] = 4 * kwh
    mean = paths.mean(axis=0) if futures else np.zeros(STEPS)
    return Forecast(mean, np.empty(0), np.empty(0), paths, np.ones(futures))


def offer(draw, celsius=60.0, confidence=0.95):
    return boiler_offer(TANK, np.full(LAYERS, celsius), False, draw, confidence)


def test_drawing_and_heating_keep_the_energy_and_the_layering():
    dice = np.random.default_rng(0)
    layers, kwh = np.sort(dice.uniform(45, 70, (LAYERS, 200)), axis=0), dice.uniform(0, 3, 200)
    for step, sign in ((physics.draw, -1), (physics.heat, 1)):
        changed = step(TANK, layers, kwh)
        assert (changed - layers).mean(axis=0) * TANK.kwh_per_k == pytest.approx(sign * kwh)
        assert (np.diff(changed, axis=0) >= -1e-9).all()


def test_the_balance_of_a_worked_example():
    draw_kw, debt = balance(TANK, 3.0, 10.0, 9.0, 0.25, 0.0)
    assert (draw_kw, debt) == (pytest.approx(3 + 4 - 0.048, abs=0.002), 0)


def test_a_late_probe_is_not_booked_as_draw():
    first, debt = balance(TANK, 0.0, 10.0, 11.0, 0.25, 0.0)
    second, _ = balance(TANK, 4.0, 11.0, 11.0, 0.25, debt)
    assert first == second == 0


def test_the_baseline_replaces_what_is_drawn_and_lost():
    baseline = offer(baths(5)).baseline_kw
    assert baseline[29:32] == pytest.approx(3)
    assert baseline[36:132].sum() / 4 == pytest.approx(5 + 24 * 0.06, rel=0.1)


def test_a_pause_ends_in_time_for_a_bath_that_needs_the_heater():
    hold_s = offer(baths(6), celsius=60).reduce.hold_s[28]
    assert 12 * 3600 < hold_s < 24 * 3600
    assert offer(baths(1)).reduce.hold_s[28] == 24 * 3600


def test_a_boost_ends_before_the_tank_is_at_its_limit():
    room_s = 15 * TANK.kwh_per_k / 3 * 3600
    assert 0.6 * room_s < offer(baths(1)).increase.hold_s[0] <= room_s
    assert offer(baths(1), celsius=75).increase.hold_s[0] == 0


def test_more_confidence_and_less_history_both_promise_less():
    draw = baths(np.linspace(1, 9, 40)[:, None])
    bold, careful = (offer(draw, confidence=c).reduce.hold_s for c in (0.6, 0.95))
    assert (careful <= bold).all()
    assert careful.sum() < bold.sum()
    assert offer(baths(1, futures=0)).reduce.hold_s.sum() < offer(baths(1)).reduce.hold_s.sum()


def test_powers_are_possible_and_windows_are_offers():
    found = offer(baths(np.linspace(1, 9, 40)[:, None]))
    for shift in (found.reduce, found.increase):
        assert (shift.firm_kw >= -1e-9).all()
        assert (shift.firm_kw <= shift.power_kw).all()
        assert (shift.power_kw <= 3 + 1e-9).all()
    chosen = windows(found, 900)
    assert {window.direction for window in chosen} == {"reduce", "increase"}
    for window in chosen:
        hold_s = getattr(found, window.direction).hold_s[window.start_s // 900]
        assert 0 < window.end_s - window.start_s <= hold_s
        assert window.recovered_s >= window.end_s
