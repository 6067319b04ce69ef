"""Fits the weights of one feature set: for the mean, the quantiles and the summed energy."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain, weighted_quantiles
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.model import LEVELS, TOTAL_LEVELS, Forecast
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.priors import BAND_PRIORS, MEAN_PRIORS
from forecasting.rls.situation import SituationPriors
from forecasting.rls.uncertainty import TABLE_BANDS, band_features, sample_paths

# Each training round keeps this share of the earlier ones, for a half-life of about 70 rounds.
FORGETTING = 0.99
BAND_FORGETTING = 0.98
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

    name: str  # selects constant prior weights; without any, they depend on the situation
    build: Callable[..., Features]  # takes the window, a guessed mean, and any input's window
    ridge: float  # how strongly the mean's weights are pulled to the prior
    input_name: str | None = None  # the input that it needs, if any
    band_ridge: float = 40.0  # as `ridge`, for the quantiles' weights
    binary: bool = False
    # A round counts less once its errors exceed this many times the usual.
    tolerance: float = 1.5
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
        return values.clip(self.lowest, np.minimum(self.highest, self.features.ceiling))


@dataclass(frozen=True)
class Estimate:
    """A learner's mean in a context, and what its quantiles and its training reuse of that."""

    context: Context
    mean: Floats
    prior_mean: Floats  # what the prior weights alone give
    rows: Floats  # regressors x steps
    band_priors: Floats  # regressors x levels x steps, or x 1


class Learner:
    """Learns how far a series' weights depart from the priors."""

    def __init__(self, feature_set: FeatureSet, priors: SituationPriors) -> None:
        self.feature_set, self._priors = feature_set, priors
        self._constants = MEAN_PRIORS.get(feature_set.name)
        means, bands = len(priors.mean), len(priors.bands) // len(LEVELS)
        if self._constants:
            means, bands = len(self._constants), len(BAND_PRIORS[feature_set.name])
        self._fit = RecursiveLeastSquares(np.zeros(means), feature_set.ridge)
        self._band_fits = [
            RecursiveLeastSquares(np.zeros(bands), feature_set.band_ridge) for _ in LEVELS
        ]
        self._widening = np.zeros((2, len(TOTAL_HOURS)))  # log factors, below and above

    def estimate(self, context: Context) -> Estimate:
        features = context.features
        rows = np.array([*features.columns.values()])
        if features.situation is None:
            means, bands = _constant_priors(self.feature_set.name, (*features.columns,))
        else:
            means, bands = self._priors.weights(features.situation)
        prior_mean = features.base + (means * rows).sum(axis=0)
        mean = context.clip(prior_mean + self._fit.weights() @ rows)
        return Estimate(context, mean, prior_mean, rows, bands)

    def forecast(self, estimate: Estimate) -> Forecast:
        context, features, mean = estimate.context, estimate.context.features, estimate.mean
        size = np.maximum(np.abs(mean), abs(context.usual) * np.greater(features.ceiling, 0))
        if self.feature_set.binary:
            quantiles = 1.0 * (mean > 1 - LEVELS[:, None])
        else:
            bands = band_features(context.window, features, mean)
            quantiles = sum(self._quantile_parts(estimate, bands.rows(mean)), mean)
            # A draw that is nearly always zero has quantiles of exactly zero.
            quantiles[(bands.plain <= context.lowest) & (LEVELS[:, None] < 0.5)] = context.lowest
            if (trust := context.window.fine_days / FIRST_DAYS) < 1:
                guessed = mean + size * (FIRST_QUANTILES[:, None] - 1)
                quantiles = trust * quantiles + (1 - trust) * guessed
            quantiles = context.clip(np.sort(quantiles, axis=0))
        paths, weights = sample_paths(context.window, features, mean)
        # Sums change slowly, so after the first steps their band is worked out once an hour.
        every, hour = np.arange(len(mean)), max(context.window.per_day // 24, 1)
        steps = every[(every < 2 * hour) | (every % hour == hour - 1) | (every == every[-1])]
        spread = self._total_spread(context.window, mean, paths, weights, steps)
        if spread is None:
            totals = mean.cumsum() + size.cumsum() * (FIRST_TOTALS[:, None] - 1)
        else:
            totals = np.array([np.interp(every, steps, mean.cumsum()[steps] + s) for s in spread])
        return Forecast(mean, quantiles.T, totals.T, context.clip(paths), weights)

    def train(self, estimate: Estimate, actual: Floats) -> None:
        """Update the weights from the values that followed an origin, skipping gaps."""
        context, known = estimate.context, np.isfinite(actual)
        errors, spread = (actual - estimate.prior_mean)[known], context.features.spread
        scale = error_scale(spread, errors, len(actual), self.feature_set.tolerance)
        self._fit.update(estimate.rows.T[known] / scale, errors / scale, FORGETTING)
        if not self.feature_set.binary and context.window.fine_days >= FIRST_DAYS:
            self._learn_bands(estimate, actual, error_scale(spread, errors, len(actual)))
            self._learn_totals(context, estimate.mean, actual)

    def state(self) -> State:
        fits = [fit.state() for fit in (self._fit, *self._band_fits)]
        return {"fits": fits, "widening": to_plain(self._widening)}

    def restore(self, state: State) -> None:
        for fit, saved in zip((self._fit, *self._band_fits), state["fits"], strict=True):
            fit.restore(saved)
        self._widening = from_plain(state["widening"]).reshape(self._widening.shape)

    def _quantile_parts(self, estimate: Estimate, rows: Floats) -> tuple[Floats, Floats]:
        """Return the quantiles' distances from the mean: by the priors, and by what was learnt."""
        learnt = np.array([fit.weights() for fit in self._band_fits])
        by_priors = np.einsum("cls,cls->ls", estimate.band_priors, rows)
        return by_priors, np.einsum("lc,cls->ls", learnt, rows)

    def _learn_bands(self, estimate: Estimate, actual: Floats, scale: float) -> None:
        """Take one Newton step of quantile regression, as a least-squares update."""
        context, mean = estimate.context, estimate.mean
        rows = band_features(context.window, context.features, mean).rows(mean)
        prior, learnt = self._quantile_parts(estimate, rows)
        descent = pinball_descent(context, mean + prior + learnt, actual)
        used, densities = np.isfinite(descent), DENSITIES[:, None]
        targets = (
            learnt + np.where(used, descent, 0) * scale / np.sqrt(len(actual) / 48) / densities
        )
        weights = used * np.sqrt(densities) / scale
        rows, targets = rows * weights, targets * weights
        for level, fit in enumerate(self._band_fits):
            fit.update(rows[:, level].T, targets[level], BAND_FORGETTING)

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


def error_scale(spread: float, errors: Floats, steps: int, tolerance: float = 1.3) -> float:
    """Return a divisor that frees the ridge from unit and step, and limits an outlier's weight."""
    return float(max(spread, np.sqrt(np.mean(errors**2)) / tolerance) * np.sqrt(steps / 48))


def pinball_descent(context: Context, quantiles: Floats, actual: Floats) -> Floats:
    """Return the pinball loss's negative gradient as levels x steps, with NaN where unusable."""
    descent = LEVELS[:, None] - (actual < quantiles)
    pinned = (quantiles <= context.lowest) & (actual <= context.lowest)
    night = np.equal(context.features.ceiling, 0)
    return np.where(np.isnan(actual) | pinned | night, np.nan, descent)


@cache
def _constant_priors(name: str, columns: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Return a feature set's prior weights, shaped like those that depend on the situation."""
    means, bands = MEAN_PRIORS[name], BAND_PRIORS[name]
    by_level = np.array([bands[each] for each in TABLE_BANDS if bands])
    return np.array([means[each] for each in columns])[:, None], by_level[..., None]
