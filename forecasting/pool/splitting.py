"""Splits a power into assets' turns, and finds the most that can be split."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import STEP_S, TICK_S
from forecasting.pool.turns import (
    HABITS,
    HIGHEST_LEVEL,
    HOLD,
    IS_BATTERY,
    LEVEL,
    LOWEST_LEVEL,
    POWER,
    RUNNING,
    SINGLE,
    WEATHER,
    Resources,
    Turns,
    at_level,
    firm_kw,
    held_terms,
)

# An asset is of use only if it adds more power than it adds to the error that all share.
LEAST_KW, LEAST_OF_SHARED = 0.01, 1.2
SEARCH_ROUNDS, CLOSE_ENOUGH = 7, 0.97
MOST_CUTS, TRIM_ROUNDS = 16, 4
LAST_SHARE = 0.2  # Nobody is called to make up for a step of which less than this is left.
LOWER_LEVELS = (0.5, 0.7, 0.8, HIGHEST_LEVEL)  # A battery's power is cut by each in turn.
HANDOVER_PARTS_S = (2 * TICK_S, TICK_S)
SLACK_KW = 1e-4


class _Plan(NamedTuple):
    assets: Ints
    first_steps: Ints
    total: Floats  # the summed terms
    reached_kw: float  # in the weakest step


class Splitter:
    def __init__(self, resources: Resources, weights: Floats | None = None) -> None:
        """In a sample of a pool, each asset stands for `weights` of its like."""
        self._resources = own = resources
        self._weights = np.ones(len(own), SINGLE) if weights is None else weights.astype(SINGLE)
        lengths_s, left_s = np.diff(own.edges_s), own.edges_s[1:] - own.starts_s
        share = np.maximum(left_s / lengths_s, 0).astype(SINGLE)
        figures = [*own.by_start, *own.traits[..., None]]
        # These are the terms of a turn's first step, for a start in each step.
        self._first = held_terms(own.sign, own.baseline_kw, figures, share)
        shared_kw = self._first[HABITS] + self._first[WEATHER]
        least_kw = np.maximum(LEAST_OF_SHARED * shared_kw, LEAST_KW * share)
        self._is_useful = (own.by_start[HOLD] >= left_s) & (self._first[POWER] > least_kw)
        self._is_open = share > LAST_SHARE
        rest_s = np.maximum(own.edges_s[-1] - own.starts_s, 1)
        reach = self._is_useful * np.minimum(own.by_start[HOLD] / rest_s, 1)
        # An asset's worth is about proportional to the energy that its turn can move.
        self.worth = (reach * self._first[POWER]) @ rest_s
        self._drop_excluded()
        self._first *= self._weights[:, None]
        # Those that last longest go first, since they cause the least rebound before the end.
        useful = np.flatnonzero(self._is_useful.any(axis=1))
        merit = reach[useful].sum(axis=1) / self._is_useful[useful].sum(axis=1)
        self._by_merit = useful[np.argsort(-merit, kind="stable")]

    def most_kw(self) -> float:
        """Return the most power that turns can reach in every step, with the pool's confidence."""
        return self._best.reached_kw if self._best else 0.0

    def can_reach(self, power_kw: float) -> bool:
        is_reached = self._sweep(self._by_merit, power_kw).reached_kw >= power_kw
        return is_reached or self.most_kw() >= power_kw

    def split(
        self, power_kw: float, burdens: Floats, booked: Floats | None = None
    ) -> tuple[Ints, Turns] | None:
        """Return assets and turns that reach the power, or None. The least burdened go first.

        `booked` holds the summed terms of turns that are under way. With it, the answer is never
        None: an order that has been accepted gets as near to its power as it can.
        """
        fair = self._by_merit[np.argsort(burdens[self._by_merit], kind="stable")]
        for ranked in (fair, self._by_merit):
            if (plan := self._sweep(ranked, power_kw, booked)).reached_kw >= power_kw:
                break
        else:
            if booked is not None:
                plan = self._sweep(self._by_merit, power_kw, booked, persists=True)
            elif self._best and self._best.reached_kw >= power_kw:
                plan = self._best  # A few large assets can fit a higher power better.
            else:
                return None
        order = np.argsort(burdens[plan.assets], kind="stable")[::-1]
        assets, steps = plan.assets[order], plan.first_steps[order]
        turns = self._trim(self._resources.turns(assets, steps), plan.total, power_kw)
        free_s = self._resources.starts_s[steps] + self._resources.free_s[assets, steps]
        np.minimum(turns.figures[HOLD], free_s - turns.start_s, out=turns.figures[HOLD])
        kept = np.flatnonzero(turns.end_s > turns.start_s)
        return assets[kept], turns.select(kept)

    def _drop_excluded(self) -> None:
        """Keep the worthier of each two assets that exclude each other."""
        one, other = self._resources.exclusive_pairs.T
        dropped = np.where(self.worth[one] >= self.worth[other], other, one)
        self._is_useful[dropped], self.worth[dropped] = False, 0

    def _reached_kw(self, total: Floats) -> float:
        return float(firm_kw(total)[self._is_open].min(initial=np.inf))

    @cached_property
    def _best(self) -> _Plan | None:
        """Search for the plan of the most power. The first try is that of all assets at once."""
        if not self._is_useful.any(axis=0).all():
            return None
        useful = (self._first * self._is_useful).sum(axis=1, dtype=float)
        best, low_kw, high_kw = None, 0.0, float(useful[POWER].min())
        power_kw = max(self._reached_kw(useful), high_kw / 8)
        for _ in range(SEARCH_ROUNDS):
            if (plan := self._sweep(self._by_merit, power_kw)).reached_kw >= power_kw:
                best, low_kw = plan, plan.reached_kw
            else:
                high_kw = power_kw
            if low_kw > CLOSE_ENOUGH * high_kw:
                break
            power_kw = (low_kw + high_kw) / 2
        return best

    def _sweep(
        self, ranked: Ints, power_kw: float, booked: Floats | None = None, *, persists: bool = False
    ) -> _Plan:
        """Go through the steps, and call as many further assets as each one lacks.

        It stops at a step that cannot be filled, unless it `persists`.
        """
        total = np.zeros(self._first.shape[::2]) if booked is None else booked.copy()
        first_steps = np.full(len(ranked), -1)
        is_short = firm_kw(total) < power_kw
        for step in np.flatnonzero(self._is_open).tolist():
            if not is_short[step]:
                continue
            free = np.flatnonzero((first_steps < 0) & self._is_useful[ranked, step])
            sums = np.zeros((len(total), len(free) + 1))
            sums[:, 1:] = self._first[:, ranked[free], step]
            reached_kw = firm_kw(total[:, step, None] + sums.cumsum(axis=1))
            is_enough = reached_kw >= power_kw + SLACK_KW
            if not is_enough.any() and not persists:
                break
            called = free[: np.argmax(is_enough if is_enough.any() else reached_kw)]
            first_steps[called] = step
            terms = self._resources.turns(ranked[called], first_steps[called]).terms()
            total += self._weights[ranked[called]].astype(float) @ terms
            is_short = firm_kw(total) < power_kw
        is_called = first_steps >= 0
        return _Plan(ranked[is_called], first_steps[is_called], total, self._reached_kw(total))

    def _trim(self, turns: Turns, total: Floats, power_kw: float) -> Turns:
        """Cut the turns back, in their order, as far as every step still holds."""
        needed_kw = np.where(self._is_open, np.minimum(firm_kw(total), power_kw), -np.inf)

        def holds(changes: Floats) -> Flags:
            return np.asarray((firm_kw(total[:, None] + changes) >= needed_kw).all(axis=1))

        terms = turns.terms()
        for rows, less in _cuts(turns):
            changes, left = less.terms() - terms[:, rows], np.arange(len(rows))
            for _ in range(TRIM_ROUNDS):
                if not len(left := left[holds(changes[:, left])]):
                    break
                together = holds(changes[:, left].cumsum(axis=1, dtype=float))
                done, left = np.split(left, [np.argmin(np.append(together, False))])
                total = total + changes[:, done].sum(axis=1, dtype=float)
                cut = rows[done]
                terms[:, cut] += changes[:, done]
                turns.start_s[cut], turns.end_s[cut] = less.start_s[done], less.end_s[done]
                turns.figures[:, cut] = less.figures[:, done]
        return turns


def _cuts(turns: Turns) -> Iterator[tuple[Ints, Turns]]:
    """Yield rows with smaller versions of their turns, as those then stand, the coarsest first."""

    def chosen(is_wanted: Flags) -> tuple[Ints, Turns]:
        rows = np.flatnonzero(is_wanted & (turns.end_s > turns.start_s))
        return rows, turns.select(rows)

    edges_s = turns.edges_s
    for cut_s in edges_s[: -1 : -(-(len(edges_s) - 1) // MOST_CUTS)].tolist():
        rows, own = chosen(turns.end_s > cut_s)
        yield rows, replace(own, end_s=np.maximum(own.start_s, cut_s))
    is_settable = (turns.figures[IS_BATTERY] > 0) & (turns.sign * turns.figures[RUNNING] > 0)
    for share in LOWER_LEVELS:
        rows, own = chosen(is_settable & (share * turns.figures[LEVEL] >= LOWEST_LEVEL))
        yield rows, replace(own, figures=at_level(own.figures, share))
    # Where one asset hands over to another, the two need not overlap for a whole step.
    for part_s in HANDOVER_PARTS_S:
        is_long = turns.end_s - turns.start_s - part_s >= STEP_S
        is_on_edge = np.isin(turns.start_s, edges_s[1:]) & (turns.start_s % STEP_S == 0)
        rows, own = chosen(is_long & is_on_edge)
        yield rows, replace(own, start_s=own.start_s + part_s)
        is_long = turns.end_s - turns.start_s - part_s >= STEP_S
        rows, own = chosen(is_long & np.isin(turns.end_s, edges_s[:-1]))
        yield rows, replace(own, end_s=own.end_s - part_s)
