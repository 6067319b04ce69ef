"""Thümmerer's regressions on weekday, time and weather, and the one that needs only numpy."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.core.model import PRICE
from forecasting.reference.shared.past import Past
from forecasting.reference.shared.point_model import PointModel

Predictor = Callable[[Floats], Floats]
FEWEST_ROWS = 12
ROUNDS = 30
LEAST_ERROR = 1e-4


@dataclass(frozen=True)
class Trained:
    predictor: Predictor
    weather: dict[str, tuple[float, float]]  # the mean and spread of each input that it saw
    centre: float
    spread: float


class WeatherAndClock(PointModel[Trained]):
    # A number for the hour suits a tree. Any other learner needs an indicator for each.
    hour_as_number: ClassVar[bool] = False

    @abstractmethod
    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        """Return a fitted predictor. Targets and weather are standardised; weights average 1."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(name for name in self.subject.inputs if not name.startswith(PRICE))

    def fit(self, past: Past) -> Trained | None:
        count = self.window_days * past.per_day
        first = past.end - count
        targets = past.values(first, count)
        known = np.isfinite(targets)
        if known.sum() < max(FEWEST_ROWS, past.per_day // 2):
            return None
        seen = {name: past.input(name, first, count)[known] for name in self.inputs}
        weather = {name: _moments(each) for name, each in seen.items() if np.isfinite(each).any()}
        centre, spread = _moments(targets)
        weights = self._costs()[np.arange(first, past.end)[known] % past.per_day]
        rows = self._rows(past, first, count, weather)[known]
        predictor = self.train(rows, (targets[known] - centre) / spread, weights / weights.mean())
        return Trained(predictor, weather, centre, spread)

    def predict(self, fit: Trained, past: Past, steps: int) -> Floats:
        rows = self._rows(past, past.end, steps, fit.weather)
        return past.clip(fit.centre + fit.spread * fit.predictor(rows))

    def explain(self, fit: Trained, past: Past) -> list[str]:
        if not self.weighs_errors:
            return []
        if self.subject.error_costs is None:
            return ["Its training errors count alike: no prices weigh them."]
        return ["Its training errors are weighed by the daily profile of the prices."]

    def _costs(self) -> Floats:
        if not self.weighs_errors or self.subject.error_costs is None:
            return np.ones(self.per_day)
        return np.asarray(np.reshape(self.subject.error_costs, (self.per_day, -1)).mean(axis=1))

    def _rows(
        self, past: Past, first: int, count: int, weather: dict[str, tuple[float, float]]
    ) -> Floats:
        days, slots = np.divmod(np.arange(first, first + count), past.per_day)
        weekdays = past.weekdays(int(days[0]), int(days[-1] - days[0]) + 1)[days - days[0]]
        hours, within = np.divmod(slots * 24, past.per_day)
        columns = [np.eye(7)[weekdays], hours if self.hour_as_number else np.eye(24)[hours]]
        columns.append(within / past.per_day)
        for name, (centre, spread) in weather.items():
            standard = (past.input(name, first, count) - centre) / spread
            columns.append(np.nan_to_num(standard).clip(-100, 100))
        return np.column_stack(columns)


def _moments(values: Floats) -> tuple[float, float]:
    centre = float(known_mean(values))
    spread = float(np.sqrt(known_mean((values - centre) ** 2)))
    return centre, spread if spread > 1e-9 * abs(centre) else abs(centre) * 1e-9 or 1e-30


class WeightedL1(WeatherAndClock):
    """Thümmerer 2.3.6: the linear model with the least absolute error, weighted by price."""

    name = "weighted-l1"
    refit_days = 7
    weighs_errors = True

    def train(self, rows: Floats, targets: Floats, weights: Floats) -> Predictor:
        fitted = least_absolute(np.column_stack([rows, np.ones(len(rows))]), targets, weights)
        return lambda rows: rows @ fitted[:-1] + fitted[-1]


def least_absolute(rows: Floats, targets: Floats, weights: Floats) -> Floats:
    """Return the weights of least absolute error. Reweighted least squares needs no LP solver."""
    errors = np.ones(len(rows))
    for _ in range(ROUNDS):
        weighted = rows.T * (weights / np.maximum(np.abs(errors), LEAST_ERROR))
        # The indicator columns add up to the intercept, so a slight ridge makes the fit unique.
        fitted = np.linalg.solve(weighted @ rows + 1e-3 * np.eye(rows.shape[1]), weighted @ targets)
        errors = targets - rows @ fitted
    return fitted.astype(float)
