"""Thümmerer 2.3.4: support vector regression with a Gaussian kernel."""

from typing import ClassVar

from sklearn.svm import SVR

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock


class Svr(WeatherAndClock):
    name: ClassVar[str] = "svr"
    refit_days: ClassVar[int] = 14
    working_step_s: ClassVar[int] = 3600  # its cost grows with the square of the rows

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        predictor: Predictor = SVR(kernel="rbf", C=1.0).fit(rows, targets).predict
        return predictor
