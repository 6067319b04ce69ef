"""Thümmerer 2.3.3: a random forest."""

from typing import ClassVar

from sklearn.ensemble import RandomForestRegressor

from forecasting.core.arrays import Floats
from forecasting.reference.shared.weather_and_clock import Predictor, WeatherAndClock


class Forest(WeatherAndClock):
    name: ClassVar[str] = "forest"
    refit_days: ClassVar[int] = 14
    hour_as_number: ClassVar[bool] = True
    weighs_errors: ClassVar[bool] = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        forest = RandomForestRegressor(n_estimators=30, max_depth=4, random_state=0)
        predictor: Predictor = forest.fit(rows, targets, sample_weight=weights).predict
        return predictor
