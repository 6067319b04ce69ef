"""Splits a power into assets' turns, and finds the most that can be split."""

from dataclasses import replace

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import STEP_S
from forecasting.pool.firm import RUN_S
from forecasting.pool.turns import (
    COMMON,
    HOLD,
    IS_STORAGE,
    POWER,
    RUNNING,
    SINGLE,
    Resources,
    Turns,
    firm_kw,
    held_terms,
)

# An asset is of use only if it adds more power than it adds to the error that all share.
LEAST_KW, LEAST_OF_COMMON = 0.01, 1.2
SEARCH_ROUNDS = 6
SAMPLE, BACK_OFF = 500, 0.97  # A large pool's power is sought on a sample, then proven on all.
MOST_CUTS, TRIM_ROUNDS = 16, 4
LAST_SHARE = 0.2  # Nobody is called to make up for a step of which less than this is left.
LONGEST_RELEASE_S, RELEASE_POWER = 4 * RUN_S, 1.5
SLACK_KW = 1e-4


class Splitter:
    def __init__(self, resources: Resources) -> None:
        self._resources = own = resources
        lengths_s, left_s = np.diff(own.edges_s), own.edges_s[1:] - own.starts_s
        share = np.maximum(left_s / lengths_s, 0).astype(SINGLE)
        moved_kw = own.sign * (own.by_start[RUNNING] - own.baseline_kw)
        figures = [*own.by_start, *own.traits[..., None]]
        # These are the terms of a turn's first step, for a start in each step.
        self._first = held_terms(moved_kw, figures, share, (left_s / 2).astype(SINGLE))
        least_kw = np.maximum(LEAST_OF_COMMON * self._first[COMMON], LEAST_KW * share)
        self._is_useful = (own.by_start[HOLD] >= left_s) & (self._first[POWER] > least_kw)
        self._is_open = share > LAST_SHARE
        rest_s = np.maximum(own.edges_s[-1] - own.starts_s, 1)
        reach = self._is_useful * np.minimum(own.by_start[HOLD] / rest_s, 1)
        self._drop_excluded((reach * moved_kw) @ rest_s)
        # Those that last longest go first, since they cause the least rebound before the end.
        useful = np.flatnonzero(self._is_useful.any(axis=1))
        merit = reach[useful].sum(axis=1) / self._is_useful[useful].sum(axis=1)
        self._by_merit = useful[np.argsort(-merit, kind="stable")]

    def most_kw(self) -> float:
        """Return the most power that turns can reach in every step, with the pool's confidence."""
        ranked = self._by_merit
        if len(ranked) <= 2 * SAMPLE:
            return self._search(ranked, 1.0)
        sample = ranked[np.linspace(0, len(ranked) - 1, SAMPLE).astype(int)]
        power_kw, factor = self._search(sample, len(ranked) / SAMPLE), BACK_OFF
        while power_kw > LEAST_KW:
            if self._reached_kw(self._sweep(ranked, power_kw)[2]) >= power_kw:
                return power_kw
            power_kw, factor = factor * power_kw, factor**2
        return 0.0

    def split(
        self, power_kw: float, burdens: Floats, booked: Floats | None = None
    ) -> tuple[Ints, Turns] | None:
        """Return assets and turns that reach the power, or None. The least burdened go first.

        `booked` holds the summed terms of turns that are under way. With it, the answer is never
        None: an order that has been accepted gets as near to its power as it can.
        """
        fair = self._by_merit[np.argsort(burdens[self._by_merit], kind="stable")]
        for ranked in (fair, self._by_merit):
            assets, steps, total = self._sweep(ranked, power_kw, booked)
            if self._reached_kw(total) >= power_kw:
                break
        else:
            if booked is not None:
                assets, steps, total = self._sweep(self._by_merit, power_kw, booked, persists=True)
            elif (most_kw := self.most_kw()) >= power_kw:  # A few large assets can fit that better.
                assets, steps, total = self._sweep(self._by_merit, most_kw)
            else:
                return None
        order = np.argsort(burdens[assets], kind="stable")[::-1]
        turns = self._trim(self._resources.turns(assets[order], steps[order]), total, power_kw)
        kept = np.flatnonzero(turns.end_s > turns.start_s)
        return assets[order][kept], turns.select(kept)

    def _drop_excluded(self, worth: Floats) -> None:
        """Keep the worthier of each two assets that exclude each other."""
        one, other = self._resources.exclusive_pairs.T
        self._is_useful[np.where(worth[one] >= worth[other], other, one)] = False

    def _reached_kw(self, total: Floats) -> float:
        return float(firm_kw(total)[self._is_open].min(initial=np.inf))

    def _search(self, ranked: Ints, weight: float) -> float:
        """Bisect for the most power. The first try is what all the assets could give at once."""
        useful = self._first[:, ranked] * self._is_useful[ranked]
        if not self._is_useful[ranked].any(axis=0).all():
            return 0.0
        low_kw, high_kw = 0.0, weight * float(useful[POWER].sum(axis=0).min())
        power_kw = max(self._reached_kw(weight * useful.sum(axis=1, dtype=float)), high_kw / 8)
        for _ in range(SEARCH_ROUNDS + 1):
            reached_kw = self._reached_kw(self._sweep(ranked, power_kw, weight=weight)[2])
            if reached_kw >= power_kw:
                low_kw = reached_kw
            else:
                high_kw = power_kw
            if low_kw > BACK_OFF * high_kw:
                break
            power_kw = (low_kw + high_kw) / 2
        return low_kw

    def _sweep(
        self,
        ranked: Ints,
        power_kw: float,
        booked: Floats | None = None,
        weight: float = 1.0,
        *,
        persists: bool = False,
    ) -> tuple[Ints, Ints, Floats]:
        """Go through the steps, and call as many further assets as each one lacks.

        Return the assets, their first steps and the summed terms. It stops at a step that cannot
        be filled, unless it `persists`. Each asset stands for `weight` of its like.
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
            reached_kw = firm_kw(total[:, step, None] + weight * sums.cumsum(axis=1))
            is_enough = reached_kw >= power_kw + SLACK_KW
            if not is_enough.any() and not persists:
                break
            called = free[: np.argmax(is_enough if is_enough.any() else reached_kw)]
            first_steps[called] = step
            terms = self._resources.turns(ranked[called], first_steps[called]).terms()
            total += weight * terms.sum(axis=1, dtype=float)
            is_short = firm_kw(total) < power_kw
        return ranked[first_steps >= 0], first_steps[first_steps >= 0], total

    def _trim(self, turns: Turns, total: Floats, power_kw: float) -> Turns:
        """Drop or end early, in their order, the turns without which every step still holds."""
        needed_kw = np.where(self._is_open, np.minimum(firm_kw(total), power_kw), -np.inf)

        def holds(changes: Floats) -> Flags:
            return np.asarray((firm_kw(total[:, None] + changes) >= needed_kw).all(axis=1))

        terms, edges_s = turns.terms(), turns.edges_s[:-1]
        for cut_s in edges_s[:: -(-len(edges_s) // MOST_CUTS)].tolist():
            rows = np.flatnonzero(turns.end_s > np.maximum(turns.start_s, cut_s))
            shorter = replace(turns.select(rows), end_s=np.maximum(turns.start_s[rows], cut_s))
            changes, left = shorter.terms() - terms[:, rows], np.arange(len(rows))
            for _ in range(TRIM_ROUNDS):
                if not len(left := left[holds(changes[:, left])]):
                    break
                together = holds(changes[:, left].cumsum(axis=1, dtype=float))
                done, left = np.split(left, [np.argmin(np.append(together, False))])
                total = total + changes[:, done].sum(axis=1, dtype=float)
                terms[:, rows[done]] += changes[:, done]
                turns.end_s[rows[done]] = shorter.end_s[done]
        return turns


def staggered(turns: Turns) -> Turns:
    """Return the turns, with those that last to the end lengthened so that their rebound is level.

    Whoever waits comes to owe more, so they are let go quickly at first and then more slowly.
    No turn outlasts its hold.
    """
    last_s, duration_s = turns.edges_s[-1], turns.edges_s[-1] - turns.edges_s[0]
    slack_s = np.maximum(turns.start_s + turns.figures[HOLD] - last_s, 0)
    owed_kws = np.maximum(turns.terms()[POWER] @ np.diff(turns.edges_s), 1)
    # Only paused loads come back at full power. The others are spread just enough for a ramp.
    is_sharp = (turns.sign < 0) & (turns.figures[IS_STORAGE] == 0)
    ramp_s, end_s = min(duration_s, STEP_S), turns.end_s.copy()
    # After a pause that is shorter than a heater's run, a long wait adds more than it spreads.
    sharp_s = LONGEST_RELEASE_S if duration_s >= RUN_S else duration_s
    for group, spread_s in ((is_sharp, sharp_s), (~is_sharp, ramp_s)):
        if len(rows := np.flatnonzero(group & (turns.end_s >= last_s))):
            rows = rows[np.argsort(slack_s[rows], kind="stable")]
            before = (owed_kws[rows].cumsum() - owed_kws[rows]) / owed_kws[rows].sum()
            # If the holds are short, a wider spread would only gather the releases at their ends.
            longest_s = min(spread_s, np.quantile(slack_s[rows], 0.9))
            end_s[rows] += np.minimum(longest_s * before**RELEASE_POWER, slack_s[rows])
    return replace(turns, end_s=np.floor(end_s))
