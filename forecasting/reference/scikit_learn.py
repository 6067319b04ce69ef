"""Thümmerer 2.3.1 to 2.3.5: the regressions on weather and time that need scikit-learn."""

import warnings
from typing import cast

from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S
from forecasting.reference.weather_regression import Predictor, WeatherAndClock


class Linear(WeatherAndClock):
    name = "linear"

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        return cast(Predictor, LinearRegression().fit(rows, targets).predict)


class Tree(WeatherAndClock):
    name = "tree"
    hour_as_number = True
    weighs_errors = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        tree = DecisionTreeRegressor(max_depth=7, random_state=0)
        return cast(Predictor, tree.fit(rows, targets, sample_weight=weights).predict)


class Forest(WeatherAndClock):
    name = "forest"
    refit_days = 14
    hour_as_number = True
    weighs_errors = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        forest = RandomForestRegressor(n_estimators=30, max_depth=4, random_state=0)
        return cast(Predictor, forest.fit(rows, targets, sample_weight=weights).predict)


class Svr(WeatherAndClock):
    name = "svr"
    refit_days = 14
    working_step_s = HOUR_S  # its cost grows with the square of the rows

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        return cast(Predictor, SVR(kernel="rbf", C=1.0).fit(rows, targets).predict)


class Mlp(WeatherAndClock):
    name = "mlp"
    refit_days = 14
    working_step_s = HOUR_S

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
            return cast(Predictor, network.fit(rows, targets).predict)
