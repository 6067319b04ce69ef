"""Flex+ 4.2.6 and 5.2.3: additive smoothing of a level, a trend and a season."""

import itertools
from collections import deque
from typing import Any, ClassVar

import numpy as np

from forecasting.core.arrays import Floats, known_mean
from forecasting.reference.shared.past import Past
from forecasting.reference.shared.point_model import PointModel

ALPHAS = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.9)
BETAS = (0.0, 0.001)
GAMMAS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7)
GRID = np.array(
    [each for each in itertools.product(ALPHAS, BETAS, GAMMAS) if each[0] + each[2] <= 1]
)
JUDGED_EVERY_HOURS = 19  # rates are judged by forecasts of a day, from origins this far apart
FIRST_SEASONS = 4  # their mean starts the level and the season

# The smoother's state is the level, the trend, and the season from the next step on.
Smoothed = tuple[Any, Any, list[Any]]


class HoltWinters(PointModel[Floats]):
    name = "holt-winters"
    refit_days = 14
    season_days: ClassVar[int] = 1

    def fit(self, past: Past) -> Floats | None:
        """Return the three smoothing rates that forecast best, trying the whole grid at once."""
        values, season = self._window(past)
        period = len(season)
        start = min(FIRST_SEASONS, len(values) // period // 2) * period
        if not start:
            return None
        level = np.full(len(GRID), season.mean())
        first = level, 0.0, list(season[:, None] - level)
        level, trend, offsets = smooth(values[:start], first, *GRID.T)
        losses, stride = np.zeros(len(GRID)), past.steps_in(JUDGED_EVERY_HOURS)
        for origin in range(start, len(values), stride):
            actual = values[origin : origin + past.per_day]
            leads = np.arange(len(actual))[:, None]
            ahead = np.array(offsets[: len(actual)])
            losses += np.nansum((actual[:, None] - level - (leads + 1) * trend - ahead) ** 2, 0)
            level, trend, offsets = smooth(actual[:stride], (level, trend, offsets), *GRID.T)
        return np.asarray(GRID[losses.argmin()])

    def predict(self, fit: Floats, past: Past, steps: int) -> Floats:
        values, season = self._window(past)
        first = float(season.mean()), 0.0, (season - season.mean()).tolist()
        level, trend, offsets = smooth(values, first, *fit.tolist())
        return past.clip(level + trend * np.arange(1, steps + 1) + np.resize(offsets, steps))

    def explain(self, fit: Floats, past: Past) -> list[str]:
        return [
            "It smooths the level by {:g}, the trend by {:g} and the season by {:g}.".format(*fit)
        ]

    def _window(self, past: Past) -> tuple[Floats, Floats]:
        """Return the whole seasons up to the origin, and the mean of the first few."""
        period = self.season_days * past.per_day
        count = max(past.known_days(self.window_days) // self.season_days, 1)
        values = past.values(past.end - count * period, count * period)
        season = known_mean(values.reshape(count, period)[: min(FIRST_SEASONS, count // 2) or 1])
        usual = past.profile[np.arange(past.end, past.end + period) % past.per_day]
        return values, np.where(np.isnan(season), usual, season)


class WeeklyHoltWinters(HoltWinters):
    name = "holt-winters-weekly"
    season_days = 7


def smooth(values: Floats, state: Smoothed, alpha: Any, beta: Any, gamma: Any) -> Smoothed:
    """Return the state after the values. The rates are numbers, or arrays to try many at once."""
    level, trend, season = state
    offsets, trend_rate = deque(season), alpha * beta
    for value in values.tolist():
        level, offset = level + trend, offsets.popleft()
        if value == value:
            error = value - level - offset
            level, trend = level + alpha * error, trend + trend_rate * error
            offset = offset + gamma * error
        offsets.append(offset)
    return level, trend, list(offsets)
