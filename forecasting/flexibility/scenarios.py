"""Turns what each scenario would allow into what can be promised with a given confidence."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints, weighted_quantiles
from forecasting.core.time import HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import LONGEST_HOLD_S, SHORTER_HOLDS_S, Shift
from forecasting.flexibility.plan import Plan
from forecasting.flexibility.steering import RISK_MULTIPLES, Caution

ENOUGH_SCENARIOS = 20
SMALLEST_KW = 0.05
FIRM_GRAIN_KW = 0.001
USUAL_CONFIDENCE = 0.95
BOLDEST = 0.2  # No promise is read at a risk that is further above the stated one.
NEIGHBOURS = 4  # the starts within an hour, on either side


class Level(NamedTuple):
    """How cautiously one direction's scenarios are read. The audit sets it; `promise` reads it."""

    confidence: float
    hold: Caution = Caution()
    firm: Caution = Caution()


class Levels(NamedTuple):
    stated: float  # the confidence that the offer states
    reduce: Level
    increase: Level

    @classmethod
    def at(cls, confidence: float) -> "Levels":
        """Return the levels of an asset without a record, which are the stated confidence."""
        return cls(confidence, Level(confidence), Level(confidence))

    def of(self, sign: int) -> Level:
        return self.increase if sign > 0 else self.reduce


def attainable(confidence: float, weights: Floats) -> float:
    """Return the confidence that can be stated with past days of these weights.

    A new day falls below the least of n once in n + 1 times. The audit's cuts make up for few
    days as far as the usual confidence, but its weeks of record cannot vouch for more.
    """
    count = _distinct(weights) if weights.any() else 0.0
    return min(confidence, max(math.floor(1000 * count / (count + 1)) / 1000, USUAL_CONFIDENCE))


def spread(samples: Floats, weights: Floats, confidence: float) -> Floats:
    """Return each column's lower bounds at the steering's risks.

    The rows of `samples` are the days that have these weights. The fewer they are, the further
    out in their tail they are read.
    """
    count, risk = _distinct(weights), 1 - confidence
    risks = np.minimum(RISK_MULTIPLES * risk, risk + BOLDEST)
    levels = np.maximum((risks * (count + 1) - 0.5) / count, 1e-9)
    return weighted_quantiles(samples.T, weights, levels).T


def _distinct(weights: Floats) -> float:
    """Return how many equally likely days would tell as much as days of these weights."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def promise(
    longest: Floats,
    moved_kw: Floats,
    rebound_kw: Floats,
    starts: Ints,
    weights: Floats,
    level: Level,
    tick_s: int,
    plan: Plan,
    sure_kw: Floats | None = None,
    ticks_per_value: int = 1,
) -> Shift:
    """Return one direction of an offer. Time runs in ticks, and the weights add up to 1.

    `longest` is scenarios x starts: how many ticks an activation could last.
    `moved_kw` is scenarios x ticks: by how much it would differ from the baseline.
    `sure_kw` is the part of that from which the firm power is read, if not all of it.
    Each value of these two may stand for several ticks, which saves much memory.
    `rebound_kw` is per tick: how fast that can be undone afterwards.
    A hold is cut so that it is undone before the next activation in the `plan`.

    The audit steers what this returns. So every limit on a hold belongs in `longest`, and the
    result is narrowed only by `restrict`.
    """
    hours = tick_s / HOUR_S
    possible = spread(longest, weights, level.confidence)
    possible = np.floor(np.clip(possible, 0, LONGEST_HOLD_S // tick_s))
    holds = level.hold.read(possible, 1).astype(int)
    summed = _running_sums(moved_kw)
    sure_summed = None if sure_kw is None else _running_sums(sure_kw)
    undone = np.concatenate([[0], np.cumsum(np.maximum(rebound_kw, 0))]) * hours

    def mean_kw(sums: Floats, holds: Ints) -> Floats:
        """Return each scenario's mean power over the holds."""
        moved = _sum_before(sums, starts + holds, ticks_per_value)
        moved -= _sum_before(sums, starts, ticks_per_value)
        return moved / np.maximum(holds, 1)

    def recovered(holds: Ints, moved_kw: Floats) -> Ints:
        """Return the tick by which the scenarios' mean is made up for."""
        ends, moved_kwh = starts + holds, np.maximum(weights @ moved_kw, 0) * holds * hours
        ticks = np.minimum(np.searchsorted(undone, undone[ends] + moved_kwh), len(rebound_kw))
        return np.asarray(np.maximum(ticks, ends))

    def shift(holds: Ints) -> Shift:
        moved_kw = mean_kw(summed, holds)
        sure_kw = moved_kw if sure_summed is None else mean_kw(sure_summed, holds)
        power_kw, most_kw = np.maximum(weights @ moved_kw, 0), np.maximum(weights @ sure_kw, 0)
        doubt_kw = most_kw - np.clip(spread(sure_kw, weights, level.confidence), 0, most_kw)
        # A few days decide a tail, and those may have missed one start by mere chance.
        doubt_kw = np.maximum(doubt_kw, _mean_nearby(doubt_kw, most_kw > 0))
        firm_kw = np.maximum(most_kw - doubt_kw, 0)
        return Shift(
            hold_s=holds.astype(float) * tick_s,
            power_kw=power_kw,
            firm_kw=level.firm.read(firm_kw, FIRM_GRAIN_KW),
            rebound_kwh=np.asarray(power_kw * holds * hours),
            recovery_s=(recovered(holds, moved_kw) - starts - holds) * float(tick_s),
            firm_spread_kw=firm_kw,
        )

    if plan.spans:
        until, fitting = plan.free_until(starts, tick_s), np.zeros_like(holds)
        for bit in reversed(range(int(holds.max()).bit_length())):
            tried = np.minimum(fitting + 2**bit, holds)
            fitting = np.where(recovered(tried, mean_kw(summed, tried)) <= until, tried, fitting)
        holds, possible = (
            fitting,
            np.where(fitting < holds, np.minimum(possible, fitting), possible),
        )
    shorter = tuple(
        replace(shift(np.minimum(holds, most_s // tick_s)), firm_spread_kw=None)
        for most_s in SHORTER_HOLDS_S
        if most_s < holds.max() * tick_s
    )
    return replace(shift(holds), hold_spread_s=possible * tick_s, shorter=shorter)


def promise_in_ticks(
    longest: Floats,
    moved_kw: Floats,
    rebound_kw: Floats,
    weights: Floats,
    level: Level,
    plan: Plan,
    sure_kw: Floats | None = None,
) -> Shift:
    """Return `promise` for a start at each step. Powers are by step, and `longest` is in ticks."""
    terms = np.arange(longest.shape[1]) * TICKS_PER_STEP, weights, level, TICK_S, plan
    rebound_kw = rebound_kw.repeat(TICKS_PER_STEP)
    return promise(longest, moved_kw, rebound_kw, *terms, sure_kw, TICKS_PER_STEP)


def _sum_before(sums: Floats, ticks: Ints, ticks_per_value: int) -> Floats:
    """Return each row's sum before these ticks, from the running sums of its values."""
    if ticks_per_value == 1:
        return sums[:, ticks]
    whole, part = np.divmod(ticks, ticks_per_value)
    before = sums[:, whole]
    return np.asarray(ticks_per_value * before + part * (sums[:, whole + (part > 0)] - before))


def _running_sums(values: Floats) -> Floats:
    """Return each row's sum before each place, and last its total."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


def _mean_nearby(values: Floats, counts: Flags) -> Floats:
    """Return each row's mean over the NEIGHBOURS of each place, of those that count."""
    sums, places = _running_sums(np.vstack([values * counts, counts])), np.arange(len(counts))
    first, end = (
        np.maximum(places - NEIGHBOURS, 0),
        np.minimum(places + NEIGHBOURS + 1, len(counts)),
    )
    near = sums[:, end] - sums[:, first]
    return np.asarray(near[:-1] / np.maximum(near[-1], 1))


def stratified_uniform(count: int, stride: float = 0.6180339887) -> Floats:
    """Return evenly spread numbers between 0 and 1. Those of unrelated strides are independent."""
    return (np.argsort(np.argsort(np.arange(count) * stride % 1)) + 0.5) / count


def deviates(count: int, stride: float) -> Floats:
    """Return evenly spread numbers that are close to standard normal ones."""
    ranks = stratified_uniform(count, stride)
    return np.asarray(0.6 * np.log(ranks / (1 - ranks)))


def pad_scenarios(paths: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the paths that have weight, repeated if few, their shares, and an error for each.

    The errors spread from -1 to 1 without any history, and shrink to 0 as real paths come in.
    """
    real = np.flatnonzero(weights > 0)
    lacking = max(1 - len(real) / ENOUGH_SCENARIOS, 0)
    rows = np.resize(real, max(len(real), ENOUGH_SCENARIOS))
    shares = np.ones(len(rows)) if lacking else weights[rows]
    spread = (2 * stratified_uniform(len(rows)) - 1) * len(rows) / (len(rows) - 1)
    return paths[rows], shares / shares.sum(), lacking**2 * spread


def restrict(shift: Shift, allowed: Flags | bool = True) -> Shift:
    """Return the shift without the steps that are not allowed, or would move next to nothing."""
    # A step without a hold keeps its spread, since a bolder choice might have offered it.
    kept = allowed & ((shift.power_kw >= SMALLEST_KW) | (shift.hold_s == 0))
    arrays = {name: each * kept for name, each in vars(shift).items() if type(each) is np.ndarray}
    return Shift(**arrays, shorter=tuple(restrict(each, kept) for each in shift.shorter))


def without_slivers(shift: Shift, running_kw: float, least_s: float = STEP_S) -> Shift:
    """Return the shift without firm powers that rest on less than `least_s` at `running_kw`.

    A device that is either on or off then barely met the hold on some day, and may next miss it.
    """

    def cleared(each: Shift) -> Shift:
        least_kw = running_kw * least_s / np.maximum(each.hold_s, 2 * least_s)
        firm_kw, spread_kw = each.firm_kw, each.firm_spread_kw
        spread_kw = None if spread_kw is None else spread_kw * (spread_kw >= least_kw)
        return replace(each, firm_kw=firm_kw * (firm_kw >= least_kw), firm_spread_kw=spread_kw)

    return shift.map(cleared)
