"""Runs scenarios through any asset's physics, controller and limits, with its activations."""

import numpy as np

from forecasting.assets.interface import OFF, Controller, Limits, Moment, Physics
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_S
from forecasting.flexibility.plan import Plan


def simulate(
    physics: Physics,
    controller: Controller,
    limits: Limits,
    state: Floats,
    steps: int,
    plan: Plan,
    surplus_kw: Floats | None = None,
    prices: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the kW as scenarios x ticks, and what was measured as measures x scenarios x steps.

    `surplus_kw` is scenarios x steps, and `prices` is by step.
    """
    count, per_step, units = state.shape[-1], physics.ticks_per_step, physics.units_per_kw
    reduced, increased = (
        each.tolist() for each in plan.shares(steps * per_step, STEP_S // per_step)
    )
    targets = {tick: kw * units for tick, kw in plan.targets_kw(STEP_S // per_step).items()}
    power, powers = OFF, np.zeros((count, steps * per_step))
    measures = np.empty((len(physics.measure(state)), count, steps))
    for step in range(steps):
        for number, values in enumerate(physics.measure(state)):
            measures[number, :, step] = values
        surplus = OFF if surplus_kw is None else surplus_kw[:, step] * units
        price = np.nan if prices is None else prices[step]
        for tick in range(step * per_step, (step + 1) * per_step):
            down, up, target = reduced[tick], increased[tick], targets.get(tick)
            # A load that is reduced to a set point is left to its controller, below that power.
            capped, down = (down, 0.0) if target and target > 0 else (0.0, down)
            now = Moment(tick, step, up, 1 - down - up, power, surplus, price)
            state = physics.drift(state, now)
            power = controller.power(state, now)
            if capped and target:
                power = power - capped * np.maximum(power - target, 0)
            if up:
                highest = limits.highest(state, now)
                power = power + up * (np.minimum(highest, target) if target else highest)
            if down and limits.lowest:
                power = power + down * (target or limits.lowest)
            powers[:, tick] = power = limits.clip(state, now, power)
            state = physics.advance(state, now, power)
    powers /= units
    return powers, measures
