"""Runs an autoregression on into the future."""

import numpy as np

from forecasting.core.arrays import Floats


def run_on(history: Floats, weights: Floats, pushes: Floats) -> Floats:
    """Each new value is its push plus the weighted values before it; both are oldest first."""
    order = len(weights)
    series = np.concatenate([history[len(history) - order :], pushes])
    for step in range(len(pushes)):
        series[order + step] += weights @ series[step : step + order]
    return series[order:]
