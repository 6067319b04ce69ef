"""Thümmerer 2.3.1: a perceptron with two layers of 50 units."""

import warnings
from typing import ClassVar

from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPRegressor

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock


class Mlp(WeatherAndClock):
    name: ClassVar[str] = "mlp"
    refit_days: ClassVar[int] = 14
    working_step_s: ClassVar[int] = 3600

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        network = MLPRegressor(
            hidden_layer_sizes=(50, 50),
            batch_size=min(128, len(rows) // 2),
            learning_rate_init=0.005,
            n_iter_no_change=4,
            max_iter=100,
            early_stopping=True,
            validation_fraction=0.2,
            random_state=0,
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            predictor: Predictor = network.fit(rows, targets).predict
        return predictor
