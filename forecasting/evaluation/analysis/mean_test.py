"""Whether a mean differs from zero, where neighbouring values are not independent."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.evaluation.analysis.correlation import autocovariance, varies
from forecasting.evaluation.analysis.distributions import student_beyond

FEWEST_INDEPENDENT = 8


@dataclass(frozen=True)
class MeanTest:
    statistic: float | None  # None if the values are all alike
    lags: int
    p_value: float


def mean_test(values: Floats, overlap: int = 0) -> MeanTest | None:
    """A t test on Newey and West's variance. None if there are too few values.

    `overlap` is how many later values share their data with each.
    """
    count = len(values)
    if count < FEWEST_INDEPENDENT * (overlap + 1):
        return None
    # The weights taper, so the window must reach well past the overlap. The second term is
    # for what lasts longer than that, such as a holiday.
    lags = 3 * overlap + round(count ** (1 / 3))
    if not varies(values):
        return MeanTest(None, lags, 0.0 if values.any() else 1.0)
    covariance = autocovariance(values, lags)
    variance = 2 * covariance @ (1 - np.arange(lags + 1) / (lags + 1)) - covariance[0]
    statistic = float(values.mean() / np.sqrt(variance / count))
    # A wide window makes the variance both too low and uncertain.
    width = (lags + 1) / count
    corrected = statistic * np.sqrt(1 - width + width**2 / 3)
    return MeanTest(statistic, lags, student_beyond(corrected, round(1.5 / width)))
