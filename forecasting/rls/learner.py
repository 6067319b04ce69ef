"""The weights behind one kind of forecast: of its mean, its quantiles and its summed energy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain, weighted_quantiles
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.model import LEVELS, TOTAL_LEVELS, Forecast
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.priors import BAND_PRIORS, MEAN_PRIORS
from forecasting.rls.uncertainty import band_columns, paths

# The share of what was learnt that each lesson keeps: a half-life of about 200 days.
KEEP = 0.994
BAND_KEEP, BAND_STIFFNESS = 0.985, 40.0
# The errors' density at each quantile, in units of their spread: the step size of its update.
DENSITIES = np.array([0.8, 1.0, 1.0, 0.5, 0.15])
FEWEST_PATHS = 5
# The summed energy's band has a factor for each side, at each of these hours ahead.
TOTAL_HOURS, TOTAL_RATE = np.array([3.0, 12.0, 36.0]), 0.2
# Until days have been seen, bands are these multiples of the mean (an exponential law's).
FIRST_QUANTILES, FIRST_TOTALS = -np.log(1 - LEVELS), np.array([0.2, 1.0, 2.5])
FIRST_DAYS = 3


@dataclass(frozen=True)
class Habit:
    """One way to forecast a kind of series."""

    name: str  # selects the prior weights
    features: Callable[..., Features]  # of the window, a guess at the mean, the input's window
    stiffness: float  # how firmly the mean's weights hold to the prior
    needs: str | None = None  # the input that it takes
    binary: bool = False
    suits: Callable[[Window], bool] | None = None  # where it is not for every series


@dataclass(frozen=True)
class View:
    """All that was known at an origin."""

    window: Window
    found: Features
    usual: float
    lowest: float
    highest: float

    def clip(self, values: Floats) -> Floats:
        return np.clip(values, self.lowest, np.minimum(self.highest, self.found.ceiling))


class Learner:
    def __init__(self, habit: Habit) -> None:
        self.habit = habit
        self._means, self._bands = MEAN_PRIORS[habit.name], BAND_PRIORS[habit.name]
        self._fit = RecursiveLeastSquares(np.array([*self._means.values()]), habit.stiffness)
        self._band_fits = [
            RecursiveLeastSquares(prior, BAND_STIFFNESS)
            for prior in np.array([*self._bands.values()]).T
        ]
        self._widening = np.zeros((2, len(TOTAL_HOURS)))  # logarithms; below and above

    def mean(self, view: View) -> Floats:
        return view.clip(
            view.found.base + self._fit.weights() @ _rows(view.found.columns, self._means)
        )

    def forecast(self, view: View) -> Forecast:
        mean = self.mean(view)
        size = np.maximum(np.abs(mean), abs(view.usual) * np.greater(view.found.ceiling, 0))
        if self.habit.binary:
            quantiles = 1.0 * (mean > 1 - LEVELS[:, None])
        else:
            columns, plain = band_columns(view.window, view.found, mean)
            quantiles = self._quantiles(mean, _rows(columns, self._bands))
            # A draw that is nearly always zero has quantiles of exactly zero.
            quantiles[(plain <= view.lowest) & (LEVELS[:, None] < 0.5)] = view.lowest
            trust = min(1.0, view.window.fine_days / FIRST_DAYS)
            guessed = mean + size * (FIRST_QUANTILES[:, None] - 1)
            quantiles = view.clip(np.sort(trust * quantiles + (1 - trust) * guessed, axis=0))
        futures, weights = paths(view.window, view.found, mean)
        spread = self._total_spread(view.window, mean, futures, weights, np.arange(len(mean)))
        if spread is None:
            spread = size.cumsum() * (FIRST_TOTALS[:, None] - 1)
        return Forecast(mean, quantiles.T, (mean.cumsum() + spread).T, view.clip(futures), weights)

    def lesson(self, view: View, actual: Floats) -> None:
        """Learn from what followed an origin. NaN teaches nothing."""
        found, known, mean = view.found, np.isfinite(actual), self.mean(view)
        errors = (actual - found.base)[known]
        scale = lesson_scale(found.spread, errors, len(actual))
        self._fit.update(_rows(found.columns, self._means).T[known] / scale, errors / scale, KEEP)
        if not self.habit.binary and view.window.fine_days >= FIRST_DAYS:
            self._learn_bands(view, mean, actual, scale)
            self._learn_totals(view, mean, actual)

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

    def _learn_bands(self, view: View, mean: Floats, actual: Floats, scale: float) -> None:
        """Quantile regression by Newton steps, each of which is a least-squares update."""
        rows = _rows(band_columns(view.window, view.found, mean)[0], self._bands)
        quantiles = self._quantiles(mean, rows)
        pulls = band_pulls(view, quantiles, actual)
        unit = scale / np.sqrt(len(actual) / 48)
        for level, fit in enumerate(self._band_fits):
            used, density = np.isfinite(pulls[level]), DENSITIES[level]
            targets = quantiles[level] - mean + pulls[level] * unit / density
            weight = np.sqrt(density) / scale
            fit.update(rows[:, level].T[used] * weight, targets[used] * weight, BAND_KEEP)

    def _total_spread(
        self, window: Window, mean: Floats, futures: Floats, weights: Floats, steps: Ints
    ) -> Floats | None:
        """Levels x the given steps: how far the sum up to each may lie from the mean's."""
        if (weights > 0).sum() < FEWEST_PATHS:
            return None
        sums = futures.cumsum(axis=1).T[steps]
        low, middle, high = weighted_quantiles(sums, weights, TOTAL_LEVELS).T
        hours = (steps + 1) * window.step_hours
        below, above = (np.exp(np.interp(hours, TOTAL_HOURS, side)) for side in self._widening)
        usual = sums @ weights / weights.sum()
        # The paths' skew carries over in part only: the mean already follows their drift.
        centre = 0.7 * (middle - usual)
        lower = np.minimum(below * (low - usual), centre)
        # Where paths often stay at nothing, so may the future, whatever the mean.
        lower = np.where(low == 0, np.minimum(lower, -mean.cumsum()[steps]), lower)
        return np.array([lower, centre, np.maximum(above * (high - usual), centre)])

    def _learn_totals(self, view: View, mean: Floats, actual: Floats) -> None:
        """Widen a side by much when it is crossed and narrow it a little when not: 5% balances."""
        steps = np.maximum(TOTAL_HOURS / view.window.step_hours - 1, 0).astype(int)
        spread = self._total_spread(view.window, mean, *paths(view.window, view.found, mean), steps)
        if spread is None:
            return
        known = np.isfinite(actual)
        errors = np.where(known, actual - mean, 0).cumsum()[steps]
        judged = (known.cumsum()[steps] >= 0.9 * (steps + 1)) & (spread[2] > spread[0])
        floor = view.lowest * (steps + 1) - mean.cumsum()[steps]
        crossed = np.array([(errors < spread[0]) & (spread[0] > floor), errors > spread[2]])
        self._widening = np.clip(self._widening + TOTAL_RATE * (crossed - 0.045) * judged, -1, 1.5)


def lesson_scale(spread: float, errors: Floats, steps: int) -> float:
    """Makes stiffness mean the same in any unit and step, and keeps a wild stretch from ruling."""
    return float(max(spread, np.sqrt(np.mean(errors**2)) / 1.3) * np.sqrt(steps / 48))


def band_pulls(view: View, quantiles: Floats, actual: Floats) -> Floats:
    """Levels x steps: the pinball loss's pull on each quantile. NaN where it has none."""
    pulls = LEVELS[:, None] - (actual < quantiles)
    pinned = (quantiles <= view.lowest) & (actual <= view.lowest)
    return np.where(np.isnan(actual) | pinned | np.equal(view.found.ceiling, 0), np.nan, pulls)


def _rows(columns: Mapping[str, Floats], priors: Mapping[str, object]) -> Floats:
    return np.array([columns[name] for name in priors])
