"""A battery's offers, from scenarios of the home's surplus run through its controller."""

import math
from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.battery import Battery, BatteryLimits
from forecasting.controllers.charge_levels import FollowLevels
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import HOUR_S, STEP_S, TICK_S
from forecasting.flexibility.hindsight import Hindsight, Possible
from forecasting.flexibility.offer import Offer, Shift, Storage
from forecasting.flexibility.plan import Plan
from forecasting.flexibility.scenarios import Levels, promise_in_ticks, restrict
from forecasting.flexibility.simulation import simulate

READING_ERROR = 0.005  # of the capacity, since the charge is read in whole per cent


@dataclass(frozen=True)
class Scenarios:
    """What a battery does if no further offer is taken. The arrays are scenarios x steps."""

    power_kw: Floats
    content_kwh: Floats  # at each step's start
    pv_kw: Floats | None  # if it shares an inverter
    # By the sign of an activation: how fast the controller could make up for it.
    rebound_kw: dict[int, Floats]

    def pick(self, rows: Ints) -> "Scenarios":
        pv_kw = None if self.pv_kw is None else self.pv_kw[rows]
        return Scenarios(self.power_kw[rows], self.content_kwh[rows], pv_kw, self.rebound_kw)


def simulate_battery(
    battery: Battery,
    controller: FollowLevels,
    content_kwh: float,
    pv_kw: Floats | None,
    shares: Floats,
    steps: int,
    plan: Plan,
) -> Scenarios:
    """Return a scenario for each of the `shares`, from the present content."""
    parts = battery, controller, BatteryLimits(battery, pv_kw)
    power_kw, (content,) = simulate(*parts, np.full(len(shares), content_kwh), steps, plan)
    # A discharge is made up for where an empty battery would take more, and a charge where a full
    # one would give more.
    empty_kw = controller.wanted_kw(0.0, slice(steps)).clip(0, battery.charge_kw)
    rebound_kw = {-1: shares @ (empty_kw - power_kw)}
    full_kw = controller.wanted_kw(battery.capacity_kwh, slice(steps))
    rebound_kw[1] = shares @ (power_kw - full_kw.clip(-battery.discharge_kw, 0))
    return Scenarios(power_kw, content, pv_kw, rebound_kw)


def battery_offer(
    battery: Battery, scenarios: Scenarios, shares: Floats, steps: int, levels: Levels, plan: Plan
) -> Offer:
    """Return the offer. The scenarios must reach OVERHANG_STEPS further."""
    power_kw, content_kwh = scenarios.power_kw, scenarios.content_kwh
    reach = steps + math.ceil(_longest_s(battery) / STEP_S)
    pv_kw = None if scenarios.pv_kw is None else scenarios.pv_kw[:, :reach]
    stock_s, room_s = _lasts_s(battery, content_kwh, READING_ERROR)
    down, up = plan.shares(content_kwh.shape[1])
    spare_s = {-1: _spare(stock_s, room_s, down), 1: _spare(room_s, stock_s, up)}
    del stock_s, room_s

    def shift(sign: int, rebound_share: float) -> Shift:
        movable_kw = _movable_kw(battery, sign, power_kw[:, :reach], pv_kw)
        terms = movable_kw, scenarios.rebound_kw[sign], shares, levels.of(sign), plan
        promised = promise_in_ticks(spare_s.pop(sign)[:, :steps] / TICK_S, *terms)
        return restrict(
            promised.map(lambda each: replace(each, rebound_kwh=each.rebound_kwh * rebound_share))
        )

    discharge_kw = shares @ np.maximum(-power_kw[:, :steps], 0)
    return Offer(
        baseline_kw=shares @ power_kw[:, :steps],
        reduce=shift(-1, 1 / battery.efficiency),
        increase=shift(1, battery.efficiency),
        storage=_storage(battery, float(content_kwh[0, 0]), discharge_kw),
    )


def empty_offer(battery: Battery, baseline_kw: Floats) -> Offer:
    """Return an offer that promises nothing, for a battery whose charge is unknown."""
    return Offer.empty(baseline_kw, _storage(battery, None, np.maximum(-baseline_kw, 0)))


def battery_hindsight(
    battery: Battery, content_kwh: Floats, power_kw: Floats, pv_kw: Floats
) -> Hindsight:
    """Return what the measured content at each step's start, and the powers, would have allowed."""
    # The final taper is only an upper bound, so a hold that reaches into it has not been shown to
    # fail. Offers stay out of it all the same.
    battery = replace(battery, final_taper=0.0)
    # Holds come in whole ticks, so one that falls short within its last tick was kept.
    stock_s, room_s = (np.maximum(each, 0) + TICK_S for each in _lasts_s(battery, content_kwh, 0))
    pv_kw = np.nan_to_num(pv_kw)
    return Hindsight(
        Possible(stock_s, _movable_kw(battery, -1, power_kw, pv_kw)),
        Possible(room_s, _movable_kw(battery, 1, power_kw, pv_kw)),
    )


def _lasts_s(battery: Battery, content_kwh: Floats, error: float) -> tuple[Floats, Floats]:
    """Return for how long it can discharge, and charge, at full power."""
    empty_kwh = battery.reserve_kwh + error * battery.capacity_kwh
    # Charging that is stopped short of full ends before the cells taper.
    top = min(battery.ceiling - battery.taper - error, 1 - battery.final_taper)
    return (
        (content_kwh - empty_kwh) * (battery.one_way / battery.discharge_kw * HOUR_S),
        (top * battery.capacity_kwh - content_kwh) / (battery.one_way * battery.charge_kw / HOUR_S),
    )


def _longest_s(battery: Battery) -> float:
    slowest_kw = min(battery.charge_kw, battery.discharge_kw)
    return battery.capacity_kwh / battery.one_way / slowest_kw * HOUR_S


def _movable_kw(battery: Battery, sign: int, power_kw: Floats, pv_kw: Floats | None) -> Floats:
    """Return by how much an activation would change the power at the grid."""
    if sign > 0:
        return np.maximum(battery.charge_kw - power_kw, 0)
    # PV beyond the inverter's limit is lost once the battery stops taking it.
    left_kw = np.inf if pv_kw is None else battery.inverter_kw - pv_kw
    return np.maximum(power_kw + np.minimum(battery.discharge_kw, left_kw), 0)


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
        capacity_kwh=max(battery.ceiling * battery.capacity_kwh, content_kwh or 0.0),
        content_kwh=content_kwh,
        min_kwh=battery.reserve_kwh,
        loss_kw=battery.standby_kw,
        max_power_kw=battery.max_kw,
        efficiency=battery.efficiency,
        usage_kw=discharge_kw,
    )
