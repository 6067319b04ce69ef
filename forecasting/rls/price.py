"""How a household answers prices: own and cross elasticities, after Klaiber et al."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, State
from forecasting.core.calendar import SATURDAY
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.rls.history import Window
from forecasting.rls.profiles import ageing, blur, nearness

REFERENCE_DAYS = 28
# Hours from a step, between which other steps' prices count for it.
BANDS = {"just_before": (-2, 0), "before": (-7, -2), "day_before": (-24, -7)}
BANDS |= {"just_after": (0, 2), "after": (2, 7)}
# How large each elasticity is thought to be before any evidence.
SIZES = {"own": 0.3, "asymmetry": 0.15, "onset": 0.1} | dict.fromkeys(BANDS, 0.08)
SIZES |= {
    f"{side}_{time}": 0.06
    for side in ("dear", "cheap")
    for time in ("night", "morning", "free_day")
}
UNITS = np.array([*SIZES.values()])
KEEP = 0.996  # by each lesson: a half-life of about 300 days
DOUBT = 1.0  # how many times the evidence that chance gives is discounted
LEVEL = 0.5  # the share of a lesson's mean error that is put down to other causes


@dataclass(frozen=True)
class Terms:
    """What each elasticity is multiplied by, in the unit of the load."""

    past: Floats  # terms x days x slots
    coming: Floats  # terms x steps
    usual: Floats  # the same: the part that the habits would hold if it were not taken out


class Elasticities:
    def __init__(self) -> None:
        self._fit = RecursiveLeastSquares(np.zeros(len(SIZES)), 1.0)

    def weights(self) -> Floats:
        """Zero until the evidence is above what chance gives, so that they do no harm."""
        found, by_chance = self._fit.significance()
        trust = max(0.0, 1 - DOUBT * (by_chance + 1) / (found + 1e-9))
        return np.asarray(trust * self._fit.weights() * UNITS)

    def own_and_cross(self) -> tuple[float, float]:
        """The cross elasticity is summed over all other steps."""
        weights = dict(zip(SIZES, self.weights().tolist(), strict=True))
        return weights["own"], sum(weights[name] for name in BANDS)

    def lesson(self, terms: Terms, errors: Floats, spread: float) -> None:
        """`errors` are what a forecast with the present weights left, NaN where unknown."""
        known = np.isfinite(errors)
        if known.sum() < 3:
            return
        # Only a price that departs from its usual course tells a response from a habit.
        rows = (terms.coming - terms.usual)[:, : len(errors)].T[known]
        errors = errors[known]
        targets = errors + rows @ self.weights()
        # Errors of neighbouring steps are alike, so together they say less than their number.
        squares = errors @ errors + 1e-300
        alike = np.clip(errors[1:] @ errors[:-1] / squares, 0, 0.9)
        noise = np.sqrt((squares / len(errors) + spread**2) / 2 * (1 + alike) / (1 - alike))
        rows, targets = rows - LEVEL * rows.mean(axis=0), targets - LEVEL * targets.mean()
        self._fit.update(rows * UNITS / noise, targets / noise, KEEP)

    def state(self) -> State:
        return self._fit.state()

    def restore(self, state: State) -> None:
        self._fit.restore(state)


def price_terms(load: Window, prices: Window) -> Terms | None:
    """None while no price has been seen lately."""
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

    near = nearness(len(load.values), 7.0)
    reference = blur(near @ load.filled, 0.5) / (blur(near @ load.known, 0.5) + 1e-9)
    scale = np.abs(reference)[np.minimum(days, len(reference) - 1), slots]
    past, coming = np.zeros((len(SIZES), load.values.size)), np.empty((len(SIZES), load.steps))
    for row, name in enumerate(SIZES):
        past[row, :origin], coming[row] = np.split(terms[name] * scale, [origin])
    past = past.reshape(-1, *load.values.shape)
    past *= load.known
    age = ageing(load, 14)
    usual = age @ past / (age @ load.known + 1e-9)
    return Terms(past, coming, usual[:, load.step_slots])


def _deviations(prices: Window) -> Floats | None:
    """Past and coming prices relative to the usual one. An unknown one is its time of day's."""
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

    age, past = ageing(prices, 14), relative(prices.values)
    usual = age @ np.nan_to_num(past) / (age @ prices.known + 1e-9)
    past = np.where(np.isnan(past), usual, past).ravel()[: prices.origin]
    coming = relative(prices.coming)
    return np.concatenate([past, np.where(np.isnan(coming), usual[prices.step_slots], coming)])


def _band(values: Floats, first_h: float, last_h: float, step_hours: float) -> Floats:
    """For each step, the mean of the others in a span of hours. Beyond the ends they are zero."""
    first, last = round(first_h / step_hours), round(last_h / step_hours)
    if first == last:
        return np.zeros_like(values)
    sums, at = np.concatenate([[0], values.cumsum()]), np.arange(len(values)) + (first_h >= 0)
    low, high = (sums[np.clip(at + each, 0, len(values))] for each in (first, last))
    return np.asarray((high - low) / (last - first))
