"""Quantiles, sums and paths around a mean, from the errors of earlier forecasts."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats, Ints
from forecasting.core.model import LEVELS, PATHS, TOTAL_LEVELS, Forecast
from forecasting.rls.learner import FEWEST_PATHS, FIRST_QUANTILES, FIRST_TOTALS

TRIAL_DAYS = 3  # the length of the forecast that is tried from each past midnight
CYCLE_DAYS = 7  # further ahead than that, a path repeats a week of the last day's errors
DAYS_BACK = PATHS + TRIAL_DAYS + CYCLE_DAYS
POOLED_PER_DAY = 48  # a quantile also draws on the half hour to either side


def days_back(ahead: Ints, per_day: int) -> Ints:
    """How long ago each path began: as in the default model, so that their rows match."""
    nearest = int(ahead.max() - ahead[0]) // per_day + 1
    return np.arange(PATHS) + min(max(nearest, TRIAL_DAYS), TRIAL_DAYS + CYCLE_DAYS - 1)


def with_bands(
    mean: Floats, ahead: Ints, per_day: int, errors_of: Callable[[int], Floats], usual: float
) -> Forecast:
    """`ahead` counts each step from the midnight before the origin.

    `errors_of` gives those of the trial that began so many days ago, NaN where unknown.
    """
    back = days_back(ahead, per_day)
    trials = np.array([errors_of(days) for days in range(TRIAL_DAYS, back[-1] + 1)])
    beyond = np.maximum(ahead // per_day - (TRIAL_DAYS - 1), 0)
    columns = ahead - beyond * per_day
    errors = trials[np.maximum(back[:, None] - TRIAL_DAYS - beyond % CYCLE_DAYS, 0), columns]
    usable = np.isfinite(errors).mean(axis=1) >= 0.8
    errors = np.nan_to_num(errors)

    size = np.maximum(np.abs(mean), abs(usual))[:, None]
    spread = size * (FIRST_QUANTILES - 1)
    if np.isfinite(trials).any(axis=1).sum() >= FEWEST_PATHS:
        measured = _by_time_and_lead(trials[:PATHS, : columns.max() + 1], per_day)[columns]
        spread = np.where(np.isnan(measured), spread, measured)
    if usable.sum() >= FEWEST_PATHS:
        total_spread = _quantiles(errors[usable].cumsum(axis=1).T, TOTAL_LEVELS)
    else:
        total_spread = size.cumsum(axis=0) * (FIRST_TOTALS - 1)
    totals = mean.cumsum()[:, None] + total_spread
    return Forecast(mean, mean[:, None] + spread, totals, mean + errors, usable.astype(float))


def _by_time_and_lead(trials: Floats, per_day: int) -> Floats:
    reach = min(per_day // POOLED_PER_DAY, 2)
    padded = np.pad(trials.T, ((reach, reach), (0, 0)), constant_values=np.nan)
    pooled = sliding_window_view(padded, 2 * reach + 1, axis=0)
    return _quantiles(pooled.reshape(len(pooled), -1), LEVELS)


def _quantiles(samples: Floats, levels: Floats) -> Floats:
    """Of each row's known values. A new value falls below the k-th of n with chance k / (n + 1)."""
    ordered, counts = np.sort(samples, axis=1), np.isfinite(samples).sum(axis=1)[:, None]
    ranks = np.clip(levels * (counts + 1) - 1, 0, np.maximum(counts - 1, 0))
    low, high = (
        np.take_along_axis(ordered, end(ranks).astype(int), 1) for end in (np.floor, np.ceil)
    )
    return np.asarray(low + (high - low) * (ranks % 1))
