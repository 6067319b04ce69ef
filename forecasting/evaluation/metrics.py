"""Error measures over a backtest's trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.arrays import DAY_S, Floats, Ints
from forecasting.evaluation.backtest import Series, Trial
from forecasting.models.base import LEVELS


@dataclass(frozen=True)
class Scores:
    steps: int  # forecast steps with a measured value
    rmse: float
    mae: float
    bias: float  # forecast less measured
    pinball: float
    cover90: float
    # RMSE over that of the mean of the last three same weekdays, where those exist.
    relative_rmse: float | None


def score(series: Series, trials: Sequence[Trial]) -> Scores | None:
    """None if nothing was measured in any forecast's horizon."""
    targets = np.array([trial.origin + np.arange(len(trial.mean)) for trial in trials])
    known = np.isfinite(series.values[targets])
    if not known.any():
        return None
    actual = series.values[targets][known]
    errors = np.array([trial.mean for trial in trials])[known] - actual
    quantiles = np.array([trial.quantiles for trial in trials])[known]
    excess = actual[:, None] - quantiles
    plain = _same_weekdays(series, targets)[known] - actual
    both = np.isfinite(plain)
    plain_squares = (plain[both] ** 2).sum()
    return Scores(
        steps=len(actual),
        rmse=float(np.sqrt(np.mean(errors**2))),
        mae=float(np.abs(errors).mean()),
        bias=float(errors.mean()),
        pinball=float(np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean()),
        cover90=float(((excess[:, 0] >= 0) & (excess[:, -1] <= 0)).mean()),
        relative_rmse=(
            float(np.sqrt((errors[both] ** 2).sum() / plain_squares)) if plain_squares else None
        ),
    )


def _same_weekdays(series: Series, targets: Ints) -> Floats:
    week = 7 * DAY_S // series.step_s
    latest = targets - week * (1 + np.arange(targets.shape[1]) // week)
    at = np.array([latest - week * back for back in range(3)])
    past = np.where(at >= 0, series.values[np.maximum(at, 0)], np.nan)
    count = np.isfinite(past).sum(axis=0)
    return np.asarray(np.nansum(past, axis=0) / np.where(count > 0, count, np.nan))
