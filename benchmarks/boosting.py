"""The peer: LightGBM on lags, slot means and the calendar, refitted monthly on all earlier rows."""

from collections.abc import Iterator

import lightgbm
import numpy as np

from benchmarks.datasets import Case
from forecasting.core.arrays import Floats, known_mean
from forecasting.core.model import LEVELS
from forecasting.evaluation.backtest import Trial

REFIT_DAYS, TREES = 30, 60
SETTINGS = {
    "num_leaves": 15,
    "learning_rate": 0.08,
    "min_data_in_leaf": 50,
    "num_threads": 1,
    "verbose": -1,
}
OBJECTIVES = [{"objective": "l2"}, *({"objective": "quantile", "alpha": level} for level in LEVELS)]


def boosted(case: Case, origins: list[int]) -> Iterator[Trial]:
    """Yield LightGBM's forecasts. It trains on each step as seen one and two days before."""
    day, values = case.per_day, case.series.values
    tables = np.array([_features(case, days_ahead) for days_ahead in (1, 2)])
    ahead, fitted_at = np.arange(2 * day), None
    for origin in origins:
        if fitted_at is None or origin - fitted_at >= REFIT_DAYS * day:
            known, fitted_at = np.flatnonzero(np.isfinite(values[:origin])), origin
            data = lightgbm.Dataset(
                tables[:, known].reshape(2 * len(known), -1), np.tile(values[known], 2)
            )
            models = [lightgbm.train(SETTINGS | each, data, TREES) for each in OBJECTIVES]
        rows = tables[ahead // day, origin + ahead]
        mean, *quantiles = np.maximum([model.predict(rows, num_threads=1) for model in models], 0)
        yield Trial(origin, mean, np.sort(quantiles, axis=0).T, np.empty(0))


def _features(case: Case, days_ahead: int) -> Floats:
    day, values, series = case.per_day, case.series.values, case.series

    def lag(each: Floats, days: int) -> Floats:
        return np.concatenate([np.full(days * day, np.nan), each])[: len(each)]

    def mean(each: Floats, days: range) -> Floats:
        return known_mean(np.array([lag(each, back) for back in days]))

    def day_mean(each: Floats) -> Floats:
        return np.convolve(np.nan_to_num(each), np.ones(day) / day)[: len(each)].astype(float)

    local = case.calendar.local_steps(series.start_s, len(values), series.step_s)
    weekdays = {
        number: case.calendar.describe(number)[0] for number in set((local // day).tolist())
    }
    columns = [
        *(lag(values, days) for days in (days_ahead, days_ahead + 1, 7, 14)),
        *(mean(values, range(days_ahead, days_ahead + days)) for days in (7, 28)),
        mean(values, range(7, 29, 7)),
        lag(day_mean(values), days_ahead),
        local % day,
        [weekdays[number] for number in (local // day).tolist()],
        np.full(len(values), days_ahead),
    ]
    for known_ahead in case.inputs.values():
        smooth = day_mean(known_ahead)
        columns += [known_ahead, smooth, smooth - lag(smooth, days_ahead)]
    return np.array(columns, dtype=float).T
