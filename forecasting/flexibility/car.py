"""A car's offers, from the past days on which it was plugged in, or away, as it is now.

Those days give its stays, what it needed in each, and which car it was. Its controller then says
when it will charge that.
"""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.car import (
    CHARGING_KW,
    SMALLEST_STAY_KWH,
    CarLimits,
    CarPhysics,
    StayHistory,
)
from forecasting.controllers.car_control import Charging
from forecasting.controllers.catch_up import CatchUp
from forecasting.core.arrays import Flags, Floats, Ints, next_false
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_H, STEP_S, TICKS_PER_STEP
from forecasting.flexibility.offer import Offer, Storage
from forecasting.flexibility.plan import Plan, recovery_steps
from forecasting.flexibility.scenarios import (
    Levels,
    promise,
    promise_in_ticks,
    restrict,
    stratified_uniform,
    without_slivers,
)
from forecasting.flexibility.simulation import simulate

FEWEST_DAYS = 10
# A day on which the car came up to this much later still tells when it leaves.
LATER_STEPS = 12
CATCH_UP_SHARE = 0.85  # of its rate: a car takes less when nearly full


@dataclass(frozen=True)
class Car:
    plugged: bool
    power_kw: float
    max_kw: float | None
    stays: StayHistory
    longest_idle_steps: float  # Plugged in for longer without charging, it is out of its routine.
    charging: Charging | None

    @property
    def is_waiting(self) -> bool:
        """Return whether it has not begun to charge, as when it waits for a timer or the sun."""
        return self.power_kw < CHARGING_KW and self.stays.charged_kwh < SMALLEST_STAY_KWH


@dataclass(frozen=True)
class Stays:
    """Scenarios of a car's coming stays, as scenarios x steps."""

    rows: Flags  # which of the forecasts' paths they are
    shares: Floats
    there: Flags
    rate_kw: Floats
    power_kw: Floats
    catch_up_kw: Floats  # what it could take after a pause

    def forecast(self, power: Forecast) -> Forecast:
        """Return these scenarios as a forecast whose paths keep the rows of `power`."""
        found = Forecast.of_paths(self.power_kw, self.shares)
        paths = np.tile(found.mean, (len(self.rows), 1))
        paths[self.rows] = self.power_kw
        return replace(found, paths=paths, path_weights=power.path_weights)


def coming_stays(car: Car, plugged: Forecast, power: Forecast, plan: Plan) -> Stays | None:
    """Return the scenarios, or None if too few past days are like today."""
    rows, present = _similar_days(car, plugged, power, is_disturbed=plan.is_disturbed)
    if rows.sum() < FEWEST_DAYS or car.stays.rate_kw < CHARGING_KW:
        return None
    there, power_kw = present > 0.99, np.maximum(power.paths[rows], 0) * (present > 0)
    numbers = _stay_numbers(present > 0)
    this_stay = np.logical_and.accumulate(present > 0, axis=1) & car.plugged
    stay_kwh = _stay_sums(power_kw, numbers) * STEP_H
    rate_kw = _rates_kw(car, numbers, power_kw, stay_kwh, this_stay)
    left_kwh, catch_up_kw = _left_kwh(car, len(there))[:, None], rate_kw * there
    is_begun = this_stay & (not car.is_waiting and not plan.is_disturbed)
    power_kw[is_begun] = _charged(left_kwh, np.where(this_stay, car.power_kw, 0.0), numbers)[
        is_begun
    ]
    if charging := car.charging:
        allowed_kw = np.minimum(charging.allowed_kw[rows], rate_kw) * present
        if not plan.is_disturbed:
            is_full = car.power_kw < CHARGING_KW and (charging.is_full or charging.is_at_once)
            stay_kwh = np.where(this_stay, left_kwh * (not is_full), stay_kwh)
            allowed_kw[:, 0] = np.maximum(allowed_kw[:, 0], car.power_kw * this_stay[:, 0])
        # As far as the rule fails to explain the past, past days stay as they were.
        follows = stratified_uniform(len(there), 0.4142135624) < charging.trust
        power_kw[follows] = _charged(stay_kwh, allowed_kw, numbers)[follows]
        catch_up_kw = np.minimum(catch_up_kw, charging.allowed_kw[rows])
        if charging.is_solar:  # It may never fill, and then cannot make up for a pause.
            catch_up_kw *= stay_kwh.max() <= _stay_sums(catch_up_kw, numbers) * STEP_H
    weights = plugged.path_weights[rows]
    return Stays(rows, weights / weights.sum(), there, rate_kw, power_kw, catch_up_kw)


def car_offer(car: Car, stays: Stays, steps: int, levels: Levels, plan: Plan) -> Offer:
    there, power_kw, shares, starts = stays.there, stays.power_kw, stays.shares, np.arange(steps)
    leaves = next_false(there)[:, :steps]
    needed_kwh = _needed_kwh(leaves, power_kw)
    likely_charges = shares @ (needed_kwh >= SMALLEST_STAY_KWH) >= 0.5
    left_kwh = float(shares @ needed_kwh[:, 0])
    # No caution makes up for a car that too often stays away, so the steering has no say in this.
    comes = (shares @ there >= levels.stated - 1e-9)[:steps] | (starts < np.median(leaves[:, 0]))
    staying = (leaves - starts) * comes
    # Its being there uses up most of the risk. So each need is moved by a standard deviation, to
    # the side that would break the promise.
    most_kwh = needed_kwh + car.stays.spread_kwh * (needed_kwh > 0)
    sure_kw = _ended_early(power_kw, there, car.stays.sure_share)
    pause = np.minimum(staying, _longest_pauses(leaves, most_kwh, stays.catch_up_kw))
    boost = np.minimum(staying, _longest_boosts(_needed_kwh(leaves, sure_kw), stays.rate_kw))
    del staying, most_kwh, leaves, needed_kwh
    terms = shares @ np.maximum(stays.catch_up_kw - power_kw, 0), starts, shares, levels.reduce
    reduce = promise(pause, power_kw, *terms, STEP_S, plan, sure_kw)
    del pause, sure_kw
    spare_kw = np.maximum(stays.rate_kw * there - power_kw, 0)
    increase = promise_in_ticks(
        boost * TICKS_PER_STEP, spare_kw, shares @ power_kw, shares, levels.increase, plan
    )

    so_far_kwh, rate_kw = car.stays.charged_kwh * car.plugged, float(shares @ stays.rate_kw[:, 0])
    by_departure_kwh = _charged_by_departure(there[:, :steps], power_kw[:, :steps], so_far_kwh)
    usual_kwh = float(np.mean(car.stays.past_kwh or [0]))
    storage = Storage(
        capacity_kwh=so_far_kwh + left_kwh if car.plugged else usual_kwh,
        content_kwh=so_far_kwh if car.plugged else None,
        max_power_kw=round(rate_kw, 3),
        usage_kw=shares @ by_departure_kwh / STEP_H,
    )
    # A car that charges at once has no more to give; what seems so is its ramps and its taper.
    faster = (increase.power_kw > (1 - CATCH_UP_SHARE) * rate_kw) | (increase.hold_s == 0)
    baseline_kw = shares @ power_kw[:, :steps]
    is_free = np.ones(steps, bool)
    if plan:
        planned_kw = planned_power(stays.rate_kw, stays.catch_up_kw, there, power_kw, plan)
        planned_kw = shares @ planned_kw[:, :steps]
        is_free, baseline_kw = ~recovery_steps(plan, baseline_kw, planned_kw), planned_kw
    elif car.plugged:
        baseline_kw[0] = max(car.power_kw, 0)
    slowest_kw = float(stays.rate_kw.min())
    reduce = without_slivers(restrict(reduce, likely_charges & is_free), slowest_kw)
    increase = without_slivers(restrict(increase, faster & is_free), slowest_kw)
    return Offer(baseline_kw, reduce, increase, storage)


def planned_power(
    rate_kw: Floats | float, catch_up_kw: Floats | float, there: Flags, free_kw: Floats, plan: Plan
) -> Floats:
    """Return each scenario's power under a plan. It catches up when it may, unless it leaves."""
    there = there | (free_kw > 0)
    needed_kwh = _needed_kwh(next_false(there), free_kw)
    full_kw, most_kw = (np.maximum(there * each, free_kw) for each in (rate_kw, catch_up_kw))
    physics, limits = CarPhysics(free_kw, there, needed_kwh), CarLimits(full_kw, needed_kwh)
    controller, owed_kwh = CatchUp(free_kw, most_kw, STEP_H), np.full(len(there), plan.owed_kwh)
    return simulate(physics, controller, limits, owed_kwh, there.shape[1], plan)[0]


def longest_in_hindsight(
    plugged: Floats, power_kw: Floats, usual_kw: float, catch_up_kw: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Return the longest pause and boost from each past step, in steps, and the car's rate.

    They are NaN in a stay that has a gap or has not ended, since its need is then unknown.
    """
    there, starts = ~(plugged[None] <= 0.99), np.arange(len(plugged))
    numbers, known_kw = _stay_numbers(there), np.nan_to_num(power_kw[None])
    leaves, peaks_kw = next_false(there), _stay_peaks(known_kw, numbers)
    is_shown = _stay_sums(known_kw, numbers) >= 2 * np.maximum(peaks_kw, CHARGING_KW)
    rate_kw = np.where(is_shown & np.isinf(catch_up_kw).any(), peaks_kw, usual_kw)
    needed_kwh = _needed_kwh(leaves, known_kw)
    most_kw = np.maximum(np.minimum(rate_kw, catch_up_kw), known_kw)
    holds = _longest_pauses(leaves, needed_kwh, most_kw), _longest_boosts(needed_kwh, rate_kw)
    unknown = np.where(
        leaves < len(starts), 0 * _stay_sums((power_kw + plugged)[None], numbers), np.nan
    )
    pauses, boosts = (np.clip(each, 0, leaves - starts) + unknown for each in holds)
    return pauses[0], boosts[0], rate_kw[0]


def pauses_from_now(car: Car, there: Flags, catch_up_kw: Floats) -> Floats:
    """Return for how many steps the present stay's charging can wait, in each scenario."""
    leaves, left_kwh = next_false(there)[:, :1], _left_kwh(car, len(there))[:, None]
    return _longest_pauses(leaves, left_kwh, catch_up_kw)[:, 0]


def _similar_days(
    car: Car, plugged: Forecast, power: Forecast, *, is_disturbed: bool
) -> tuple[Flags, Floats]:
    """Return which past days are like today, and for what share of each step it was there."""
    present, there = plugged.paths.copy(), plugged.paths > 0.99
    if car.plugged:
        like = there[:, :LATER_STEPS].any(axis=1)
        if car.is_waiting and not is_disturbed and not car.charging:
            first = np.minimum(there.argmax(axis=1), LATER_STEPS)
            like &= power.paths[np.arange(len(there)), first] < CHARGING_KW
        present[~np.logical_or.accumulate(there, axis=1)] = 1
    else:
        like = ~there[:, 0]
        present[:, 0] = 0
    # Days out of its routine say nothing of a car that is back in it.
    is_charging = power.paths >= CHARGING_KW
    idle = (there & ~is_charging).cumsum(axis=1)
    idle -= np.maximum.accumulate(idle * is_charging, axis=1)
    like &= idle.max(axis=1) <= car.longest_idle_steps
    like &= (plugged.path_weights > 0) & (power.path_weights > 0)
    return like, present[like]


def _rates_kw(
    car: Car, numbers: Ints, power_kw: Floats, stay_kwh: Floats, this_stay: Flags
) -> Floats:
    """Return the power that the car of each stay can take. A home may have several."""
    slowest_kw, fastest_kw = car.stays.rates_kw
    if car.charging and car.charging.is_solar:  # Its peaks are the sun's.
        return np.full(numbers.shape, car.max_kw or fastest_kw)
    peaks_kw = _stay_peaks(power_kw, numbers)
    is_shown = stay_kwh >= np.maximum(2 * peaks_kw * STEP_H, SMALLEST_STAY_KWH)
    rate_kw = np.where(is_shown, np.clip(peaks_kw, slowest_kw, fastest_kw), car.stays.rate_kw)
    if present_kw := car.stays.present_rate_kw:
        rate_kw[this_stay] = present_kw
    return np.minimum(rate_kw, car.max_kw or np.inf)


def _left_kwh(car: Car, count: int) -> Floats:
    """Return scenarios of what the present stay still needs, from the past ones that took more."""
    so_far_kwh = car.stays.charged_kwh
    larger = sorted(kwh - so_far_kwh for kwh in car.stays.past_kwh if kwh > so_far_kwh)
    # It may be about to stop, or take more than it ever has.
    least_kwh = min(larger, default=0.0) * car.is_waiting
    left_kwh = np.array([least_kwh, *larger, max(larger, default=0) + car.stays.rate_kw])
    return np.asarray(
        np.interp(stratified_uniform(count), np.linspace(0, 1, len(left_kwh)), left_kwh)
    )


def _charged(stay_kwh: Floats, allowed_kw: Floats, numbers: Ints) -> Floats:
    """Return the power of a car that takes what it is allowed until it has each stay's energy."""
    before_kw = allowed_kw.cumsum(axis=1) - allowed_kw
    is_first = numbers != np.roll(numbers, 1, axis=1)
    before_kw -= np.maximum.accumulate(before_kw * is_first, axis=1)
    return np.asarray(np.clip(stay_kwh / STEP_H - before_kw, 0, allowed_kw))


def _ended_early(power_kw: Floats, there: Flags, share: float) -> Floats:
    """Return the power if each stay's charging ended after this share of its energy."""
    numbers = _stay_numbers(there | (power_kw > 0))
    return _charged(share * _stay_sums(power_kw, numbers) * STEP_H, power_kw, numbers)


def _stay_numbers(there: Flags) -> Ints:
    """Return a number for each stay of all scenarios. It goes on until the next stay begins."""
    begins = there & ~np.roll(there, 1, axis=1)
    begins[:, 0] = True
    return begins.cumsum().reshape(there.shape)


def _stay_sums(values: Floats, numbers: Ints) -> Floats:
    return np.asarray(np.bincount(numbers.ravel(), values.ravel())[numbers], dtype=float)


def _stay_peaks(values: Floats, numbers: Ints) -> Floats:
    firsts = np.flatnonzero(np.diff(numbers.ravel(), prepend=0))
    return np.asarray(np.maximum.reduceat(values.ravel(), firsts)[numbers - 1])


def _longest_pauses(leaves: Ints, needed_kwh: Floats, catch_up_kw: Floats) -> Floats:
    """Return the steps from each start after which it can just charge its need before it leaves."""
    longest = np.empty(leaves.shape)
    for number, most_kw in enumerate(catch_up_kw):
        could_kwh = np.append(0, most_kw.cumsum()) * STEP_H * CATCH_UP_SHARE
        spare_kwh = could_kwh[leaves[number]] - needed_kwh[number]
        longest[number] = np.searchsorted(could_kwh, spare_kwh + 1e-9) - 1
    return longest - np.arange(leaves.shape[1])


def _longest_boosts(needed_kwh: Floats, rate_kw: Floats) -> Floats:
    return CATCH_UP_SHARE * needed_kwh / (rate_kw[:, : needed_kwh.shape[1]] * STEP_H)


def _needed_kwh(leaves: Ints, power_kw: Floats) -> Floats:
    """Return the kWh that it charges from each step until it leaves."""
    charged_kwh = np.zeros((len(power_kw), power_kw.shape[1] + 1))
    np.cumsum(power_kw * STEP_H, axis=1, out=charged_kwh[:, 1:])
    by_then_kwh: Floats = np.take_along_axis(charged_kwh, leaves, axis=1)
    return by_then_kwh - charged_kwh[:, : leaves.shape[1]]


def _charged_by_departure(there: Flags, power_kw: Floats, so_far_kwh: float) -> Floats:
    """Return, at each departure, the kWh that were charged since the departure before."""
    departs = ~there & np.roll(there, 1, axis=1)
    departs[:, 0] = False
    taken_kwh = np.maximum.accumulate((so_far_kwh + power_kw.cumsum(axis=1) * STEP_H) * departs, 1)
    return np.diff(taken_kwh, axis=1, prepend=0)
