"""The quantiles and means of past values, from histograms, which cost far less than sorting."""

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY
from forecasting.core.model import LEVELS
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, kernel

DAYS = 70
HALF_LIVES = 5  # Days that are older than this many half-lives are left out.
OTHER_TYPE_WEIGHT = 0.3
# Values are sorted into bins at these ranks, finest in the tails.
RANKS = (1 - np.cos(np.linspace(0, np.pi, 48))) / 2
_EVERY_BIN = np.ones(len(RANKS))
# Expected values are sorted into this many classes, each of which borrows from those near it.
CLASSES = 24
_APART = np.abs(np.subtract.outer(np.arange(CLASSES), np.arange(CLASSES)))
_NEARNESS = np.exp(-(_APART**2.0)) + 1e-6 * 0.5**_APART


class Distributions:
    """The distributions in a table of days x slots. A result's rows are LEVELS, then the mean."""

    def __init__(
        self, window: Window, table: Floats, counts: Floats, likeness: Floats | float = 1.0
    ) -> None:
        """Sort the values into bins. `likeness` limits what a slot borrows from those near it."""
        self._likeness = likeness
        table, used = table[-DAYS:], counts[-DAYS:] > 0
        ordered = np.sort(table[used]) if used.any() else np.zeros(1)
        edges = ordered[(RANKS * (len(ordered) - 1) + 0.5).astype(int)]
        ends = np.searchsorted(ordered, edges, side="right")
        self._values = ordered[(np.concatenate([[0], ends[:-1]]) + ends - 1) // 2]
        self._window, self._table, self._bins = window, table, np.searchsorted(edges[:-1], table)
        self._cells = self._bins + len(RANKS) * np.arange(window.per_day)

    def by_slot(self, counts: Floats, half_life: float, width_h: float) -> Floats:
        """Return the distribution near each time of day."""
        days = min(round(HALF_LIVES * half_life), DAYS)
        return self._near_slots(age_weights(self._window, half_life)[-days:], counts, width_h)

    def by_day_type(self, counts: Floats, half_life: float, width_h: float) -> Floats:
        """Return the distribution at each coming step, in which days of its type count most."""
        window, past = self._window, len(self._window.values)
        is_free, age = window.weekdays >= SATURDAY, age_weights(window, half_life)
        wanted = is_free[past - 1 + window.step_days]
        result = np.empty((len(LEVELS) + 1, window.steps))
        for free in {*wanted.tolist()}:
            weights = age * np.where(is_free[:past] == free, 1, OTHER_TYPE_WEIGHT)
            found = self._near_slots(weights[-DAYS:], counts, width_h)
            np.copyto(result, found[:, window.step_slots], where=wanted == free)
        return result

    def by_expectation(
        self, counts: Floats, half_life: float, expected: Floats, coming: Floats
    ) -> Floats:
        """Return, for each coming step, the distribution of the values that were expected alike.

        This shows what a level is made of: a heat pump that averages 1 kW may run at 2 or rest.
        `expected` is a table of the last days.
        """
        days = len(expected)
        mass = age_weights(self._window, half_life)[-days:, None] * counts[-days:]
        low, span = expected.min(), np.ptp(expected) + 1e-300

        def place(values: Floats) -> Floats:
            return np.asarray(np.sqrt((values - low) * ((CLASSES - 1) ** 2 / span)))

        classes = (place(expected) + 0.5).astype(int)
        counted = _histogram(self._bins[-days:] + len(RANKS) * classes, mass, CLASSES)
        totals = np.bincount(classes.ravel(), (mass * self._table[-days:]).ravel(), CLASSES)
        found = self._summary(_NEARNESS @ counted, totals @ _NEARNESS)
        at = place(coming.clip(low, low + span))
        below = np.minimum(at.astype(int), CLASSES - 2)
        return np.asarray(found[:, below] * (1 + below - at) + found[:, below + 1] * (at - below))

    def _near_slots(self, day_weights: Floats, counts: Floats, width_h: float) -> Floats:
        days = len(day_weights)
        mass = day_weights[:, None] * counts[-days:]
        counted = _histogram(self._cells[-days:], mass, mass.shape[1])
        totals = np.einsum("ds,ds->s", mass, self._table[-days:])
        if width_h:
            near = kernel(mass.shape[1], width_h) * self._likeness
            counted, totals = near.T @ counted, totals @ near
        if not mass[-2].all() and not counted.any(axis=1).all():
            # A time of day that has no values of its own falls back on those of all times.
            if not mass.any() and days < DAYS:
                return self._near_slots(np.ones(DAYS), counts, width_h)
            counted = counted + 1e-9 * counted.mean(axis=0)
            totals = totals + 1e-9 * totals.mean()
        return self._summary(counted, totals)

    def _summary(self, counted: Floats, totals: Floats) -> Floats:
        # With each group scaled to a sum of 1, one running sum and one search serve them all.
        sizes, groups = counted @ _EVERY_BIN + 1e-300, np.arange(len(totals))
        ranks = (counted / sizes[:, None]).cumsum().searchsorted(groups[:, None] + LEVELS).T
        result = np.empty((len(LEVELS) + 1, len(totals)))
        result[:-1] = self._values.take(ranks - groups * len(RANKS), mode="clip")
        result[-1] = totals / sizes
        return result


def _histogram(cells: Ints, mass: Floats, groups: int) -> Floats:
    counted = np.bincount(cells.ravel(), mass.ravel(), len(RANKS) * groups)
    return np.asarray(counted, dtype=float).reshape(groups, len(RANKS))
