"""Thümmerer 2.3.2: a regression tree."""

from typing import ClassVar

from sklearn.tree import DecisionTreeRegressor

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock


class Tree(WeatherAndClock):
    name: ClassVar[str] = "tree"
    hour_as_number: ClassVar[bool] = True
    weighs_errors: ClassVar[bool] = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        tree = DecisionTreeRegressor(max_depth=7, random_state=0)
        predictor: Predictor = tree.fit(rows, targets, sample_weight=weights).predict
        return predictor
