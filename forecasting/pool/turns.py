"""What assets deliver in each quarter hour when they take turns. Arrays are assets x steps.

A turn is one asset's activation. It moves power while it lasts, and afterwards the asset takes
that energy back, which the others must make up for. Times are seconds from any common origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import STEP_S
from forecasting.pool import firm
from forecasting.pool.correlation import over_duration
from forecasting.pool.firm import LEAST_VARIANCE, RUN_S, Assets

# These are a turn's figures. They are stored in this order, so a new one goes at the end.
# The first four depend on its start: how long it can last, the power at which the asset then runs,
# the deviation of a quarter hour's power, and how much that hangs on timing.
BY_START, FIGURES = 4, 11
HOLD, RUNNING, SD, TIMING = range(BY_START)
# The rest are the asset's: the range of its power, the lowest and highest that its own controller
# asks for, the chance that a hold breaks, its record's shortfall, and its errors' correlation.
SPAN, OWN_LOWEST, OWN_HIGHEST, RISK, SHORTFALL, CORRELATION, IS_STORAGE = range(BY_START, FIGURES)
# These are the rows of the terms, which can be added over turns. FLOOR is how far below zero
# the rebounds could take the sum.
COUNT, POWER, WIDTH, FLOOR, COMMON, OWN_SQUARED = range(6)
# An asset that is let go runs at once, for RUN_S at most. The mean of many fades about this fast.
PAYBACK_S = RUN_S / 2
SINGLE: Any = np.float32  # This precision halves the memory that a large pool's tables take.
FEEDS_IN_KW, NO_REBOUND_KW = 0.5, 0.02
STEP_VARIANCE = 1 / (1 + STEP_S / RUN_S)  # of what is either on or off, relative to one moment's


@dataclass(frozen=True)
class Turns:
    sign: int  # -1 for a reduction
    edges_s: Floats  # of the steps
    baseline_kw: Floats
    figures: Floats  # FIGURES x turns
    start_s: Floats
    end_s: Floats

    def __len__(self) -> int:
        return len(self.start_s)

    def select(self, rows: Ints) -> "Turns":
        chosen = self.baseline_kw[rows], self.figures[:, rows], self.start_s[rows], self.end_s[rows]
        return Turns(self.sign, self.edges_s, *chosen)

    def terms(self) -> Floats:
        """Return each turn's terms, as rows x turns x steps."""
        start_s, end_s = self.start_s[:, None], self.end_s[:, None]
        from_s, to_s = self.edges_s[:-1].clip(start_s, end_s), self.edges_s[1:].clip(start_s, end_s)
        figures, lengths_s = self.figures[..., None], np.diff(self.edges_s)
        terms = held_terms(
            self.sign * (figures[RUNNING] - self.baseline_kw),
            figures,
            (to_s - from_s) / lengths_s,
            (from_s + to_s) / 2 - start_s,
        )
        back_kw = self._rebound_kw(np.maximum(terms[POWER] @ lengths_s, 0))
        range_kw = (figures[OWN_HIGHEST] - figures[OWN_LOWEST]) * (back_kw > NO_REBOUND_KW)
        on_or_off = STEP_VARIANCE * back_kw * np.maximum(range_kw - back_kw, 0)
        variance = np.minimum(figures[SD] ** 2, on_or_off)
        terms[COUNT] += range_kw > 0
        terms[POWER] -= back_kw
        terms[WIDTH] += range_kw
        terms[FLOOR] = range_kw
        terms[COMMON] += np.sqrt(figures[CORRELATION] * variance)
        terms[OWN_SQUARED] += (1 - figures[CORRELATION]) * variance
        return terms

    def _rebound_kw(self, owed_kws: Floats) -> Floats:
        """Return the power by which each asset takes its energy back, as its controller can."""
        limit_kw = self.figures[OWN_LOWEST if self.sign > 0 else OWN_HIGHEST, :, None]
        room_kw = np.maximum(self.sign * (self.baseline_kw - limit_kw), 0)
        since_s = np.maximum(self.edges_s - self.end_s[:, None], 0)
        paid_kws = owed_kws[:, None] * (1 - np.exp(-since_s / PAYBACK_S))
        paid_kws[:, 1:] = np.minimum(paid_kws[:, 1:], (room_kw * np.diff(since_s)).cumsum(axis=1))
        return np.asarray(np.diff(paid_kws) / np.diff(self.edges_s))


@dataclass(frozen=True)
class Resources:
    """The turns that assets offer in one direction, for a start in each step."""

    sign: int
    edges_s: Floats
    starts_s: Floats  # They are the edges, but a step that is under way starts now.
    baseline_kw: Floats
    by_start: Floats  # BY_START x assets x steps
    traits: Floats  # the other figures x assets
    exclusive_pairs: Ints  # pairs x 2

    def __len__(self) -> int:
        return len(self.baseline_kw)

    @classmethod
    def offered(
        cls, assets: Assets, sign: int, offer_start_s: float, edges_s: Floats, now_s: float
    ) -> "Resources":
        """Return what offers from `offer_start_s` promise for steps of any start and length."""
        offers, summed = assets.directions[sign > 0], firm.summed_baseline(assets)
        held_kw = [firm.held_power_kw(summed, each) for each in assets.directions]
        lowest_kw, highest_kw = firm.power_range(assets, held_kw)
        stated_sd, timing = firm.stated_uncertainty(offers, assets.confidence)
        step_sd = stated_sd * np.maximum(offers.hold_s / STEP_S, 1) ** timing
        hold_s = offers.hold_s * (offers.power_kw > 0) * offers.is_proven
        span_kw = highest_kw - lowest_kw
        rows = hold_s, held_kw[sign > 0], np.minimum(step_sd, span_kw[:, None]), timing
        starts_s = np.maximum(edges_s[:-1], now_s)
        at = ((starts_s - offer_start_s) // STEP_S).astype(int)
        is_open = (at >= 0) & (at < hold_s.shape[1]) & (starts_s < edges_s[1:])
        by_start = np.array(rows, SINGLE)[..., at * is_open]
        by_start[HOLD] *= is_open
        # A battery's own controller follows the home, and seldom goes to either end of its range.
        is_storage = lowest_kw < -FEEDS_IN_KW
        traits = (
            span_kw,
            np.where(is_storage, assets.baseline_kw.min(axis=1), lowest_kw),
            np.where(is_storage, assets.baseline_kw.max(axis=1), highest_kw),
            1 - assets.confidence,
            offers.shortfall[:, 0],
            over_duration(assets.correlation, STEP_S),
            is_storage,
        )
        baseline_kw = _means(assets.baseline_kw, edges_s - offer_start_s)
        pairs = np.array(assets.exclusive_pairs, int).reshape(-1, 2)
        return cls(sign, edges_s, starts_s, baseline_kw, by_start, np.array(traits, SINGLE), pairs)

    @classmethod
    def joined(cls, parts: Sequence["Resources"]) -> "Resources":
        firsts = np.cumsum([0, *map(len, parts)])
        return replace(
            parts[0],
            baseline_kw=np.concatenate([each.baseline_kw for each in parts]),
            by_start=np.concatenate([each.by_start for each in parts], axis=1),
            traits=np.concatenate([each.traits for each in parts], axis=1),
            exclusive_pairs=np.concatenate(
                [each.exclusive_pairs + first for each, first in zip(parts, firsts, strict=False)]
            ),
        )

    def between(self, first: int, end: int) -> "Resources":
        """Return the steps from `first` up to `end`."""
        return replace(
            self,
            edges_s=self.edges_s[first : end + 1],
            starts_s=self.starts_s[first:end],
            baseline_kw=self.baseline_kw[:, first:end],
            by_start=self.by_start[..., first:end],
        )

    def reserve(self, asset: int, from_s: float, to_s: float) -> None:
        """Cut an asset's holds, so that no turn reaches into that time."""
        hold_s = self.by_start[HOLD, asset]
        free_s = np.where(self.starts_s < to_s, np.maximum(from_s - self.starts_s, 0), np.inf)
        np.minimum(hold_s, free_s, out=hold_s)

    def turns(self, assets: Ints, steps: Ints) -> Turns:
        """Return the assets' longest turns from those steps. They end on an edge."""
        figures = np.concatenate([self.by_start[:, assets, steps], self.traits[:, assets]])
        start_s = self.starts_s[steps]
        end_s = self.edges_s[np.searchsorted(self.edges_s, start_s + figures[HOLD], "right") - 1]
        return Turns(self.sign, self.edges_s, self.baseline_kw[assets], figures, start_s, end_s)


def held_terms(
    moved_kw: Floats, figures: Floats | Sequence[Floats], share: Floats, elapsed_s: Floats
) -> Floats:
    """Return the terms of assets that are held for a share of each step, as `offer_terms` would."""
    power_kw = share * moved_kw
    on_or_off = STEP_VARIANCE * np.abs(moved_kw * (figures[SPAN] - moved_kw))
    variance = share**2 * np.minimum(figures[SD] ** 2, on_or_off)
    # A hold that breaks does so at any moment of it.
    broken = figures[RISK] * elapsed_s / np.maximum(figures[HOLD], 1) + figures[SHORTFALL]
    lost_kw = broken * np.maximum(power_kw, 0)
    least = LEAST_VARIANCE * (figures[TIMING] * power_kw) ** 2
    terms = np.zeros((OWN_SQUARED + 1, *power_kw.shape), SINGLE)
    terms[COUNT], terms[POWER], terms[WIDTH] = share, power_kw - lost_kw, share * figures[SPAN]
    terms[COMMON] = np.sqrt(figures[CORRELATION] * variance + lost_kw**2)
    terms[OWN_SQUARED] = np.maximum((1 - figures[CORRELATION]) * variance, least)
    terms[OWN_SQUARED] += lost_kw * power_kw
    return terms


def firm_kw(terms: Floats) -> Floats:
    """Return the power that summed terms reach with the pool's confidence. It can be negative."""
    sd = np.sqrt(np.maximum(terms[COMMON] ** 2 + terms[OWN_SQUARED], 0))
    above_floor_kw = np.maximum(terms[POWER] + terms[FLOOR], 0)
    return np.asarray(
        firm.low_end_kw(above_floor_kw, sd, terms[WIDTH], terms[COUNT]) - terms[FLOOR]
    )


def _means(values: Floats, edges_s: Floats) -> Floats:
    """Return the means of quarter-hourly values over steps that touch two quarter hours at most."""
    first = (edges_s[:-1] // STEP_S).astype(int)
    share = np.minimum(((first + 1) * STEP_S - edges_s[:-1]) / np.diff(edges_s), 1)
    early, late = (values[:, (first + more).clip(0, values.shape[1] - 1)] for more in (0, 1))
    return np.asarray(late + share.astype(SINGLE) * (early - late))
