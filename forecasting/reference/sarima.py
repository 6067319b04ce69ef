"""Flex+ 4.2.7 and 5.2.4: a seasonal ARIMA model, whose season is a day."""

import warnings

import numpy as np
from scipy.signal import lfilter
from statsmodels.tsa.arima.estimators.innovations import innovations_mle
from statsmodels.tsa.arima.params import SARIMAXParams

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.shared.past import Past, scale_of
from forecasting.reference.shared.point_model import PointModel

FEWEST_DAYS = 7
MOST_ESTIMATED_STEPS = 1344  # the likelihood's cost grows with these, and the season's square
MOST_ITERATIONS = 6
# These are the plain orders, the seasonal ones, and first guesses at statsmodels' parameters.
LOAD = (1, 1, 1), (1, 1, 1), (0.5, -0.95, 0.05, -0.9)
WATER = (2, 0, 0), (0, 0, 1), (0.1, 0.0, 0.1)


class Sarima(PointModel[SARIMAXParams]):
    """A model that statsmodels estimates, and whose polynomials then run as a plain filter.

    The Kalman filter of statsmodels would carry two days of states and take seconds per forecast.
    """

    name = "sarima"
    refit_days = 128

    def fit(self, past: Past) -> SARIMAXParams | None:
        days = past.known_days(self.window_days)
        if days < FEWEST_DAYS or past.per_day < 3:
            return None
        count = min(days, max(MOST_ESTIMATED_STEPS // past.per_day, FEWEST_DAYS)) * past.per_day
        values = past.filled(past.end - count, count)
        plain, seasonal, start = WATER if self.subject.kind == "hot-water" else LOAD
        values = (values - values.mean()) / scale_of(values - values.mean())
        if np.ptp(values[past.per_day :] - values[: -past.per_day]) < 1e-9:
            return None
        with warnings.catch_warnings(action="ignore"):
            try:
                return innovations_mle(
                    values,
                    plain,
                    (*seasonal, past.per_day),
                    demean=False,
                    start_params=np.array([*start, values.var()]),
                    minimize_kwargs={
                        "method": "L-BFGS-B",
                        "options": {"maxiter": MOST_ITERATIONS, "ftol": 1e-5},
                    },
                )[0]
            except (ValueError, np.linalg.LinAlgError):  # it strayed to the edge of stationarity
                return None

    def predict(self, fit: SARIMAXParams, past: Past, steps: int) -> Floats:
        days = max(past.known_days(self.window_days), 1)
        values = past.filled(past.end - days * past.per_day, days * past.per_day)
        autoregressive, averaging = fit.reduced_ar_poly.coef, fit.reduced_ma_poly.coef
        # The filter starts from zero, so the level or the mean day is subtracted first.
        usual = np.full(past.per_day, values.mean())
        if fit.spec.seasonal_diff:
            usual = known_mean(values.reshape(days, -1))
            seasonal = np.r_[1, np.zeros(past.per_day - 1), -1]
            autoregressive = np.convolve(autoregressive, np.convolve([1, -1], seasonal))
        noise = lfilter(autoregressive, averaging, values - np.tile(usual, days))
        ahead = lfilter(averaging, autoregressive, np.r_[noise, np.zeros(steps)])[len(noise) :]
        return past.clip(ahead + np.resize(usual, steps))

    def explain(self, fit: SARIMAXParams, past: Past) -> list[str]:
        terms = [
            f"{name} {value:.2f}" for name, value in zip(fit.param_names, fit.params, strict=True)
        ]
        return [f"Its estimates are {', '.join(terms[:-1])}."]
