"""The staggered release, tried on the demo's tanks, whose physics the pool does not know."""

from functools import cache

import numpy as np
import pytest

from agent.demo.controllers import setpoint, thermostat
from agent.demo.devices import Conditions, Tank
from benchmarks.habits import USUAL_SHARING, draws_kwh
from forecasting.pool import turns
from forecasting.pool.release import TAIL_STEPS, staggered

HOMES, TICK_S, DAYS = 300, 300, 3


@cache
def town_draws_kw(town):
    randoms = (map(np.random.default_rng, ([town, number], 0)) for number in range(HOMES))
    return 12 * np.array([draws_kwh(*each, USUAL_SHARING, DAYS) for each in randoms]).T[:720]


def town_kw(town, start_s=0, ends_s=0):
    """Return the tanks' summed power by quarter hour, with each paused until its own end."""
    tank = Tank(thermostat(setpoint(60), np.linspace(4, 8, HOMES)), 3.0)
    tank.water_c, powers_kw = np.full((tank.layers, HOMES), 60.0), []
    for tick, draw_kw in enumerate(town_draws_kw(town)):
        is_paused = (start_s <= tick * TICK_S) & (tick * TICK_S < ends_s)
        powers_kw.append(tank.step(Conditions(0, 1 / 12, draw_kw=draw_kw), -1 * is_paused).sum())
    return np.reshape(powers_kw, (-1, 3)).mean(axis=1)


undisturbed_kw = cache(town_kw)


def paused(start_s, steps, hold_s):
    """Return turns that pause every tank. Another town's mean is their forecast."""
    edges_s = start_s + 900.0 * np.arange(steps + 1)
    figures = np.zeros((turns.FIGURES, HOMES))
    figures[[turns.SPAN, turns.OWN_HIGHEST, turns.PAYBACK]] = [[3], [3], [turns.PAYBACK_S]]
    figures[turns.HOLD] = hold_s
    usual_kw = np.tile(undisturbed_kw(1)[start_s // 900 :][: steps + TAIL_STEPS], (HOMES, 1))
    during_kw, later_kw = np.hsplit(usual_kw / HOMES, [steps])
    times_s = np.full((2, HOMES), edges_s[[0, -1], None])
    return turns.Turns(-1, edges_s, during_kw, figures, *times_s), later_kw


@pytest.mark.parametrize(("hour", "hours"), [(4, 4), (8, 4), (20, 4), (7, 1), (20, 1)])
def test_it_halves_the_rebound_of_paused_tanks(hour, hours):
    start_s = (24 + hour) * 3600
    at_once, later_kw = paused(start_s, 4 * hours, 12 * 3600)
    peaks_kw = [
        (town_kw(0, start_s, each.end_s) - undisturbed_kw(0)).max()
        for each in (staggered(at_once, later_kw), at_once)
    ]
    print(f"{hours} h from {hour}:00: {peaks_kw[0] / peaks_kw[1]:.2f}")
    assert peaks_kw[0] <= peaks_kw[1] / 2


def test_nobody_waits_beyond_a_hold_or_four_times_the_order():
    holds_s = np.linspace(900, 6 * 3600, HOMES)
    at_once, later_kw = paused(31 * 3600, 1, holds_s)
    lengths_s = staggered(at_once, later_kw).end_s - at_once.start_s
    assert (lengths_s <= holds_s).all() and lengths_s.min() == 900
    assert 2 * 900 < lengths_s.max() <= 5 * 900
