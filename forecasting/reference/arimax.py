"""Klaiber's yardstick: one ARIMA model for all times, with the price as its outside term."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.ar import run_on
from forecasting.reference.shared.difference_filter import (
    FEWEST_DAYS,
    LEAD_IN_DAYS,
    Whitener,
    day_classes,
    least_squares,
    price_input,
    references,
)
from forecasting.reference.shared.past import Past, size_of
from forecasting.reference.shared.point_model import PointModel

ORDER = 2  # of the autoregression; the moving average's is 1


@dataclass(frozen=True)
class Estimate:
    size: float
    usual_price: float
    price_size: float
    slope: float = 0.0


@dataclass(frozen=True)
class Arma:
    prices: Estimate
    whitener: Whitener
    weights: Floats  # the lags, oldest first, and then the last noise


class Arimax(PointModel[Arma]):
    name: ClassVar[str] = "arimax"
    usual_window_days: ClassVar[int] = 365
    refit_days: ClassVar[int] = 7

    @property
    def inputs(self) -> tuple[str, ...]:
        return price_input(self.subject.inputs)

    def fit(self, past: Past) -> Arma | None:
        days = past.known_days(self.window_days)
        if days < FEWEST_DAYS:
            return None
        span = past.end - days * past.per_day, days * past.per_day
        prices = past.input(self.inputs[0], *span) if self.inputs else np.zeros(1)
        scales = Estimate(size_of(past.values(*span)), float(known_mean(prices)), size_of(prices))
        load, price, _ = self._differences(past, scales, days, 0)
        slope = float(least_squares(price[:, None], load)[0])
        rest = load - slope * price
        whitener = Whitener.of(rest, past)
        filled, noise = np.nan_to_num(rest), whitener.noise(rest)
        rows = np.column_stack([filled[:-2], filled[1:-1], noise[1:-1]])
        weights = least_squares(rows, rest[ORDER:])
        # In nearly white noise the last value and the last noise are one, and cancel in any size.
        if not _is_stable(weights):
            weights = np.append(least_squares(rows[:, :ORDER], rest[ORDER:]), 0)
        return Arma(replace(scales, slope=slope), whitener, weights)

    def predict(self, fit: Arma, past: Past, steps: int) -> Floats:
        origin = LEAD_IN_DAYS * past.per_day + past.end % past.per_day
        ahead = slice(origin, origin + steps)
        load, price, reference = self._differences(
            past, fit.prices, LEAD_IN_DAYS, steps // past.per_day + 2
        )
        rest = (load - fit.prices.slope * price)[:origin]
        pushes = np.zeros(steps)
        pushes[0] = fit.weights[ORDER] * fit.whitener.noise(rest)[-1]
        fading = run_on(np.nan_to_num(rest), fit.weights[:ORDER], pushes)
        forecast = reference[ahead] + fit.prices.slope * price[ahead] + fading
        return past.tamed(forecast * fit.prices.size)

    def _differences(
        self, past: Past, scales: Estimate, days_back: int, days_on: int
    ) -> tuple[Floats, Floats, Floats]:
        """Load and price less their references, and the load's reference."""
        first_day, days = past.today - days_back, days_back + days_on
        span = first_day * past.per_day, days * past.per_day
        load, price = past.values(*span) / scales.size, np.zeros(span[1])
        for name in self.inputs:
            price = np.nan_to_num(
                (past.input(name, *span) - scales.usual_price) / scales.price_size
            )
        both = np.array([load, np.where(np.isnan(load), np.nan, price)]).reshape(2, days, -1)
        found = references(both.swapaxes(0, 1), day_classes(past, first_day, days))
        of_load, of_price = found.swapaxes(0, 1).reshape(2, -1)
        return load - of_load, np.nan_to_num(price - of_price), of_load


def _is_stable(weights: Floats) -> bool:
    """Whether the autoregression dies away, and the moving average can be inverted."""
    second, first, average = weights.tolist()
    return bool(abs(first) < 1 - second and abs(second) < 1 and abs(average) < 1)
