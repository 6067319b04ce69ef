"""Fits the weights of one feature set: for the mean, the quantiles and the summed energy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain, weighted_quantiles
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.model import LEVELS, TOTAL_LEVELS, Forecast
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.priors import BAND_PRIORS, MEAN_PRIORS
from forecasting.rls.uncertainty import band_columns, sample_paths

# Each training round keeps this share of the earlier ones, for a half-life of about 200 days.
FORGETTING = 0.994
BAND_FORGETTING, BAND_RIDGE = 0.985, 40.0
# The density of the errors at each quantile, in units of their spread, sets the update's step size.
DENSITIES = np.array([0.8, 1.0, 1.0, 0.5, 0.15])
FEWEST_PATHS = 5
# The summed energy's band has a factor for each side, at each of these hours ahead.
TOTAL_HOURS, TOTAL_RATE = np.array([3.0, 12.0, 36.0]), 0.2
# In the first days, quantiles are these multiples of the mean, from an exponential distribution.
FIRST_QUANTILES, FIRST_TOTALS = -np.log(1 - LEVELS), np.array([0.2, 1.0, 2.5])
FIRST_DAYS = 3


@dataclass(frozen=True)
class FeatureSet:
    """One way to compute the features of a kind of series."""

    name: str  # selects the prior weights
    build: Callable[..., Features]  # takes the window, a guessed mean, and any input's window
    ridge: float  # how strongly the mean's weights are pulled to the prior
    input_name: str | None = None  # the input that it needs, if any
    binary: bool = False
    applies_to: Callable[[Window], bool] | None = None  # None if it suits every series


@dataclass(frozen=True)
class Context:
    """The history, features and limits from which one forecast is made."""

    window: Window
    features: Features
    usual: float
    lowest: float
    highest: float

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.lowest, np.minimum(self.highest, self.features.ceiling))


class Learner:
    def __init__(self, feature_set: FeatureSet) -> None:
        self.feature_set = feature_set
        self._means, self._bands = MEAN_PRIORS[feature_set.name], BAND_PRIORS[feature_set.name]
        self._fit = RecursiveLeastSquares(np.array([*self._means.values()]), feature_set.ridge)
        band_priors = np.array([*self._bands.values()]).T
        self._band_fits = [RecursiveLeastSquares(prior, BAND_RIDGE) for prior in band_priors]
        self._widening = np.zeros((2, len(TOTAL_HOURS)))  # log factors, below and above

    def mean(self, context: Context) -> Floats:
        rows = _rows(context.features.columns, self._means)
        return context.clip(context.features.base + self._fit.weights() @ rows)

    def forecast(self, context: Context) -> Forecast:
        features, mean = context.features, self.mean(context)
        size = np.maximum(np.abs(mean), abs(context.usual) * np.greater(features.ceiling, 0))
        if self.feature_set.binary:
            quantiles = 1.0 * (mean > 1 - LEVELS[:, None])
        else:
            columns, plain = band_columns(context.window, features, mean)
            quantiles = self._quantiles(mean, _rows(columns, self._bands))
            # A draw that is nearly always zero has quantiles of exactly zero.
            quantiles[(plain <= context.lowest) & (LEVELS[:, None] < 0.5)] = context.lowest
            trust = min(1.0, context.window.fine_days / FIRST_DAYS)
            guessed = mean + size * (FIRST_QUANTILES[:, None] - 1)
            quantiles = context.clip(np.sort(trust * quantiles + (1 - trust) * guessed, axis=0))
        paths, weights = sample_paths(context.window, features, mean)
        spread = self._total_spread(context.window, mean, paths, weights, np.arange(len(mean)))
        if spread is None:
            spread = size.cumsum() * (FIRST_TOTALS[:, None] - 1)
        return Forecast(mean, quantiles.T, (mean.cumsum() + spread).T, context.clip(paths), weights)

    def train(self, context: Context, actual: Floats) -> None:
        """Update the weights from the values that followed an origin, skipping gaps."""
        features, known, mean = context.features, np.isfinite(actual), self.mean(context)
        errors = (actual - features.base)[known]
        scale = error_scale(features.spread, errors, len(actual))
        rows = _rows(features.columns, self._means).T[known]
        self._fit.update(rows / scale, errors / scale, FORGETTING)
        if not self.feature_set.binary and context.window.fine_days >= FIRST_DAYS:
            self._learn_bands(context, mean, actual, scale)
            self._learn_totals(context, mean, actual)

    def state(self) -> State:
        fits = [fit.state() for fit in (self._fit, *self._band_fits)]
        return {"fits": fits, "widening": to_plain(self._widening)}

    def restore(self, state: State) -> None:
        for fit, saved in zip((self._fit, *self._band_fits), state["fits"], strict=True):
            fit.restore(saved)
        self._widening = from_plain(state["widening"]).reshape(self._widening.shape)

    def _quantiles(self, mean: Floats, rows: Floats) -> Floats:
        weights = np.array([fit.weights() for fit in self._band_fits])
        return np.asarray(mean + np.einsum("lc,cls->ls", weights, rows))

    def _learn_bands(self, context: Context, mean: Floats, actual: Floats, scale: float) -> None:
        """Take one Newton step of quantile regression, as a least-squares update."""
        rows = _rows(band_columns(context.window, context.features, mean)[0], self._bands)
        quantiles = self._quantiles(mean, rows)
        descent = pinball_descent(context, quantiles, actual)
        unit = scale / np.sqrt(len(actual) / 48)
        for level, fit in enumerate(self._band_fits):
            used, density = np.isfinite(descent[level]), DENSITIES[level]
            targets = quantiles[level] - mean + descent[level] * unit / density
            weight = np.sqrt(density) / scale
            fit.update(rows[:, level].T[used] * weight, targets[used] * weight, BAND_FORGETTING)

    def _total_spread(
        self, window: Window, mean: Floats, paths: Floats, weights: Floats, steps: Ints
    ) -> Floats | None:
        """Return levels x steps: how far the sum up to each given step may lie from the mean's."""
        if (weights > 0).sum() < FEWEST_PATHS:
            return None
        sums = paths.cumsum(axis=1).T[steps]
        low, middle, high = weighted_quantiles(sums, weights, TOTAL_LEVELS).T
        hours = (steps + 1) * window.step_hours
        below, above = (np.exp(np.interp(hours, TOTAL_HOURS, side)) for side in self._widening)
        usual = sums @ weights / weights.sum()
        # Only part of the paths' skew is used, because the mean already follows their drift.
        centre = 0.7 * (middle - usual)
        lower = np.minimum(below * (low - usual), centre)
        # Where many paths sum to zero, the band must reach down to zero, whatever the mean.
        lower = np.where(low == 0, np.minimum(lower, -mean.cumsum()[steps]), lower)
        return np.array([lower, centre, np.maximum(above * (high - usual), centre)])

    def _learn_totals(self, context: Context, mean: Floats, actual: Floats) -> None:
        """Widen a side of the band when it is crossed, else narrow it, to settle near 5%."""
        steps = np.maximum(TOTAL_HOURS / context.window.step_hours - 1, 0).astype(int)
        paths, weights = sample_paths(context.window, context.features, mean)
        spread = self._total_spread(context.window, mean, paths, weights, steps)
        if spread is None:
            return
        known = np.isfinite(actual)
        errors = np.where(known, actual - mean, 0).cumsum()[steps]
        judged = (known.cumsum()[steps] >= 0.9 * (steps + 1)) & (spread[2] > spread[0])
        floor = context.lowest * (steps + 1) - mean.cumsum()[steps]
        crossed = np.array([(errors < spread[0]) & (spread[0] > floor), errors > spread[2]])
        self._widening = np.clip(self._widening + TOTAL_RATE * (crossed - 0.045) * judged, -1, 1.5)


def error_scale(spread: float, errors: Floats, steps: int) -> float:
    """Return a divisor that frees the ridge from unit and step, and limits an outlier's weight."""
    return float(max(spread, np.sqrt(np.mean(errors**2)) / 1.3) * np.sqrt(steps / 48))


def pinball_descent(context: Context, quantiles: Floats, actual: Floats) -> Floats:
    """Return the pinball loss's negative gradient as levels x steps, with NaN where unusable."""
    descent = LEVELS[:, None] - (actual < quantiles)
    pinned = (quantiles <= context.lowest) & (actual <= context.lowest)
    night = np.equal(context.features.ceiling, 0)
    return np.where(np.isnan(actual) | pinned | night, np.nan, descent)


def _rows(columns: Mapping[str, Floats], priors: Mapping[str, object]) -> Floats:
    return np.array([columns[name] for name in priors])
