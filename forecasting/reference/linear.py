"""Thümmerer 2.3.5: ordinary least squares."""

from typing import ClassVar

from sklearn.linear_model import LinearRegression

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock


class Linear(WeatherAndClock):
    name: ClassVar[str] = "linear"

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        predictor: Predictor = LinearRegression().fit(rows, targets).predict
        return predictor
