"""Whether errors are white noise, or hold a pattern that a model could have used."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.evaluation.analysis.correlation import (
    autocorrelation,
    partial_autocorrelation,
    varies,
)
from forecasting.evaluation.analysis.distributions import (
    SIGNIFICANT,
    chi_square_above,
    kolmogorov_above,
)

FEWEST_VALUES, MOST_LAGS = 20, 24


@dataclass(frozen=True)
class Whiteness:
    white: bool
    errors: int
    lags: int
    ljung_box: float
    ljung_box_p: float
    periodogram_p: float
    pacf_outside: list[int]  # lags whose partial autocorrelation leaves its 95% band


def whiteness(errors: Floats) -> Whiteness | None:
    """None for too few errors, or constant ones. White noise stays white if gaps are closed up."""
    errors = errors[np.isfinite(errors)]
    count = len(errors)
    if count < FEWEST_VALUES or not varies(errors):
        return None
    lags = min(MOST_LAGS, count // 5)
    plain = autocorrelation(errors, lags)
    ljung_box = float(
        count * (count + 2) * (plain[1:] ** 2 / (count - np.arange(1, lags + 1))).sum()
    )
    p_values = chi_square_above(ljung_box, lags), _periodogram_test(errors)
    outside = np.abs(partial_autocorrelation(plain)[1:]) > 1.96 / np.sqrt(count)
    white = min(p_values) >= SIGNIFICANT / len(p_values)
    return Whiteness(white, count, lags, ljung_box, *p_values, (outside.nonzero()[0] + 1).tolist())


def _periodogram_test(errors: Floats) -> float:
    """Bartlett's: the summed periodogram of white noise follows a straight line."""
    power = np.abs(np.fft.rfft(errors - errors.mean())[1:]) ** 2
    line = np.arange(1, len(power) + 1) / len(power)
    distance = np.abs(power.cumsum() / power.sum() - line).max()
    return kolmogorov_above(float(distance * np.sqrt(len(power))))
