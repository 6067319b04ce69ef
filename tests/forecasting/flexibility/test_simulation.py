import numpy as np
import pytest

from forecasting.assets.battery import Battery, BatteryLimits
from forecasting.assets.car import CarLimits, CarPhysics
from forecasting.assets.load import LoadLimits, LoadPhysics
from forecasting.assets.tank.dynamics import Snapshot, TankLimits, TankPhysics
from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.controllers.catch_up import CatchUp
from forecasting.core.time import STEP_H, STEP_S
from forecasting.flexibility.plan import NO_PLAN, Plan, Span
from forecasting.flexibility.simulation import simulate

COUNT, STEPS = 2, 8
ONES = np.ones((COUNT, STEPS))


def tank(celsius=40.0):
    layers = np.full((LAYERS, COUNT), celsius)
    state = Snapshot(Tank(300, 2.0, 60, 75, cop=2.0), layers, 0, 0.0, 1.0, 0.0, np.zeros(STEPS))
    return TankPhysics(state, 0 * ONES), TankLimits(state, ONES), layers


def battery(content_kwh=5.0):
    cells = Battery(capacity_kwh=10, charge_kw=2, discharge_kw=2, reserve_kwh=1, efficiency=1.0)
    return cells, BatteryLimits(cells), np.full(COUNT, content_kwh)


def load():
    return LoadPhysics(ONES), LoadLimits(2 * ONES), np.zeros(COUNT)


def car(needed_kwh=20.0):
    needed = needed_kwh * ONES
    return CarPhysics(0 * ONES, ONES > 0, needed), CarLimits(2 * ONES, needed), np.zeros(COUNT)


class CheapSurplus:
    """A controller that knows nothing of the asset that it runs."""

    def power(self, state, now):
        return now.free * now.surplus * (now.price < 0.2)


def run(asset, plan, controller=None):
    """Return the first scenario's power by step, with 1 kW of surplus and one dear step."""
    physics, limits, state = asset
    prices = np.where(np.arange(STEPS) == 1, 0.3, 0.1)
    parts = physics, controller or CheapSurplus(), limits
    power_kw, _ = simulate(*parts, state, STEPS, plan, ONES, prices)
    return power_kw[0].reshape(STEPS, -1).mean(axis=1)


@pytest.mark.parametrize(("kind", "lowest_kw"), [(tank, 0), (battery, -2), (load, 0), (car, 0)])
def test_one_controller_runs_every_kind_and_gives_way_to_activations(kind, lowest_kw):
    assert run(kind(), NO_PLAN) == pytest.approx([1, 0, 1, 1, 1, 1, 1, 1])
    plan = Plan((Span(2 * STEP_S, 3 * STEP_S, -1), Span(4 * STEP_S, 5.5 * STEP_S, 1)))
    assert run(kind(), plan) == pytest.approx([1, 0, lowest_kw, 1, 2, 1.5, 1, 1])


@pytest.mark.parametrize(
    ("asset", "sign", "kwh"),
    [
        (tank(70.0), 1, 5 * 300 * 1.163e-3 / 2),
        (battery(9.3), 1, 0.7),
        (battery(1.7), -1, -0.7),
        (car(0.7), 1, 0.7),
    ],
)
def test_an_activation_stops_at_the_limit(asset, sign, kwh):
    plan = Plan((Span(0, STEPS * STEP_S, sign),))
    assert run(asset, plan).sum() * STEP_H == pytest.approx(kwh)


def test_a_load_catches_up_after_a_pause():
    power_kw = run(load(), Plan((Span(0, 2 * STEP_S, -1),)), CatchUp(ONES, 2 * ONES, STEP_H))
    assert power_kw == pytest.approx([0, 0, 2, 2, 1, 1, 1, 1])
