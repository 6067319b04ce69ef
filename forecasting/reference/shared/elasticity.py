"""Klaiber's price response: own and cross elasticities, by class of day and time of day."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.reference.shared.archive import known_mean
from forecasting.reference.shared.difference_filter import CLASSES, references
from forecasting.reference.shared.past import size_of

BAND_HOURS = 3.0
TERMS = 6  # dearer and cheaper than usual: now, in the band before, and in the band after
POOLED_HOURS = 1.5  # a time of day also learns from its neighbours
# A class and time of day keeps to the series' own elasticities until it has seen this many
# typical price events.
LOCAL_EVENTS = 10.0


@dataclass(frozen=True)
class Elasticities:
    usual_price: float
    price_size: float  # equal to the usual price, unless that is near zero
    usual_load: Floats  # by time of day: equation 4's reference load
    weights: Floats  # classes x slots x terms

    @classmethod
    def fitted(cls, load: Floats, prices: Floats, classes: Ints) -> "Elasticities":
        """Both are days x slots. Each side is differenced, so that habits explain nothing."""
        per_day, known = load.shape[1], prices[np.isfinite(prices)]
        usual_price = float(np.median(known)) if known.size else 0.0
        price_size = max(abs(usual_price), size_of(prices) / 2)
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
        overall = _solved(total, 1e-3 + 1e-6 * total.diagonal()[:TERMS], np.zeros(TERMS))

        hours = np.arange(per_day) * 24 / per_day
        apart = np.abs((hours - hours[:, None] + 12) % 24 - 12)
        near = np.exp(-0.5 * (apart / POOLED_HOURS) ** 2)
        local = np.einsum("st,ctij->csij", near / near.sum(axis=1)[:, None], products)
        typical = np.abs(table[:, :TERMS]).max(axis=(0, 2)) ** 2 / 4
        weights = _solved(local, LOCAL_EVENTS * typical + 1e-3, overall)
        return cls(usual_price, price_size, usual_load, weights)

    def terms(self, prices: Floats) -> Floats:
        """Days x terms x slots. A price that is not known counts as the usual one."""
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
        """Days x slots."""
        return np.asarray(np.einsum("dts,dst->ds", self.terms(prices), self.weights[classes]))


def _solved(products: Floats, ridge: Floats, prior: Floats) -> Floats:
    information = products[..., :TERMS, :TERMS] + np.diag(ridge)
    evidence = products[..., :TERMS, TERMS] + ridge * prior
    return np.linalg.solve(information, evidence[..., None])[..., 0].astype(float)
