"""The response of a household to prices: own and cross elasticities, after Klaiber et al."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.calendar import SATURDAY
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, neighbour_weights, smooth

REFERENCE_DAYS = 28
# A step's load also responds to the prices in these spans of hours before and after it.
BANDS = {"just_before": (-2, 0), "before": (-7, -2), "day_before": (-24, -7)}
BANDS |= {"just_after": (0, 2), "after": (2, 7)}
# These are the prior standard deviations of the elasticities.
SIZES = {"own": 0.3, "asymmetry": 0.15, "onset": 0.1} | dict.fromkeys(BANDS, 0.08)
SIZES |= {
    f"{side}_{time}": 0.06
    for side in ("dear", "cheap")
    for time in ("night", "morning", "free_day")
}
UNITS = np.array([*SIZES.values()])
FORGETTING = 0.994  # per training round, for a half-life of about 300 days
CHANCE_DISCOUNT = 1.0  # how many times the evidence expected from noise is subtracted
BIAS_SHARE = 0.5  # the share of a round's mean error that is put down to other causes


@dataclass(frozen=True)
class Terms:
    """The regressors that the elasticities multiply, in the unit of the load."""

    past: Floats  # terms x days x slots
    coming: Floats  # terms x steps
    usual: Floats  # terms x steps: their daily average, which the profiles would absorb


class Elasticities:
    def __init__(self) -> None:
        self.fit = RecursiveLeastSquares(np.zeros(len(SIZES)), 1.0)

    def weights(self) -> Floats:
        """Return the elasticities, which stay zero until the evidence exceeds that of noise."""
        saved, by_chance = self.fit.significance()
        trust = max(0.0, 1 - CHANCE_DISCOUNT * (by_chance + 1) / (saved + 1e-9))
        return np.asarray(trust * self.fit.weights() * UNITS)

    def own_and_cross(self) -> tuple[float, float]:
        """Return the own-price elasticity, and the cross elasticity summed over all other steps."""
        weights = dict(zip(SIZES, self.weights().tolist(), strict=True))
        return weights["own"], sum(weights[name] for name in BANDS)

    def train(self, terms: Terms, errors: Floats, spread: float) -> None:
        """Update the fit from the errors of a forecast with the present weights, skipping gaps."""
        known = np.isfinite(errors)
        if known.sum() < 3:
            return
        # Only a price that departs from its usual course tells a response from a habit.
        rows = (terms.coming - terms.usual)[:, : len(errors)].T[known]
        errors = errors[known]
        targets = errors + rows @ self.weights()
        # Errors of neighbouring steps are correlated, so each of them must count for less.
        squares = errors @ errors + 1e-300
        correlation = np.clip(errors[1:] @ errors[:-1] / squares, 0, 0.9)
        variance = (squares / len(errors) + spread**2) / 2
        noise = np.sqrt(variance * (1 + correlation) / (1 - correlation))
        rows, targets = rows - BIAS_SHARE * rows.mean(axis=0), targets - BIAS_SHARE * targets.mean()
        self.fit.update(rows * UNITS / noise, targets / noise, FORGETTING)


def price_terms(load: Window, prices: Window) -> Terms | None:
    """Return the regressors of the price response, or None if there is no recent price."""
    deviations = _deviations(prices)
    if deviations is None:
        return None
    origin, per_day = prices.origin, prices.per_day
    days = np.concatenate([np.arange(origin) // per_day, len(load.values) - 1 + load.step_days])
    slots = np.concatenate([np.arange(origin) % per_day, load.step_slots])
    angles = 2 * np.pi * load.slot_hours / 24
    times = {
        "night": np.cos(angles)[slots],
        "morning": np.sin(angles)[slots],
        "free_day": (load.weekdays >= SATURDAY)[days] - 2 / 7,
    }
    sides = {"dear": np.maximum(deviations, 0), "cheap": np.minimum(deviations, 0)}
    terms = {"own": deviations, "asymmetry": np.abs(deviations)}
    terms |= {name: _band(deviations, *hours, load.step_hours) for name, hours in BANDS.items()}
    # Machines that have waited for a low price all start as it begins.
    terms["onset"] = np.minimum(sides["cheap"] - _band(sides["cheap"], -3, 0, load.step_hours), 0)
    terms |= {f"{side}_{time}": sides[side] * times[time] for side in sides for time in times}

    near = neighbour_weights(len(load.values), 7.0)
    reference = smooth(near @ load.filled, 0.5) / (smooth(near @ load.known, 0.5) + 1e-9)
    scale = np.abs(reference)[np.minimum(days, len(reference) - 1), slots]
    past, coming = np.zeros((len(SIZES), load.values.size)), np.empty((len(SIZES), load.steps))
    for row, name in enumerate(SIZES):
        past[row, :origin], coming[row] = np.split(terms[name] * scale, [origin])
    past = past.reshape(-1, *load.values.shape)
    past *= load.known
    age = age_weights(load, 14)
    usual = age @ past / (age @ load.known + 1e-9)
    return Terms(past, coming, usual[:, load.step_slots])


def _deviations(prices: Window) -> Floats | None:
    """Return past and coming prices relative to the median. A gap gets its time of day's mean."""
    lately = prices.recent(prices.values, REFERENCE_DAYS)
    lately = np.sort(lately[np.isfinite(lately)])
    if not lately.any():
        return None
    middle = lately[len(lately) // 2]
    # Market prices can hover about zero.
    unit = max(abs(middle), np.abs(lately - middle).mean())

    def relative(values: Floats) -> Floats:
        change = np.clip(values - middle, -2 * unit, 100 * unit) / unit
        # Nobody saves ten times as much at ten times the price.
        return np.asarray(np.minimum(change, 1) + np.log(np.maximum(change, 1)))

    age, past = age_weights(prices, 14), relative(prices.values)
    usual = age @ np.nan_to_num(past) / (age @ prices.known + 1e-9)
    past = np.where(np.isnan(past), usual, past).ravel()[: prices.origin]
    coming = relative(prices.coming)
    return np.concatenate([past, np.where(np.isnan(coming), usual[prices.step_slots], coming)])


def _band(values: Floats, first_h: float, last_h: float, step_hours: float) -> Floats:
    """Return each step's mean of the other values in a span of hours, padding with zeros."""
    first, last = round(first_h / step_hours), round(last_h / step_hours)
    if first == last:
        return np.zeros_like(values)
    sums, at = np.concatenate([[0], values.cumsum()]), np.arange(len(values)) + (first_h >= 0)
    low, high = (sums[np.clip(at + each, 0, len(values))] for each in (first, last))
    return np.asarray((high - low) / (last - first))
