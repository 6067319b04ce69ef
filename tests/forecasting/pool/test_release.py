"""The staggered release, tried on the demo's tanks, whose physics the pool does not know."""

from functools import cache

import numpy as np
import pytest

from agent.demo.controllers import setpoint, thermostat
from agent.demo.devices import Conditions, Tank
from benchmarks.habits import USUAL_SHARING, draws_kwh
from forecasting.pool import turns
from forecasting.pool.splitting import staggered

HOMES, TICK_S, DAYS = 300, 300, 3


@cache
def town_draws_kw():
    randoms = (map(np.random.default_rng, (number, 0)) for number in range(1, HOMES + 1))
    return 12 * np.array([draws_kwh(*each, USUAL_SHARING, DAYS) for each in randoms]).T[:690]


def town_kw(start_s, ends_s):
    """Return the tanks' summed power by quarter hour, with each paused until its own end."""
    tank = Tank(thermostat(setpoint(60), np.linspace(4, 8, HOMES)), 3.0)
    tank.water_c, powers_kw = np.full((tank.layers, HOMES), 60.0), []
    for tick, draw_kw in enumerate(town_draws_kw()):
        is_paused = (start_s <= tick * TICK_S) & (tick * TICK_S < ends_s)
        powers_kw.append(tank.step(Conditions(0, 1 / 12, draw_kw=draw_kw), -1 * is_paused).sum())
    return np.reshape(powers_kw, (-1, 3)).mean(axis=1)


@pytest.mark.parametrize(
    ("hour", "hours", "most"),
    [(4, 4, 1 / 2), (8, 4, 1 / 2), (20, 4, 1 / 2), (7, 1, 2 / 3), (20, 1, 2 / 3)],
)
def test_it_halves_the_rebound_of_a_block_and_takes_a_third_off_an_hours(hour, hours, most):
    start_s = (24 + hour) * 3600
    edges_s, usual_kw = start_s + 900.0 * np.arange(4 * hours + 1), town_kw(0, np.zeros(HOMES))
    figures = np.zeros((turns.FIGURES, HOMES))
    figures[[turns.HOLD, turns.SPAN, turns.OWN_HIGHEST]] = [[12 * 3600], [3], [3]]
    baseline_kw = np.tile(usual_kw[start_s // 900 :][: 4 * hours] / HOMES, (HOMES, 1))
    times_s = np.full((2, HOMES), edges_s[[0, -1], None])
    at_once = turns.Turns(-1, edges_s, baseline_kw, figures, *times_s)
    peaks_kw = [
        (town_kw(start_s, each.end_s) - usual_kw).max() for each in (staggered(at_once), at_once)
    ]
    print(f"{hours} h from {hour}:00: {peaks_kw[0] / peaks_kw[1]:.2f}")
    assert peaks_kw[0] <= most * peaks_kw[1]
