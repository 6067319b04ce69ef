"""Flex+ 4.2.2: an autoregression that is fed its own forecasts."""

from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.shared.forgetting import ForgettingModel, forgetful_weights
from forecasting.reference.shared.past import Past, size_of

FEWEST_DAYS = 3
WEEKS = 3


class Ar(ForgettingModel):
    """Its order is one day: without an intercept, a shorter one soon forecasts zero."""

    name: ClassVar[str] = "ar"

    def fit(self, past: Past) -> Floats | None:
        days, order = past.known_days(self.window_days), past.per_day
        if days < FEWEST_DAYS:
            return None
        count = (days - 1) * past.per_day
        first = past.end - count
        targets = past.values(first, count)
        size = size_of(targets)
        lags = sliding_window_view(past.filled(first - order, count + order - 1) / size, order)
        rows = np.hstack([lags, self.other_terms(past, first, count) / size])
        return forgetful_weights(rows, targets / size, np.full(rows.shape[1], 1 / rows.shape[1]))

    def predict(self, fit: Floats, past: Past, steps: int) -> Floats:
        order = past.per_day
        pushes = self.other_terms(past, past.end, steps) @ fit[order:]
        return past.tamed(run_on(past.filled(past.end - order, order), fit[:order], pushes))

    def other_terms(self, past: Past, first: int, count: int) -> Floats:
        """Steps x terms."""
        return np.empty((count, 0))


class ArPersistence(Ar):
    name: ClassVar[str] = "ar-persistence"

    def other_terms(self, past: Past, first: int, count: int) -> Floats:
        week = 7 * past.per_day
        earlier = [past.values(first - back * week, count) for back in range(1, WEEKS + 1)]
        mean = known_mean(np.array(earlier))
        usual = past.profile[np.arange(first, first + count) % past.per_day]
        return np.where(np.isnan(mean), usual, mean)[:, None]


def run_on(history: Floats, weights: Floats, pushes: Floats) -> Floats:
    """Each new value is its push plus the weighted values before it; both are oldest first."""
    order = len(weights)
    series = np.concatenate([history[len(history) - order :], pushes])
    for step in range(len(pushes)):
        series[order + step] += weights @ series[step : step + order]
    return series[order:]
