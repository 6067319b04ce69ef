"""Thümmerer 2.3.5: ordinary least squares."""

import warnings
from typing import ClassVar

from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.neural_network import MLPRegressor
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from forecasting.core.arrays import Floats
from forecasting.reference.weather_regression import Predictor, WeatherAndClock


class Linear(WeatherAndClock):
    name: ClassVar[str] = "linear"

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        predictor: Predictor = LinearRegression().fit(rows, targets).predict
        return predictor


class Tree(WeatherAndClock):
    name: ClassVar[str] = "tree"
    hour_as_number: ClassVar[bool] = True
    weighs_errors: ClassVar[bool] = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        tree = DecisionTreeRegressor(max_depth=7, random_state=0)
        predictor: Predictor = tree.fit(rows, targets, sample_weight=weights).predict
        return predictor


class Forest(WeatherAndClock):
    name: ClassVar[str] = "forest"
    refit_days: ClassVar[int] = 14
    hour_as_number: ClassVar[bool] = True
    weighs_errors: ClassVar[bool] = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        forest = RandomForestRegressor(n_estimators=30, max_depth=4, random_state=0)
        predictor: Predictor = forest.fit(rows, targets, sample_weight=weights).predict
        return predictor


class Svr(WeatherAndClock):
    name: ClassVar[str] = "svr"
    refit_days: ClassVar[int] = 14
    working_step_s: ClassVar[int] = 3600  # its cost grows with the square of the rows

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        predictor: Predictor = SVR(kernel="rbf", C=1.0).fit(rows, targets).predict
        return predictor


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
