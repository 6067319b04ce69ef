"""What assets deliver in each quarter hour when they take turns. Arrays are assets x steps.

A turn is one asset's activation. It moves power while it lasts, and afterwards the asset takes
that energy back, which the others must make up for. Times are seconds from any common origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import HOUR_S, STEP_S
from forecasting.pool import firm
from forecasting.pool.correlation import over_duration
from forecasting.pool.firm import LEAST_VARIANCE, RUN_S, Assets

# These are a turn's figures. They are stored in this order, so a new one goes at the end.
# The first five depend on its start: how long it can last, the power at which the asset then runs,
# that power's share of its full one, the deviation of a quarter hour's power, and how much that
# hangs on timing.
BY_START, FIGURES = 5, 13
HOLD, RUNNING, LEVEL, SD, TIMING = range(BY_START)
# The rest are the asset's: the range of its power, the lowest and highest that its own controller
# asks for, the time that its rebound takes, the share of it that fails, its errors' correlation,
# 1 if it is a battery, and 1 if the errors that it shares come from the weather.
SPAN, OWN_LOWEST, OWN_HIGHEST, PAYBACK, SHORTFALL, CORRELATION = range(BY_START, FIGURES - 2)
IS_BATTERY, FOLLOWS_WEATHER = FIGURES - 2, FIGURES - 1
# These are the rows of the terms, which can be added over turns. FLOOR is how far below zero
# the rebounds could take the sum. HABITS and WEATHER are errors that assets share.
COUNT, POWER, WIDTH, FLOOR, HABITS, WEATHER, OWN_SQUARED = range(7)
# A load that is let go makes up for the run that it has missed, which takes about RUN_S.
# A building gets its heat back more slowly, since most of what it lacks is in its walls.
PAYBACK_S, BUILDING_PAYBACK_S = RUN_S, 4 * HOUR_S
SINGLE: Any = np.float32  # This precision halves the memory that a large pool's tables take.
NO_REBOUND_KW = 0.02
# An inverter follows a smaller share of its power poorly. Its full power is known only roughly
# from its offer, so a larger share might be more than it has, and be refused.
LOWEST_LEVEL, HIGHEST_LEVEL = 0.1, 0.9
# For that reason, and for its standby loss, only this share of its energy is spread. Otherwise
# all batteries would run out together, in an order's last minutes.
SPREAD_SHARE = 0.95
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

    def held_shares(self) -> Floats:
        """Return the share of each step for which each turn runs."""
        held_s = self.edges_s.clip(self.start_s[:, None], self.end_s[:, None])
        return np.asarray(np.diff(held_s) / np.diff(self.edges_s))

    def held_terms(self) -> Floats:
        """Return the terms without the rebounds."""
        return held_terms(self.sign, self.baseline_kw, self.figures[..., None], self.held_shares())

    def terms(self) -> Floats:
        """Return each turn's terms, as rows x turns x steps."""
        figures, terms = self.figures[..., None], self.held_terms()
        back_kw = self.rebound_kw(terms[POWER])
        range_kw = (figures[OWN_HIGHEST] - figures[OWN_LOWEST]) * (back_kw > NO_REBOUND_KW)
        on_or_off = STEP_VARIANCE * back_kw * np.maximum(range_kw - back_kw, 0)
        variance = np.minimum(figures[SD] ** 2, on_or_off)
        terms[COUNT] += range_kw > 0
        terms[POWER] -= back_kw
        terms[WIDTH] += range_kw
        terms[FLOOR] = range_kw
        _add_shared(terms, figures, np.sqrt(figures[CORRELATION] * variance))
        terms[OWN_SQUARED] += (1 - figures[CORRELATION]) * variance
        return terms

    def rebound_kw(self, moved_kw: Floats) -> Floats:
        """Return the power by which each asset takes back what it moved, as its controller can."""
        lengths_s = np.diff(self.edges_s)
        owed_kws = np.maximum(moved_kw @ lengths_s, 0)
        limit_kw = self.figures[OWN_LOWEST if self.sign > 0 else OWN_HIGHEST, :, None]
        room_kw = np.maximum(self.sign * (self.baseline_kw - limit_kw), 0)
        if len(rows := np.flatnonzero(self.figures[IS_BATTERY])):
            # An emptied battery cannot give what it would have given. And where it would have
            # stopped charging because it was full, it goes on. A filled one does the opposite.
            usual_kw = -self.sign * self.baseline_kw[rows]
            room_kw[rows] = np.maximum.accumulate(usual_kw.clip(0), axis=1) - usual_kw
        since_s = np.maximum(self.edges_s - self.end_s[:, None], 0)
        paid_kws = owed_kws[:, None] * np.minimum(since_s / self.figures[PAYBACK, :, None], 1)
        paid_kws[:, 1:] = np.minimum(paid_kws[:, 1:], (room_kw * np.diff(since_s)).cumsum(axis=1))
        return np.asarray(np.diff(paid_kws) / lengths_s)


@dataclass(frozen=True)
class Resources:
    """The turns that assets offer in one direction, for a start in each step."""

    sign: int
    edges_s: Floats
    starts_s: Floats  # They are the edges, but a step that is under way starts now.
    baseline_kw: Floats
    by_start: Floats  # BY_START x assets x steps
    free_s: Floats  # for how long from each start the asset is not reserved
    traits: Floats  # the other figures x assets
    risk: Floats  # that an asset's hold breaks
    exclusive_pairs: Ints  # pairs x 2

    def __len__(self) -> int:
        return len(self.baseline_kw)

    @classmethod
    def offered(
        cls,
        assets: Assets,
        kinds: Sequence[str | None],
        sign: int,
        offer_start_s: float,
        edges_s: Floats,
        now_s: float,
    ) -> "Resources":
        """Return what offers from `offer_start_s` promise for steps of any start and length."""
        offers, summed = assets.directions[sign > 0], firm.summed_baseline(assets)
        held_kw = [firm.held_power_kw(summed, each) for each in assets.directions]
        lowest_kw, highest_kw = firm.power_range(assets, held_kw)
        stated_sd, timing = firm.stated_uncertainty(offers, assets.confidence)
        step_sd = stated_sd * np.maximum(offers.hold_s / STEP_S, 1) ** timing
        hold_s = offers.hold_s * (offers.power_kw > 0) * offers.is_proven
        span_kw = highest_kw - lowest_kw
        step_sd = np.minimum(step_sd, span_kw[:, None])
        rows = hold_s, held_kw[sign > 0], np.ones_like(hold_s), step_sd, timing
        starts_s = np.maximum(edges_s[:-1], now_s)
        at = ((starts_s - offer_start_s) // STEP_S).astype(int)
        is_open = (at >= 0) & (at < hold_s.shape[1]) & (starts_s < edges_s[1:])
        by_start = np.array(rows, SINGLE)[..., at * is_open]
        by_start[HOLD] *= is_open
        # A battery's own controller follows the home, and seldom goes to either end of its range.
        is_battery = np.array([kind == "battery" for kind in kinds])
        traits = (
            span_kw,
            np.where(is_battery, assets.baseline_kw.min(axis=1), lowest_kw),
            np.where(is_battery, assets.baseline_kw.max(axis=1), highest_kw),
            [BUILDING_PAYBACK_S if kind == "heat_pump" else PAYBACK_S for kind in kinds],
            offers.shortfall[:, 0],
            over_duration(assets.correlation, STEP_S),
            is_battery,
            [kind in ("battery", "heat_pump") for kind in kinds],
        )
        baseline_kw = _means(assets.baseline_kw, edges_s - offer_start_s)
        tables = by_start, np.full_like(by_start[HOLD], np.inf), np.array(traits, SINGLE)
        pairs = np.array(assets.exclusive_pairs, int).reshape(-1, 2)
        return cls(sign, edges_s, starts_s, baseline_kw, *tables, 1 - assets.confidence, pairs)

    @classmethod
    def joined(cls, parts: Sequence["Resources"]) -> "Resources":
        firsts = np.cumsum([0, *map(len, parts)])
        return replace(
            parts[0],
            baseline_kw=np.concatenate([each.baseline_kw for each in parts]),
            by_start=np.concatenate([each.by_start for each in parts], axis=1),
            free_s=np.concatenate([each.free_s for each in parts]),
            traits=np.concatenate([each.traits for each in parts], axis=1),
            risk=np.concatenate([each.risk for each in parts]),
            exclusive_pairs=np.concatenate(
                [each.exclusive_pairs + first for each, first in zip(parts, firsts, strict=False)]
            ),
        )

    def reserve(self, asset: int, from_s: float, to_s: float) -> None:
        """Keep an asset's turns from reaching into that time."""
        free_s = np.where(self.starts_s < to_s, np.maximum(from_s - self.starts_s, 0), np.inf)
        np.minimum(self.free_s[asset], free_s, out=self.free_s[asset])

    def with_breaks(self) -> "Resources":
        """Return the resources with an allowance for holds that break, on average halfway.

        What the pool promises needs that. An order's plan does not, since the pool then calls one
        of the assets that the allowance has left spare.
        """
        traits, hold_s = self.traits.copy(), self.by_start[HOLD]
        usual_s = hold_s.sum(axis=1) / np.maximum(np.count_nonzero(hold_s, axis=1), 1)
        used = np.minimum((self.edges_s[-1] - self.edges_s[0]) / np.maximum(usual_s, 1), 1)
        traits[SHORTFALL - BY_START] += used * self.risk / 2
        return replace(self, traits=traits)

    def between(self, first: int, end: int) -> "Resources":
        """Return the turns for an order from step `first` up to `end`.

        A battery's hold is a store of energy. It is spread over the rest of the order, at a lower
        power, since one that comes and goes at full power would be too coarse a step.
        """
        edges_s, starts_s = self.edges_s[first : end + 1], self.starts_s[first:end]
        by_start, free_s = self.by_start[..., first:end].copy(), self.free_s[:, first:end]
        rows = np.flatnonzero(self.traits[IS_BATTERY - BY_START])
        own = by_start[:, rows]
        wanted_s = np.maximum(np.minimum(edges_s[-1] - starts_s, free_s[rows]), 1)
        is_spread = (self.sign * own[RUNNING] > 0) & (own[HOLD] < wanted_s)
        own[HOLD] *= np.where(is_spread, SPREAD_SHARE, 1)
        level = np.clip(own[HOLD] / wanted_s, LOWEST_LEVEL, HIGHEST_LEVEL)
        own[SD] = np.where(is_spread, _later_rms(own[SD], own[HOLD] > 0), own[SD])
        own = at_level(own, np.where(is_spread, level, 1))
        own[HOLD] = np.round(own[HOLD])
        by_start[:, rows] = own
        np.minimum(by_start[HOLD], free_s, out=by_start[HOLD])
        tables = self.baseline_kw[:, first:end], by_start, free_s, self.traits, self.risk
        return Resources(self.sign, edges_s, starts_s, *tables, self.exclusive_pairs)

    def turns(self, assets: Ints, steps: Ints) -> Turns:
        """Return the assets' longest turns from those steps. They end on an edge."""
        figures = np.concatenate([self.by_start[:, assets, steps], self.traits[:, assets]])
        start_s = self.starts_s[steps]
        end_s = self.edges_s[np.searchsorted(self.edges_s, start_s + figures[HOLD], "right") - 1]
        return Turns(self.sign, self.edges_s, self.baseline_kw[assets], figures, start_s, end_s)


def at_level(figures: Floats, share: Floats | float) -> Floats:
    """Return batteries' figures at a share of their power, at which they last so much longer."""
    changed = figures.copy()
    changed[[RUNNING, LEVEL]] *= share
    changed[HOLD] /= share
    return changed


def held_terms(
    sign: int, baseline_kw: Floats, figures: Floats | Sequence[Floats], share: Floats
) -> Floats:
    """Return the terms of assets that are held for a share of each step."""
    moved_kw = sign * (figures[RUNNING] - baseline_kw)
    power_kw = share * moved_kw
    # Left alone, a load would run either as it does when held, or at the other end of its range.
    other_kw = sign * (baseline_kw - figures[OWN_LOWEST if sign > 0 else OWN_HIGHEST])
    other_kw = np.where(figures[IS_BATTERY], figures[SPAN] - moved_kw, other_kw)
    on_or_off = STEP_VARIANCE * np.abs(moved_kw * other_kw)
    variance = share**2 * np.minimum(figures[SD] ** 2, on_or_off)
    lost_kw = figures[SHORTFALL] * np.maximum(power_kw, 0)
    least = LEAST_VARIANCE * (figures[TIMING] * power_kw) ** 2
    terms = np.zeros((OWN_SQUARED + 1, *power_kw.shape), SINGLE)
    terms[COUNT], terms[POWER], terms[WIDTH] = share, power_kw - lost_kw, share * figures[SPAN]
    _add_shared(terms, figures, np.sqrt(figures[CORRELATION] * variance + lost_kw**2))
    terms[OWN_SQUARED] = np.maximum((1 - figures[CORRELATION]) * variance, least)
    terms[OWN_SQUARED] += lost_kw * power_kw
    return terms


def firm_kw(terms: Floats) -> Floats:
    """Return the power that summed terms reach with the pool's confidence. It can be negative."""
    sd = np.sqrt(np.maximum(terms[HABITS] ** 2 + terms[WEATHER] ** 2 + terms[OWN_SQUARED], 0))
    above_floor_kw = np.maximum(terms[POWER] + terms[FLOOR], 0)
    return np.asarray(
        firm.low_end_kw(above_floor_kw, sd, terms[WIDTH], terms[COUNT]) - terms[FLOOR]
    )


def _add_shared(terms: Floats, figures: Floats | Sequence[Floats], error_kw: Floats) -> None:
    by_weather_kw = figures[FOLLOWS_WEATHER] * error_kw
    terms[WEATHER] += by_weather_kw
    terms[HABITS] += error_kw - by_weather_kw


def _later_rms(values: Floats, is_known: Flags) -> Floats:
    """Return the root mean square of the known values from each step on."""
    squares, counts = (each[:, ::-1].cumsum(axis=1) for each in (is_known * values**2, is_known))
    return np.asarray(np.sqrt(squares / np.maximum(counts, 1))[:, ::-1])


def _means(values: Floats, edges_s: Floats) -> Floats:
    """Return the means of quarter-hourly values over steps that touch two quarter hours at most."""
    first = (edges_s[:-1] // STEP_S).astype(int)
    share = np.minimum(((first + 1) * STEP_S - edges_s[:-1]) / np.diff(edges_s), 1)
    early, late = (values[:, (first + more).clip(0, values.shape[1] - 1)] for more in (0, 1))
    return np.asarray(late + share.astype(SINGLE) * (early - late))
