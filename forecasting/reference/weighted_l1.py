"""Thümmerer 2.3.6: the linear model with the least absolute error, weighed by price."""

from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock

ROUNDS = 30
LEAST_ERROR = 1e-4


class WeightedL1(WeatherAndClock):
    name: ClassVar[str] = "weighted-l1"
    refit_days: ClassVar[int] = 7
    weighs_errors: ClassVar[bool] = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        fitted = least_absolute(np.column_stack([rows, np.ones(len(rows))]), targets, weights)
        return lambda rows: rows @ fitted[:-1] + fitted[-1]


def least_absolute(rows: Floats, targets: Floats, weights: Floats) -> Floats:
    """By reweighted least squares, which needs no solver for linear programmes."""
    errors = np.ones(len(rows))
    for _ in range(ROUNDS):
        pulls = rows.T * (weights / np.maximum(np.abs(errors), LEAST_ERROR))
        # The indicators add up to the intercept; a trace of ridge picks one of the equal answers.
        fitted = np.linalg.solve(pulls @ rows + 1e-3 * np.eye(rows.shape[1]), pulls @ targets)
        errors = targets - rows @ fitted
    return fitted.astype(float)
