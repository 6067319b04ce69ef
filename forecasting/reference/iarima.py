"""Klaiber 3: the price response and the uninfluenced load, by class of day and time of day."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.model import NO_INPUTS, Inputs
from forecasting.reference.shared.difference_filter import (
    CLASSES,
    FEWEST_DAYS,
    LEAD_IN_DAYS,
    Whitener,
    day_classes,
    price_input,
    references,
)
from forecasting.reference.shared.direct import Equations, Origins, evaluate, regress, trailing_mean
from forecasting.reference.shared.elasticity import Elasticities
from forecasting.reference.shared.past import Past, size_of
from forecasting.reference.shared.point_model import PointModel

AHEAD_DAYS = 64  # beyond the longest horizon, and a batch of leads
FIRST_ORIGIN_DAY = 3


@dataclass(frozen=True)
class Uninfluenced:
    """Whole days of load without its price response, over its usual size."""

    classes: Ints
    reference: Floats
    differences: Floats  # from the reference; NaN in gaps
    recent: list[Floats]  # at each step: the difference, the noise, the mean difference of a day

    @classmethod
    def of(cls, table: Floats, classes: Ints, whitener: Whitener) -> "Uninfluenced":
        reference = references(table, classes).ravel()
        differences = table.ravel() - reference
        filled = np.nan_to_num(differences)
        recent = [filled, whitener.noise(differences), trailing_mean(filled, table.shape[1])]
        return cls(classes, reference, differences, recent)

    def terms(self, origins: Origins, leads: Ints) -> list[Floats]:
        """Equation 10's lagged differences and noise."""
        last, latest = np.array([-1]), leads % origins.per_day - origins.per_day
        terms = [origins.at(series, last) for series in self.recent]
        return [*terms, origins.at(self.recent[0], latest)]

    def classes_at(self, origins: Origins, leads: Ints) -> Floats:
        return origins.on(self.classes[None].astype(float), leads)[0]


@dataclass(frozen=True)
class Estimate:
    days: int
    size: float
    elasticities: Elasticities
    whitener: Whitener
    load: Uninfluenced
    equations: Equations

    def regress(self, slot: int, per_day: int, leads: Ints) -> Floats:
        """Leads x classes x weights."""
        origins = Origins(FIRST_ORIGIN_DAY * per_day + slot, self.days - FIRST_ORIGIN_DAY, per_day)
        terms, targets = self.load.terms(origins, leads), origins.at(self.load.differences, leads)
        classes = self.load.classes_at(origins, leads)
        each = [
            regress(terms, np.where(classes == n, targets, np.nan), intercept=False)
            for n in range(CLASSES)
        ]
        return np.stack(each, axis=1)


class Iarima(PointModel[Estimate]):
    name: ClassVar[str] = "iarima"
    usual_window_days: ClassVar[int] = 365
    refit_days: ClassVar[int] = 7

    @property
    def inputs(self) -> tuple[str, ...]:
        return price_input(self.subject.inputs)

    def fit(self, past: Past) -> Estimate | None:
        days = past.known_days(self.window_days)
        if days < FEWEST_DAYS:
            return None
        load, prices, classes = self._days(past, days, AHEAD_DAYS)
        size = size_of(load)
        elasticities = Elasticities.fitted(load[:days] / size, prices[:days], classes[:days])
        table = load / size - elasticities.response(prices, classes)
        whitener = Whitener.of((table - references(table, classes)).ravel(), past)
        uninfluenced = Uninfluenced.of(table, classes, whitener)
        return Estimate(days, size, elasticities, whitener, uninfluenced, Equations())

    def predict(self, fit: Estimate, past: Past, steps: int) -> Floats:
        per_day, slot, leads = past.per_day, past.end % past.per_day, np.arange(steps)
        load, prices, classes = self._days(past, LEAD_IN_DAYS, steps // per_day + 2)
        response = fit.elasticities.response(prices, classes)
        uninfluenced = Uninfluenced.of(load / fit.size - response, classes, fit.whitener)
        origin = Origins(LEAD_IN_DAYS * per_day + slot, 1, per_day)
        weights = fit.equations.weights(slot, steps, fit.days, partial(fit.regress, slot, per_day))
        at = origin.first + leads
        change = evaluate(weights[leads, classes[at // per_day]], uninfluenced.terms(origin, leads))
        return past.tamed((uninfluenced.reference[at] + change + response.ravel()[at]) * fit.size)

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        if not self.inputs:
            return None
        past, at = self.seen_from(start_s, steps, inputs)
        if (fit := self.fit_for(past)) is None:
            return np.zeros(steps)
        places = (past.origin + at) // past.merged - (past.today - 1) * past.per_day
        _, prices, classes = self._days(past, 1, int(places.max()) // past.per_day + 1)
        return fit.elasticities.response(prices, classes).ravel()[places] * fit.size

    def explain(self, fit: Estimate, past: Past) -> list[str]:
        if not fit.elasticities.weights.any():
            return ["It has seen no price change, so it forecasts no response."]
        dearer, cheaper = fit.elasticities.weights[0].mean(axis=0).reshape(2, -1)[:, 0]
        return [
            f"On working days its own-price elasticity averages {dearer:.3f} above the usual "
            f"price of {fit.elasticities.usual_price:.4g}, and {cheaper:.3f} below it."
        ]

    def _days(self, past: Past, back: int, on: int) -> tuple[Floats, Floats, Ints]:
        """Load and prices as days x slots, and the days' classes."""
        first_day, days = past.today - back, back + on
        span = first_day * past.per_day, days * past.per_day
        prices = past.input(self.inputs[0], *span) if self.inputs else np.full(span[1], np.nan)
        load = past.values(*span).reshape(days, -1)
        return load, prices.reshape(days, -1), day_classes(past, first_day, days)
