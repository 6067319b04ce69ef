"""The cost of forecast errors: Deeg's signed cost, and Thümmerer's balancing energy cost (BEC)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, group_means
from forecasting.core.calendar import Calendar
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY
from forecasting.evaluation.analysis.days import Days

DEGREE, WINDOW = 6, 87  # of the Savitzky-Golay filter
FLOOR = 0.05  # The lowest price is this share of the mean size, so that no error is free or pays.


@dataclass(frozen=True)
class Profile:
    prices: Floats  # for each step of the local day
    floored: bool


@dataclass(frozen=True)
class Money:
    steps: int  # with both an error and a price
    share: float  # of the steps with an error
    signed: float | None  # positive is a cost; None without any such step


@dataclass(frozen=True)
class Costs:
    steps: int
    money: dict[str, Money]  # by the prices' name
    bec: float
    mbec: float


@dataclass(frozen=True)
class Valuation:
    """Prices for errors, each the cost of an error of one unit that lasts one step."""

    prices: Mapping[str, Floats]  # each with a value for each step of the series
    profile: Floats

    def costs(self, errors: Floats, days: Days) -> Costs:
        """Return the costs of `errors`, which are forecast minus measured at each series step."""
        steps = int(np.isfinite(errors).sum())
        money = {}
        for name, prices in self.prices.items():
            paid = -errors * prices  # Deeg's equation 5.2
            priced = int(np.isfinite(paid).sum())
            money[name] = Money(priced, priced / steps, float(np.nansum(paid)) if priced else None)
        bec = float(np.nansum(np.abs(errors) * self.profile[days.slot]))
        return Costs(steps, money, bec, bec / steps)


def resample(prices: Series, start_s: int, step_s: int, count: int) -> Floats:
    """Return the mean price in each of the given steps, or NaN for one not fully covered."""
    edges = (start_s - prices.start_s + step_s * np.arange(count + 1)) / prices.step_s

    def means(values: Floats) -> Floats:
        running = np.interp(edges, np.arange(len(values) + 1), np.r_[0, np.cumsum(values)])
        return np.asarray(np.diff(running) * prices.step_s / step_s)

    covered = means(np.isfinite(prices.values).astype(float)) > 1 - 1e-6
    return np.where(covered, means(np.nan_to_num(prices.values)), np.nan)


def daily_profile(prices: Series, calendar: Calendar, step_s: int) -> Profile | None:
    """Return the smoothed mean day of prices, or None if a quarter hour has none or all are 0."""
    start_s = prices.start_s // STEP_S * STEP_S
    count = -((start_s - prices.end_s) // STEP_S)
    quarters = resample(prices, start_s, STEP_S, count)
    slots = calendar.local_steps(start_s, count, STEP_S) % STEPS_PER_DAY
    means = group_means(quarters, slots, STEPS_PER_DAY)
    if np.isnan(means).any() or not np.nansum(np.abs(quarters)):
        return None
    smooth, floor = savitzky_golay(means), FLOOR * np.nanmean(np.abs(quarters))
    day = Series(0, STEP_S, np.maximum(smooth, floor))
    return Profile(resample(day, 0, step_s, DAY_S // step_s), bool((smooth < floor).any()))


def savitzky_golay(values: Floats) -> Floats:
    """Return the smoothed values. Near each end they follow the outermost window's polynomial."""
    powers = np.vander(np.linspace(-1, 1, WINDOW), DEGREE + 1)
    fit = powers @ np.linalg.pinv(powers)
    firsts = np.clip(np.arange(len(values)) - WINDOW // 2, 0, len(values) - WINDOW)
    return np.array(
        [fit[n - first] @ values[first : first + WINDOW] for n, first in enumerate(firsts)]
    )
