"""The default model: recursive least squares on daily profiles and the latest surprises."""

from typing import ClassVar

import numpy as np

from forecasting.arrays import DAY_S, HOUR_S, Floats, State, weighted_quantiles
from forecasting.habits import bands
from forecasting.habits.features import PRIOR_WEIGHTS, features
from forecasting.habits.history import History, Window
from forecasting.least_squares import RecursiveLeastSquares
from forecasting.models.base import LEVELS, TOTAL_LEVELS, Forecast, Subject

# Seven hours do not divide a day, so the lessons' origins wander round the clock.
LESSON_EVERY_S = 7 * HOUR_S
LESSON_LENGTH_S = 2 * DAY_S
HALF_LIFE_S = 120 * DAY_S
STIFFNESS = 10.0
# Until days have been seen, bands are these multiples of the mean (an exponential law's).
PRIOR_QUANTILES = -np.log(1 - LEVELS)
PRIOR_TOTALS = np.array([0.2, 1.0, 2.5])
FEWEST_PATHS = 5


class RlsModel:
    """Every value enters the profiles at once, and the weights through lessons.

    A lesson rebuilds the features as they stood two days ago and regresses what came after on
    them. The weights are so fitted to forecasts over the whole horizon, not one step ahead.
    """

    name: ClassVar[str] = "rls"
    version: ClassVar[int] = 1

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._history = History(subject.step_s, subject.calendar)
        self._fit = RecursiveLeastSquares(PRIOR_WEIGHTS, np.full(len(PRIOR_WEIGHTS), STIFFNESS))
        self._end_s: int | None = None

    @property
    def history_days(self) -> float:
        return self._history.days

    def learn(self, start_s: int, values: Floats) -> None:
        step_s = self._subject.step_s
        if self._end_s is not None:
            missed = (start_s - self._end_s) // step_s
            # Lessons that fall early in a gap still have values to learn from.
            self._absorb(
                self._end_s, np.full(np.clip(missed, 0, LESSON_LENGTH_S // step_s), np.nan)
            )
            if missed < 0:
                start_s, values = self._end_s, values[-missed:]
        self._absorb(start_s, np.where(np.isfinite(values), values, np.nan))

    def forecast(self, start_s: int, steps: int) -> Forecast:
        subject = self._subject
        window = self._history.window(start_s, steps)
        mean, lowest = self._mean(window), self._lowest(window)

        size = np.maximum(np.abs(mean), abs(subject.usual))
        guessed = mean[:, None] + size[:, None] * (PRIOR_QUANTILES - 1)
        seen = bands.quantiles(window, mean, LEVELS, signed=lowest < 0)
        trust = min(1.0, np.isfinite(window.values).sum() / window.per_day / 3)
        quantiles = np.where(np.isnan(seen), guessed, trust * seen + (1 - trust) * guessed)

        paths, weights = bands.paths(window, mean)
        if len(paths) < FEWEST_PATHS:
            spread = size.cumsum()[:, None] * (PRIOR_TOTALS - 1)
        else:
            sums = paths.cumsum(axis=1).T
            usual = sums @ weights / weights.sum()
            spread = weighted_quantiles(sums, weights, TOTAL_LEVELS) - usual[:, None]
        count = np.arange(1, steps + 1)[:, None]
        totals = np.clip(mean.cumsum()[:, None] + spread, lowest * count, subject.highest * count)
        if lowest >= 0:
            totals = np.maximum.accumulate(totals)
        return Forecast(mean, np.clip(quantiles, lowest, subject.highest), totals, paths, weights)

    def expect(self, start_s: int, steps: int) -> Floats:
        return self._mean(self._history.window(start_s, steps))

    def state(self) -> State:
        return {"end_s": self._end_s, "history": self._history.state(), "fit": self._fit.state()}

    def restore(self, state: State) -> None:
        self._end_s = state["end_s"]
        self._history.restore(state["history"])
        self._fit.restore(state["fit"])

    def _absorb(self, start_s: int, values: Floats) -> None:
        step_s = self._subject.step_s
        every = max(1, LESSON_EVERY_S // step_s)
        while len(values):
            count = min(len(values), every - start_s // step_s % every)
            self._history.write(start_s, values[:count])
            start_s, values = start_s + count * step_s, values[count:]
            self._end_s = start_s
            if start_s // step_s % every == 0:
                self._lesson(start_s - LESSON_LENGTH_S, keep=0.5 ** (every * step_s / HALF_LIFE_S))

    def _lesson(self, origin_s: int, keep: float) -> None:
        steps = LESSON_LENGTH_S // self._subject.step_s
        actual = self._history.read(origin_s, steps)
        known = np.isfinite(actual)
        if not known.any():
            return
        found = features(self._history.window(origin_s, steps), self._subject.usual)
        if found.spread == 0:
            return
        errors = (actual - found.base)[known]
        # Scaled so that stiffness means the same in any unit and step, and that one wild
        # stretch cannot outweigh the rest.
        scale = max(found.spread, float(np.sqrt(np.mean(errors**2))) / 2) * np.sqrt(steps / 48)
        self._fit.update(found.rows[known] / scale, errors / scale, keep)

    def _mean(self, window: Window) -> Floats:
        found = features(window, self._subject.usual)
        mean = found.base + found.rows @ self._fit.weights()
        return np.clip(mean, self._lowest(window), self._subject.highest)

    def _lowest(self, window: Window) -> float:
        """A series that has hardly ever been negative is not forecast to be."""
        negative, positive = (window.values < 0).sum(), (window.values >= 0).sum()
        return self._subject.lowest if negative > 0.005 * positive else max(self._subject.lowest, 0)
