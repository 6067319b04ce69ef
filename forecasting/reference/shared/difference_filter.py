"""Klaiber's difference filter: a day is compared with the earlier days of its class."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY
from forecasting.core.model import PRICE
from forecasting.reference.shared.past import Past

CLASSES = 3  # working days, Saturdays, Sundays and holidays
# The share that a day takes in its class's reference: a moving-average term at the class's lag.
RATES = (0.15, 0.3, 0.3)
LEAD_IN_DAYS = 42
FEWEST_DAYS = 10
LONG_ORDER_HOURS, MOST_LONG_ORDER = 6, 12


def price_input(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if name.startswith(PRICE))[:1]


def day_classes(past: Past, first_day: int, count: int) -> Ints:
    return np.maximum(past.weekdays(first_day, count) - SATURDAY + 1, 0)


def references(table: Floats, classes: Ints) -> Floats:
    """For each of days x ... x slots, the smoothed earlier days of its class. NaN adds nothing.

    Until a class has been seen, all earlier days stand in for it.
    """
    known = np.isfinite(table)
    values = np.where(known, table, 0)
    sums, weights = np.zeros((2, CLASSES, *table.shape[1:]))
    own_sums, own_weights = np.empty((2, *table.shape))
    for day, kind in enumerate(classes.tolist()):
        own_sums[day], own_weights[day] = sums[kind], weights[kind]
        keep = 1 - RATES[kind] * known[day]
        sums[kind] = keep * sums[kind] + values[day]
        weights[kind] = keep * weights[kind] + known[day]
    counts = known.cumsum(axis=0) - known
    overall = (values.cumsum(axis=0) - values) / np.where(counts, counts, np.nan)
    return np.asarray(np.divide(own_sums, own_weights, out=overall, where=own_weights > 0))


@dataclass(frozen=True)
class Whitener:
    """A long autoregression, whose residuals stand in for the noise (Hannan and Rissanen)."""

    weights: Floats  # oldest lag first

    @classmethod
    def of(cls, differences: Floats, past: Past) -> "Whitener":
        order = min(max(past.steps_in(LONG_ORDER_HOURS), 4), MOST_LONG_ORDER)
        lags = sliding_window_view(np.r_[np.zeros(order), np.nan_to_num(differences)[:-1]], order)
        return cls(least_squares(lags, differences))

    def noise(self, differences: Floats) -> Floats:
        """Zero in gaps."""
        filter_ = np.r_[1, -self.weights[::-1]]
        noise = np.convolve(np.nan_to_num(differences), filter_)[: len(differences)]
        return np.where(np.isnan(differences), 0, noise)


def least_squares(rows: Floats, targets: Floats) -> Floats:
    """Over the known targets, for values of about 1. A silent term gets no weight."""
    known = np.isfinite(targets)
    rows = rows[known]
    information = rows.T @ rows
    information += np.diag(1e-6 + 1e-9 * information.diagonal())
    return np.linalg.solve(information, rows.T @ targets[known]).astype(float)
