"""A battery's offers, from scenarios of the home's demand run through its controller."""

import math
from dataclasses import replace

import numpy as np

from forecasting.assets.battery import Battery, BatteryLimits
from forecasting.controllers.self_consumption import SelfConsumption
from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Shift, Storage
from forecasting.flexibility.plan import Plan
from forecasting.flexibility.scenarios import Levels, pad_scenarios, promise, restrict
from forecasting.flexibility.simulation import simulate

# These are shares of the capacity. Cells take less than full power when nearly full, and the
# charge is read in whole per cent.
TAPER, READING_ERROR = 0.05, 0.01


def battery_offer(
    battery: Battery,
    content_kwh: float,
    demand_kw: Floats,
    weights: Floats,
    steps: int,
    levels: Levels,
    plan: Plan,
) -> Offer:
    """Return the offer. `demand_kw` is scenarios x steps, and reaches OVERHANG_STEPS further."""
    full_kw, one_way = battery.max_kw, battery.one_way
    demand_kw, shares, errors = pad_scenarios(demand_kw[:, : steps + OVERHANG_STEPS], weights)
    demand_kw += errors[:, None] * full_kw
    power_kw, content = simulate_battery(battery, content_kwh, demand_kw, plan)
    tick_kwh = full_kw * TICK_S / HOUR_S
    empty_kwh = battery.reserve_kwh + READING_ERROR * battery.capacity_kwh
    stock = (content - empty_kwh) * one_way / tick_kwh
    room = ((1 - TAPER) * battery.capacity_kwh - content) / one_way / tick_kwh
    down, up = plan.shares(content.shape[1])
    stock, room = _spare(stock, room, down)[:, :steps], _spare(room, stock, up)[:, :steps]
    # An activation is made up for where the battery, left alone, would have run into a limit.
    rebound_kw = {
        sign: shares @ (np.clip(sign * demand_kw, 0, full_kw) + sign * power_kw) for sign in (-1, 1)
    }
    del content, demand_kw
    reach = steps + math.ceil(battery.capacity_kwh / one_way / full_kw * HOUR_S / STEP_S)

    def shift(sign: int, ticks: Floats, rebound_share: float) -> Shift:
        moved_kw = np.repeat(full_kw - sign * power_kw[:, :reach], TICKS_PER_STEP, axis=1)
        undoing_kw = np.repeat(rebound_kw[sign], TICKS_PER_STEP)
        starts = np.arange(steps) * TICKS_PER_STEP
        promised = promise(
            ticks, moved_kw, undoing_kw, starts, shares, levels.of(sign), TICK_S, plan
        )
        return restrict(replace(promised, rebound_kwh=promised.rebound_kwh * rebound_share))

    return Offer(
        baseline_kw=shares @ power_kw[:, :steps],
        reduce=shift(-1, stock, 1 / battery.efficiency),
        increase=shift(1, room, battery.efficiency),
        storage=_storage(battery, content_kwh, shares @ np.maximum(-power_kw[:, :steps], 0)),
    )


def empty_offer(battery: Battery, baseline_kw: Floats) -> Offer:
    """Return an offer that promises nothing, for a battery whose charge is unknown."""
    return Offer.empty(baseline_kw, _storage(battery, None, np.maximum(-baseline_kw, 0)))


def simulate_battery(
    battery: Battery, content_kwh: float, demand_kw: Floats, plan: Plan
) -> tuple[Floats, Floats]:
    """Return its power, and its content at each step's start, both as scenarios x steps."""
    parts = battery, SelfConsumption(battery.max_kw), BatteryLimits(battery)
    count, steps = demand_kw.shape
    power_kw, (content,) = simulate(*parts, np.full(count, content_kwh), steps, plan, -demand_kw)
    return power_kw, content


def _spare(available: Floats, other_way: Floats, taken: Floats) -> Floats:
    """Return what is available, less what a booked activation needs before a limit is met."""
    spare, ahead = available.copy(), np.full(len(available), np.inf)
    for step in reversed(range(int(np.flatnonzero(taken[:-1]).max(initial=-1)) + 1)):
        ahead = np.where(other_way[:, step + 1] <= 0, np.inf, ahead)
        if taken[step]:
            ahead = np.minimum(ahead, available[:, step + 1])
        spare[:, step] = np.minimum(spare[:, step], ahead)
    return spare


def _storage(battery: Battery, content_kwh: float | None, discharge_kw: Floats) -> Storage:
    return Storage(
        capacity_kwh=battery.capacity_kwh,
        content_kwh=content_kwh,
        min_kwh=battery.reserve_kwh,
        loss_kw=battery.standby_kw,
        max_power_kw=battery.max_kw,
        efficiency=battery.efficiency,
        usage_kw=discharge_kw,
    )
