"""A car's offers, from the past days on which it was plugged in, or away, as it is now."""

from dataclasses import dataclass

import numpy as np

from forecasting.assets.car import (
    CHARGING_KW,
    SMALLEST_STAY_KWH,
    CarLimits,
    CarPhysics,
    StayHistory,
)
from forecasting.controllers.catch_up import CatchUp
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_H, STEP_S
from forecasting.flexibility.offer import OVERHANG_STEPS, Offer, Storage
from forecasting.flexibility.plan import Plan, recovery_steps
from forecasting.flexibility.scenarios import Levels, promise, restrict, stratified_uniform
from forecasting.flexibility.simulation import simulate

FEWEST_DAYS = 10
# A day on which the car came up to this much later still tells when it leaves.
LATER_STEPS = 12
CATCH_UP_SHARE = 0.85  # of its rate: a car takes less when nearly full


@dataclass(frozen=True)
class Car:
    plugged: bool
    power_kw: float
    rate_kw: float
    stays: StayHistory

    @property
    def is_waiting(self) -> bool:
        """Return whether it has not begun to charge, as when it waits for a timer or the sun."""
        return self.power_kw < CHARGING_KW and self.stays.charged_kwh < SMALLEST_STAY_KWH


def car_offer(
    car: Car, plugged: Forecast, power: Forecast, steps: int, levels: Levels, plan: Plan
) -> Offer | None:
    """Return the offer, or None if too few past days are like today."""
    there, power_kw, weights = _similar_days(
        car, plugged, power, steps + OVERHANG_STEPS, is_disturbed=plan.is_disturbed
    )
    if len(weights) < FEWEST_DAYS or car.rate_kw < CHARGING_KW:
        return None
    shares, starts = weights / weights.sum(), np.arange(steps)
    if car.plugged and not car.is_waiting and not plan.is_disturbed:
        _continue_stay(car, there, power_kw)
    leaves = _next_false(there)[:, :steps]
    needed_kwh = _needed_kwh(leaves, power_kw)
    likely_charges = shares @ (needed_kwh >= SMALLEST_STAY_KWH) >= 0.5
    left_kwh = float(shares @ needed_kwh[:, 0])
    # The forecast also knows how long this stay has lasted, so it has to agree.
    staying = (
        np.minimum(leaves, _next_false(plugged.mean[None] >= levels.stated)[:, :steps]) - starts
    )
    charging = needed_kwh / (car.rate_kw * STEP_H)
    spare_kw = np.maximum(car.rate_kw * there - power_kw, 0)
    pause = np.minimum(staying, leaves - starts - charging / CATCH_UP_SHARE)
    del leaves, needed_kwh
    reduce = promise(
        pause, power_kw, shares @ spare_kw, starts, shares, levels.reduce, STEP_S, plan
    )
    boost = np.minimum(staying, charging * CATCH_UP_SHARE)
    del pause, staying, charging
    increase = promise(
        boost, spare_kw, shares @ power_kw, starts, shares, levels.increase, STEP_S, plan
    )

    so_far_kwh = car.stays.charged_kwh * car.plugged
    by_departure_kwh = _charged_by_departure(there[:, :steps], power_kw[:, :steps], so_far_kwh)
    usual_kwh = float(np.mean(car.stays.past_kwh or [0]))
    storage = Storage(
        capacity_kwh=so_far_kwh + left_kwh if car.plugged else usual_kwh,
        content_kwh=so_far_kwh if car.plugged else None,
        max_power_kw=round(car.rate_kw, 3),
        usage_kw=shares @ by_departure_kwh / STEP_H,
    )
    # A car that charges at once has no more to give; what seems so is its ramps and its taper.
    faster = increase.power_kw > (1 - CATCH_UP_SHARE) * car.rate_kw
    baseline_kw = shares @ power_kw[:, :steps]
    is_free = np.ones(steps, bool)
    if plan:
        planned_kw = shares @ planned_power(car.rate_kw, there, power_kw, plan)[:, :steps]
        is_free, baseline_kw = ~recovery_steps(plan, baseline_kw, planned_kw), planned_kw
    reduce = restrict(reduce, likely_charges & is_free)
    increase = restrict(increase, faster & is_free)
    return Offer(baseline_kw, reduce, increase, storage)


def planned_power(rate_kw: float, there: Flags, free_kw: Floats, plan: Plan) -> Floats:
    """Return each scenario's power under a plan. It catches up at once, unless it leaves first."""
    there = there | (free_kw > 0)
    needed_kwh = _needed_kwh(_next_false(there), free_kw)
    full_kw = np.maximum(np.where(there, rate_kw, 0.0), free_kw)
    physics, limits = CarPhysics(free_kw, there, needed_kwh), CarLimits(full_kw, needed_kwh)
    controller, owed_kwh = CatchUp(free_kw, full_kw, STEP_H), np.full(len(there), plan.owed_kwh)
    return simulate(physics, controller, limits, owed_kwh, there.shape[1], plan)[0]


def _similar_days(
    car: Car, plugged: Forecast, power: Forecast, steps: int, *, is_disturbed: bool
) -> tuple[Flags, Floats, Floats]:
    """Return the past days like today: when it was plugged in, its power, and their weights."""
    there = plugged.paths[:, :steps] > 0.99
    if car.plugged:
        like = there[:, :LATER_STEPS].any(axis=1)
        if car.is_waiting and not is_disturbed:
            first = np.minimum(there.argmax(axis=1), LATER_STEPS)
            like &= power.paths[np.arange(len(there)), first] < CHARGING_KW
        there |= ~np.logical_or.accumulate(there, axis=1)
    else:
        like = ~there[:, 0]
    like &= (plugged.path_weights > 0) & (power.path_weights > 0)
    power_kw = np.maximum(power.paths[like, :steps], 0) * (plugged.paths[like, :steps] > 0)
    return there[like], power_kw, plugged.path_weights[like]


def _continue_stay(car: Car, there: Flags, power_kw: Floats) -> None:
    """Replace each scenario's charging in the present stay by what is left of today's."""
    so_far_kwh, is_charging = car.stays.charged_kwh, car.power_kw >= CHARGING_KW
    larger = sorted(kwh - so_far_kwh for kwh in car.stays.past_kwh if kwh > so_far_kwh)
    # It may be about to stop, or take more than it ever has.
    left_kwh = np.array([0.0, *larger, max(larger, default=0) + car.rate_kw])
    drawn_kwh = np.interp(
        stratified_uniform(len(there)), np.linspace(0, 1, len(left_kwh)), left_kwh
    )
    now_kw = car.power_kw * is_charging
    rest_kw = np.clip(drawn_kwh[:, None] / STEP_H - now_kw * np.arange(there.shape[1]), 0, now_kw)
    this_stay = np.logical_and.accumulate(there, axis=1)
    power_kw[this_stay] = rest_kw[this_stay]


def _needed_kwh(leaves: Ints, power_kw: Floats) -> Floats:
    """Return the kWh that it charges from each step until it leaves."""
    charged_kwh = np.zeros((len(power_kw), power_kw.shape[1] + 1))
    np.cumsum(power_kw * STEP_H, axis=1, out=charged_kwh[:, 1:])
    by_then_kwh: Floats = np.take_along_axis(charged_kwh, leaves, axis=1)
    return by_then_kwh - charged_kwh[:, : leaves.shape[1]]


def _next_false(flags: Flags) -> Ints:
    """Return, for each cell, the first step from there on that is not set."""
    steps = flags.shape[1]
    unset = np.where(flags, steps, np.arange(steps))
    return np.minimum.accumulate(unset[:, ::-1], axis=1)[:, ::-1]


def _charged_by_departure(there: Flags, power_kw: Floats, so_far_kwh: float) -> Floats:
    """Return, at each departure, the kWh that were charged since the departure before."""
    departs = ~there & np.roll(there, 1, axis=1)
    departs[:, 0] = False
    taken_kwh = np.maximum.accumulate((so_far_kwh + power_kw.cumsum(axis=1) * STEP_H) * departs, 1)
    return np.diff(taken_kwh, axis=1, prepend=0)
