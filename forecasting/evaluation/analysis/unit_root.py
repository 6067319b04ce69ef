"""The augmented Dickey-Fuller test: does a series return to its mean, or wander?"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats
from forecasting.evaluation.analysis.correlation import varies
from forecasting.evaluation.analysis.distributions import SIGNIFICANT, normal_below

FEWEST_ROWS, MOST_VALUES = 20, 100_000
# MacKinnon (1994), for one series with a constant: polynomials in the statistic, and their range.
SMALL_P, LARGE_P = (0.038269, 1.4412, 2.1659), (-0.010368, -0.12745, 0.93202, 1.7339)
LOWEST, BETWEEN, HIGHEST = -18.83, -1.61, 2.74


@dataclass(frozen=True)
class UnitRoot:
    stationary: bool  # a unit root is rejected
    statistic: float
    p_value: float
    lags: int


def unit_root(values: Floats) -> UnitRoot | None:
    """With a constant, and lags chosen by AIC. None for too few values, or ones without noise."""
    values = values[-MOST_VALUES:]
    count = int(np.isfinite(values).sum())
    if count <= FEWEST_ROWS or not varies(values):
        return None
    values = (values - np.nanmean(values)) / np.nanstd(values)
    most = min(int(np.ceil(12 * (count / 100) ** 0.25)), count // 2 - 2)
    # Each gap spoils as many rows as there are lags.
    while len(rows := _rows(values, most)) < max(count / 4, FEWEST_ROWS, 2 * most + 4):
        if not most:
            return None
        most //= 2
    # The last column of R holds what each further regressor explains.
    explained = np.asarray(np.linalg.qr(rows, mode="r"))[:, -1] ** 2
    squares = explained[::-1].cumsum()[::-1][2:]
    if squares[-1] < 1e-12 * len(rows):
        return None
    lags = int(np.argmin(len(rows) * np.log(squares) + 2 * np.arange(most + 1)))

    rows = _rows(values, lags)
    regressors, changes = rows[:, :-1], rows[:, -1]
    inverse = np.linalg.pinv(regressors.T @ regressors)
    weights = inverse @ regressors.T @ changes
    variance = ((changes - regressors @ weights) ** 2).sum() / (len(rows) - len(weights))
    statistic = float(weights[1] / np.sqrt(variance * inverse[1, 1]))
    curve = SMALL_P if statistic <= BETWEEN else LARGE_P
    p_value = normal_below(float(np.polyval(curve, np.clip(statistic, LOWEST, HIGHEST))))
    return UnitRoot(p_value < SIGNIFICANT, statistic, p_value, lags)


def _rows(values: Floats, lags: int) -> Floats:
    """Those without a gap, of: 1, the last value, the last changes, and the next change."""
    changes = sliding_window_view(np.diff(values), lags + 1)[:, ::-1]
    rows = np.column_stack([np.ones(len(changes)), values[lags:-1], changes[:, 1:], changes[:, 0]])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
