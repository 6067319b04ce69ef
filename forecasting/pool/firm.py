"""The firm power that many assets move together for a duration. Arrays are assets x steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEP_S, STEPS_PER_DAY
from forecasting.pool.alignment import shift_repeating
from forecasting.pool.correlation import over_duration
from forecasting.pool.spread import MOST_SKEW, TINY, skewed

CONFIDENCE = 0.95
# These are the rows of the terms, which can be added over assets and over pools.
ROWS = 7
ASSETS, POWER, SITES_FIRM, SPAN, COMMON, OWN_SQUARED, UNPROVEN = range(ROWS)
# Margins are in standard deviations. A normal error needs 1.64, but few assets are far from normal.
MARGIN, MARGIN_FOR_ONE = 1.7, 1.5
RUN_S = HOUR_S  # how long an asset usually runs at a time
FEW_ASSETS = 16  # The sum of so few is too lumpy for its skewness to be trusted.
LEAST_VARIANCE = 0.2  # This is relative. Even a run that the baseline is sure of may not come.


@dataclass(frozen=True)
class Shifts:
    """One direction of the assets' own offers."""

    sign: int  # -1 for a reduction
    hold_s: Floats
    power_kw: Floats
    firm_kw: Floats
    # These have one column: the share by which its offers are kept less often than stated, and 1
    # if they count towards the firm power, else 0.
    shortfall: Floats
    is_proven: Floats


@dataclass(frozen=True)
class Assets:
    baseline_kw: Floats
    directions: tuple[Shifts, Shifts]
    confidence: Floats  # one for each asset
    correlation: Floats  # one for each asset
    exclusive_pairs: Sequence[tuple[int, int]]  # pairs of which only one may be taken


def offer_terms(assets: Assets, durations_s: Sequence[int]) -> Floats:
    """Return the additive terms of the assets' offers, as directions x durations x rows x steps.

    An asset's offer is a mean over its whole hold, which may be a night without any heating and
    the morning after. So it is first turned into the power at which the asset runs while it is
    held, and that is set against the baseline of the duration asked for.
    """
    steps = assets.baseline_kw.shape[1]
    summed = summed_baseline(assets)
    held_kw = [held_power_kw(summed, each) for each in assets.directions]
    lowest_kw, highest_kw = power_range(assets, held_kw)
    span_kw = (highest_kw - lowest_kw)[:, None]
    terms = np.empty((2, len(durations_s), ROWS, steps))
    for direction, (offers, running_kw) in enumerate(zip(assets.directions, held_kw, strict=True)):
        stated_sd, timing = stated_uncertainty(offers, assets.confidence)
        for number, duration_s in enumerate(durations_s):
            length = duration_s // STEP_S
            usual_kw = (summed[:, length : length + steps] - summed[:, :steps]) / length
            power_kw = offers.sign * (running_kw - usual_kw)
            is_in = (offers.hold_s >= duration_s) & (offers.power_kw > 0)
            for one, other in assets.exclusive_pairs:
                both, wins = is_in[one] & is_in[other], power_kw[one] >= power_kw[other]
                is_in[one] &= ~both | wins
                is_in[other] &= ~(both & wins)
            share = duration_s / np.maximum(offers.hold_s, duration_s)
            # A part of the hold is less sure than the whole. But nothing varies more than what is
            # either fully on or off, and that evens out over its runs.
            on_or_off = np.abs(power_kw * (span_kw - power_kw)) / (1 + duration_s / RUN_S)
            counted = is_in * offers.is_proven
            variance = counted * np.minimum((stated_sd / share**timing) ** 2, on_or_off)
            # A hold that breaks does so at any moment of it. On a bad day more of them break.
            breaks = (1 - assets.confidence[:, None]) * share
            # Where a record shows more failures than that, they are taken to deliver nothing.
            lost_kw = counted * (breaks / 2 + offers.shortfall) * power_kw
            correlation = over_duration(assets.correlation, duration_s).astype(power_kw.dtype)[
                :, None
            ]
            least = counted * LEAST_VARIANCE * (timing * power_kw) ** 2
            own = np.maximum((1 - correlation) * variance, least) + 2 / 3 * lost_kw * power_kw
            terms[direction, number] = (
                is_in.sum(axis=0),
                (is_in * power_kw - lost_kw).sum(axis=0, dtype=float),
                (counted * offers.firm_kw).sum(axis=0, dtype=float),
                (counted * span_kw).sum(axis=0, dtype=float),
                np.sqrt(correlation * variance + lost_kw**2).sum(axis=0),
                own.sum(axis=0),
                np.maximum(((is_in - counted) * power_kw).sum(axis=0, dtype=float), 0),
            )
    return terms


def firm_kw(terms: Floats) -> Floats:
    """Return the firm power of the proven assets."""
    sd = np.sqrt(terms[COMMON] ** 2 + terms[OWN_SQUARED])
    power_kw = np.maximum(terms[POWER] - terms[UNPROVEN], 0)
    count = terms[ASSETS] * power_kw / (power_kw + terms[UNPROVEN] + TINY)
    return low_end_kw(power_kw, sd, terms[SPAN], count)


def low_end_kw(power_kw: Floats, sd: Floats, span_kw: Floats, count: Floats) -> Floats:
    """Return what a sum reaches with CONFIDENCE. Within its span, it is skewed as a beta."""
    count, room_kw = np.maximum(count, 1), np.maximum(span_kw - power_kw, 0)
    skew = 2 * (room_kw - power_kw) * sd / (power_kw * room_kw + sd**2 + TINY)
    skew = skew.clip(-MOST_SKEW, MOST_SKEW) * count / (count + FEW_ASSETS)
    return np.asarray(np.maximum(power_kw + sd * skewed(-MARGIN - MARGIN_FOR_ONE / count, skew), 0))


def summed_baseline(assets: Assets) -> Floats:
    """Return the baselines' cumulative sums, which reach a day past their end."""
    longer = shift_repeating(assets.baseline_kw, 0, assets.baseline_kw.shape[1] + STEPS_PER_DAY + 1)
    return np.hstack([np.zeros_like(longer[:, :1]), longer.cumsum(axis=1)])


def held_power_kw(summed: Floats, offers: Shifts) -> Floats:
    """Return the power at which an asset runs while it is held, for a start at each step."""
    return _mean_over(summed, offers.hold_s) + offers.sign * offers.power_kw


def power_range(assets: Assets, held_kw: list[Floats]) -> tuple[Floats, Floats]:
    """Return each asset's lowest power and its highest, as far as its offer shows them."""
    seen = np.hstack(
        [
            np.where(offers.hold_s > 0, running_kw, assets.baseline_kw)
            for offers, running_kw in zip(assets.directions, held_kw, strict=True)
        ]
    )
    return np.minimum(seen.min(axis=1), 0), seen.max(axis=1)


def stated_uncertainty(offers: Shifts, confidence: Floats) -> tuple[Floats, Floats]:
    """Return the deviation of each offer's power, and how much that hangs on timing, from 0 to 1.

    The less of a power is firm, the more it hangs on when the asset happens to run, and the faster
    its uncertainty grows in a shorter part of the hold.
    """
    z_scores = [NormalDist().inv_cdf(each) for each in confidence.clip(0.6, 0.99).tolist()]
    sd = (offers.power_kw - offers.firm_kw) / np.array(z_scores, offers.power_kw.dtype)[:, None]
    sd[offers.firm_kw <= 0] = np.inf  # A firm power of zero only says that the deviation is large.
    return sd, np.clip(1.2 * (1 - offers.firm_kw / (offers.power_kw + 1e-6)), 0, 1)


def _mean_over(summed: Floats, hold_s: Floats) -> Floats:
    """Return the mean over each step's hold, from cumulative sums."""
    length = np.clip(hold_s / STEP_S, 1, STEPS_PER_DAY)
    whole = length.astype(int)
    ends = np.arange(hold_s.shape[1]) + whole
    low, high = (np.take_along_axis(summed, ends + more, axis=1) for more in (0, 1))
    gained = low + (length - whole) * (high - low) - summed[:, : hold_s.shape[1]]
    return np.asarray(gained / length, summed.dtype)
