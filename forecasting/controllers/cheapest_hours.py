"""A device that runs when power is cheap: in each day's cheapest hours, or below a set price."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecasting.controllers.rule import PARAMETER_COST, Override, Past, Rule, Signals, running_kw
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import STEP_H, STEPS_PER_DAY

STEPS_PER_HOUR = round(1 / STEP_H)


@dataclass(frozen=True)
class CheapestHours(Override):
    name = "price"
    day_start: int  # the step of the local day at which the days that it compares begin
    steps: int  # how many of each day it picks

    @classmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        is_priced = np.isfinite(past.prices)
        if not is_priced.any():
            return None
        gains = past.gains(base.power_kw(past)) * is_priced
        if gains[gains > 0].sum() < 2 * PARAMETER_COST:
            return None
        best_gain, best, by_price = 0.0, None, price_order(past)
        for day_start in range(0, STEPS_PER_DAY, STEPS_PER_HOUR):
            gained = np.bincount(price_ranks(past, day_start, by_price), gains).cumsum()
            if gained.max() > best_gain + 1e-9:  # In a tie, days begin at midnight.
                best_gain = gained.max()
                best = cls(base, past.full_kw, day_start, int(gained.argmax()) + 1)
        return best and replace(best, on_kw=running_kw(past, best.active(past)))

    def active(self, signals: Signals) -> Floats:
        is_cheap = price_ranks(signals, self.day_start) < self.steps
        return np.where(np.isfinite(signals.prices), is_cheap, 0.0)

    def describe(self) -> str:
        return f"in each day's {self.steps * STEP_H:g} cheapest hours"

    @property
    def parameters(self) -> int:
        return self.base.parameters + 2


@dataclass(frozen=True)
class BelowPrice(Override):
    name = "price"
    limit: float

    @classmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        order = np.argsort(past.prices)[: np.isfinite(past.prices).sum()]
        gains = past.gains(base.power_kw(past))
        # A limit cannot part equal prices.
        gained = gains[order].cumsum() * (np.diff(past.prices[order], append=np.inf) > 0)
        if not (gained > 0).any():
            return None
        best = cls(base, past.full_kw, float(past.prices[order[gained.argmax()]]))
        return replace(best, on_kw=running_kw(past, best.active(past)))

    def active(self, signals: Signals) -> Floats:
        return (signals.prices <= self.limit).astype(float)

    def describe(self) -> str:
        return f"at prices of up to {self.limit:.3g}"

    @property
    def parameters(self) -> int:
        # Two fixed rates make this a timer, which is the plainer description.
        return self.base.parameters + 3


def price_ranks(signals: Signals, day_start: int, by_price: Ints | None = None) -> Ints:
    """Return how many steps of its day are cheaper than each step, or as cheap and earlier.

    A caller that tries many days' starts can pass `price_order`.
    """
    by_price = price_order(signals) if by_price is None else by_price
    count = len(signals.local_steps)
    later = signals.local_steps[-1] + 1 + np.arange(by_price.shape[-1] - count)
    days = (np.append(signals.local_steps, later) - day_start) // STEPS_PER_DAY
    # The clock may be set back across a day's start. Single bytes sort fastest.
    days = (np.maximum.accumulate(days) - days[0]).astype(np.uint8)
    order = np.take_along_axis(by_price, np.argsort(days[by_price], kind="stable"), axis=-1)
    ranks, sizes = np.empty_like(order), np.bincount(days)
    np.put_along_axis(ranks, order, np.arange(len(days)) - (sizes.cumsum() - sizes)[days], axis=-1)
    return ranks[..., :count]


def price_order(signals: Signals) -> Ints:
    """Return the steps in order of price. A log's last day is completed from the day before.

    Otherwise the first hours of that day would all count as its cheapest.
    """
    prices = signals.prices
    if prices.ndim == 1:
        prices = np.append(prices, prices[-STEPS_PER_DAY:])
    return np.argsort(prices, kind="stable")
