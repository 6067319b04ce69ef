"""Klaiber's two price-aware ARIMA models, which compare a day with earlier days of its class."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints, extend_autoregression, known_mean
from forecasting.core.calendar import SATURDAY
from forecasting.core.model import NO_INPUTS, PRICE, Inputs
from forecasting.reference.shared.direct import Equations, Origins, evaluate, regress, trailing_mean
from forecasting.reference.shared.past import Past, scale_of
from forecasting.reference.shared.point_model import Fit, PointModel

CLASSES = 3  # working days, Saturdays, Sundays and holidays
# A day takes this share in its class's reference, like a moving-average term at the class's lag.
RATES = (0.15, 0.3, 0.3)
LEAD_IN_DAYS = 42
FEWEST_DAYS = 10
LONG_ORDER_HOURS, MOST_LONG_ORDER = 6, 12
ORDER = 2  # of the autoregression; the moving average's is 1
BAND_HOURS = 3.0
TERMS = 6  # dearer and cheaper than usual: now, in the band before, and in the band after
POOLED_HOURS = 1.5  # a time of day also learns from its neighbours
# A class and time of day keeps to the series' own elasticities until it has seen this many
# typical price events.
LOCAL_EVENTS = 10.0
AHEAD_DAYS = 64  # beyond the longest horizon, and a batch of leads
FIRST_ORIGIN_DAY = 3


class PriceModel(PointModel[Fit]):
    """The base of both models. They use the first price among the inputs."""

    usual_window_days = 365
    refit_days = 7

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(name for name in self.subject.inputs if name.startswith(PRICE))[:1]

    def _days(self, past: Past, back: int, on: int) -> tuple[Floats, Floats, Ints]:
        """Return the load and the prices as days x slots, and the class of each day."""
        first_day, days = past.today - back, back + on
        span = first_day * past.per_day, days * past.per_day
        prices = past.input(self.inputs[0], *span) if self.inputs else np.full(span[1], np.nan)
        classes = np.maximum(past.weekdays(first_day, days) - SATURDAY + 1, 0)
        return past.values(*span).reshape(days, -1), prices.reshape(days, -1), classes


def references(table: Floats, classes: Ints) -> Floats:
    """Return each day's reference: the exponential mean of the earlier days of its class.

    `table` is days x ... x slots. Gaps are skipped. Until a class has been seen, all days count.
    """
    known = np.isfinite(table)
    values = np.where(known, table, 0)
    sums, weights = np.zeros((2, CLASSES, *table.shape[1:]))
    own_sums, own_weights = np.empty((2, *table.shape))
    for day, kind in enumerate(classes.tolist()):
        own_sums[day], own_weights[day] = sums[kind], weights[kind]
        keep = 1 - RATES[kind] * known[day]
        sums[kind] = keep * sums[kind] + values[day]
        weights[kind] = keep * weights[kind] + known[day]
    counts = known.cumsum(axis=0) - known
    overall = (values.cumsum(axis=0) - values) / np.where(counts, counts, np.nan)
    return np.asarray(np.divide(own_sums, own_weights, out=overall, where=own_weights > 0))


@dataclass(frozen=True)
class Whitener:
    """A long autoregression, whose residuals stand in for the noise (Hannan and Rissanen)."""

    weights: Floats  # oldest lag first

    @classmethod
    def of(cls, differences: Floats, past: Past) -> "Whitener":
        order = min(max(past.steps_in(LONG_ORDER_HOURS), 4), MOST_LONG_ORDER)
        lags = sliding_window_view(np.r_[np.zeros(order), np.nan_to_num(differences)[:-1]], order)
        return cls(least_squares(lags, differences))

    def noise(self, differences: Floats) -> Floats:
        """Return the residuals of the autoregression, with zero in gaps."""
        filter_ = np.r_[1, -self.weights[::-1]]
        noise = np.convolve(np.nan_to_num(differences), filter_)[: len(differences)]
        return np.where(np.isnan(differences), 0, noise)


def least_squares(rows: Floats, targets: Floats) -> Floats:
    """Return weights fitted to the known targets. The slight ridge assumes values of about 1."""
    known = np.isfinite(targets)
    rows = rows[known]
    information = rows.T @ rows
    information += np.diag(1e-6 + 1e-9 * information.diagonal())
    return np.linalg.solve(information, rows.T @ targets[known]).astype(float)


@dataclass(frozen=True)
class PriceEffect:
    size: float
    usual_price: float
    price_size: float
    slope: float = 0.0


@dataclass(frozen=True)
class Arma:
    prices: PriceEffect
    whitener: Whitener
    weights: Floats  # the lags, oldest first, and then the last noise


class Arimax(PriceModel[Arma]):
    """Klaiber's baseline: one ARIMA model for all times, with the price as an exogenous term."""

    name = "arimax"

    def fit(self, past: Past) -> Arma | None:
        days = past.known_days(self.window_days)
        if days < FEWEST_DAYS:
            return None
        load, prices, _ = self._days(past, days, 0)
        effect = PriceEffect(scale_of(load), float(known_mean(prices.ravel())), scale_of(prices))
        load, price, _ = self._differences(past, effect, days, 0)
        slope = float(least_squares(price[:, None], load)[0])
        rest = load - slope * price
        whitener = Whitener.of(rest, past)
        filled, noise = np.nan_to_num(rest), whitener.noise(rest)
        rows = np.column_stack([filled[:-2], filled[1:-1], noise[1:-1]])
        weights = least_squares(rows, rest[ORDER:])
        # In nearly white noise the last value equals the last noise, so their weights can diverge.
        if not _is_stable(weights):
            weights = np.append(least_squares(rows[:, :ORDER], rest[ORDER:]), 0)
        return Arma(replace(effect, slope=slope), whitener, weights)

    def predict(self, fit: Arma, past: Past, steps: int) -> Floats:
        origin = LEAD_IN_DAYS * past.per_day + past.end % past.per_day
        ahead = slice(origin, origin + steps)
        days_on = steps // past.per_day + 2
        load, price, reference = self._differences(past, fit.prices, LEAD_IN_DAYS, days_on)
        rest = (load - fit.prices.slope * price)[:origin]
        increments = np.zeros(steps)
        increments[0] = fit.weights[ORDER] * fit.whitener.noise(rest)[-1]
        fading = extend_autoregression(np.nan_to_num(rest), fit.weights[:ORDER], increments)
        forecast = reference[ahead] + fit.prices.slope * price[ahead] + fading
        return past.clip(forecast * fit.prices.size)

    def _differences(
        self, past: Past, effect: PriceEffect, days_back: int, days_on: int
    ) -> tuple[Floats, Floats, Floats]:
        """Return the load and the price, each less its reference, and the load's reference."""
        load, prices, classes = self._days(past, days_back, days_on)
        load = load / effect.size
        price = np.nan_to_num((prices - effect.usual_price) / effect.price_size)
        both = np.stack([load, np.where(np.isnan(load), np.nan, price)], axis=1)
        of_load, of_price = references(both, classes).swapaxes(0, 1).reshape(2, -1)
        return load.ravel() - of_load, np.nan_to_num(price.ravel() - of_price), of_load


def _is_stable(weights: Floats) -> bool:
    """Return whether the autoregression is stationary and the moving average invertible."""
    second, first, average = weights.tolist()
    return bool(abs(first) < 1 - second and abs(second) < 1 and abs(average) < 1)


@dataclass(frozen=True)
class Elasticities:
    """Own and cross price elasticities, by class of day and time of day."""

    usual_price: float
    price_size: float  # equal to the usual price, unless that is near zero
    usual_load: Floats  # by time of day: equation 4's reference load
    weights: Floats  # classes x slots x terms

    @classmethod
    def fit(cls, load: Floats, prices: Floats, classes: Ints) -> "Elasticities":
        """Fit to days x slots of load and prices, both differenced so that routines cancel."""
        per_day, known = load.shape[1], prices[np.isfinite(prices)]
        usual_price = float(np.median(known)) if known.size else 0.0
        price_size = max(abs(usual_price), scale_of(prices) / 2)
        usual_load, weights = np.nan_to_num(known_mean(load)), np.zeros((CLASSES, per_day, TERMS))
        blank = cls(usual_price, price_size, usual_load, weights)
        if not known.size or not np.ptp(known):
            return blank
        table = np.concatenate([blank.terms(prices), load[:, None]], axis=1)
        table = np.where(np.isnan(load)[:, None], np.nan, table)
        table = np.nan_to_num(table - references(table, classes)).transpose(2, 1, 0)
        parts = [table[:, :, classes == kind] for kind in range(CLASSES)]
        products = np.array([part @ part.swapaxes(1, 2) for part in parts])
        total = products.sum(axis=(0, 1))
        overall = _solve(total, 1e-3 + 1e-6 * total.diagonal()[:TERMS], np.zeros(TERMS))

        hours = np.arange(per_day) * 24 / per_day
        apart = np.abs((hours - hours[:, None] + 12) % 24 - 12)
        near = np.exp(-0.5 * (apart / POOLED_HOURS) ** 2)
        local = np.einsum("st,ctij->csij", near / near.sum(axis=1)[:, None], products)
        typical = np.abs(table[:, :TERMS]).max(axis=(0, 2)) ** 2 / 4
        weights = _solve(local, LOCAL_EVENTS * typical + 1e-3, overall)
        return cls(usual_price, price_size, usual_load, weights)

    def terms(self, prices: Floats) -> Floats:
        """Return the regressors as days x terms x slots. A missing price counts as usual."""
        days, per_day = prices.shape
        change = np.nan_to_num((prices.ravel() - self.usual_price) / self.price_size)
        band, terms = max(1, round(BAND_HOURS * per_day / 24)), []
        for side in (np.maximum(change, 0), np.minimum(change, 0)):
            means = np.convolve(np.r_[0, side, 0], np.full(band, 1 / band))
            terms += [side, means[: len(side)], means[band + 1 :]]
        return np.asarray(
            np.reshape(terms, (TERMS, days, per_day)).swapaxes(0, 1) * self.usual_load
        )

    def response(self, prices: Floats, classes: Ints) -> Floats:
        """Return the change in load that the prices cause, as days x slots."""
        return np.asarray(np.einsum("dts,dst->ds", self.terms(prices), self.weights[classes]))


def _solve(products: Floats, ridge: Floats, prior: Floats) -> Floats:
    information = products[..., :TERMS, :TERMS] + np.diag(ridge)
    evidence = products[..., :TERMS, TERMS] + ridge * prior
    return np.linalg.solve(information, evidence[..., None])[..., 0].astype(float)


@dataclass(frozen=True)
class Uninfluenced:
    """Whole days of load without its price response, divided by its usual size."""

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
        """Return the lagged differences and noise of the paper's equation 10."""
        last, latest = np.array([-1]), leads % origins.per_day - origins.per_day
        terms = [origins.at(series, last) for series in self.recent]
        return [*terms, origins.at(self.recent[0], latest)]


@dataclass(frozen=True)
class Estimate:
    days: int
    size: float
    elasticities: Elasticities
    whitener: Whitener
    load: Uninfluenced
    equations: Equations

    def regress(self, slot: int, per_day: int, leads: Ints) -> Floats:
        """Return the fitted weights as leads x classes x terms."""
        origins = Origins(FIRST_ORIGIN_DAY * per_day + slot, self.days - FIRST_ORIGIN_DAY, per_day)
        terms, targets = self.load.terms(origins, leads), origins.at(self.load.differences, leads)
        classes = origins.on(self.load.classes[None].astype(float), leads)[0]
        each = [
            regress(terms, np.where(classes == n, targets, np.nan), intercept=False)
            for n in range(CLASSES)
        ]
        return np.stack(each, axis=1)


class Iarima(PriceModel[Estimate]):
    """Klaiber 3: the price response and the remaining load, by class of day and time of day."""

    name = "iarima"

    def fit(self, past: Past) -> Estimate | None:
        days = past.known_days(self.window_days)
        if days < FEWEST_DAYS:
            return None
        load, prices, classes = self._days(past, days, AHEAD_DAYS)
        size = scale_of(load)
        elasticities = Elasticities.fit(load[:days] / size, prices[:days], classes[:days])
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
        return past.clip((uninfluenced.reference[at] + change + response.ravel()[at]) * fit.size)

    def response(self, start_s: int, steps: int, inputs: Inputs = NO_INPUTS) -> Floats | None:
        if not self.inputs:
            return None
        past, at = self.past_at(start_s, steps, inputs)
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
