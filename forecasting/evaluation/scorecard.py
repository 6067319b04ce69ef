"""Scores the running agent's forecasts as measurements arrive, against repeating the last day."""

import math
from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, State, from_plain, to_plain
from forecasting.core.model import Forecast
from forecasting.core.time import DAY_S, HOUR_S

# A sample of the forecasts is enough, and this interval reaches every hour of the day.
SAMPLE_EVERY_S = 25 * HOUR_S
HALF_LIFE_S = 14 * DAY_S


@dataclass(frozen=True)
class Tally:
    """The running scores of one series, in which older errors count less."""

    steps: int
    rmse: float
    mae: float
    bias: float
    cover90: float
    persistence_rmse: float


class Scorecard:
    def __init__(self, step_s: int) -> None:
        self._step_s = step_s
        self._last_day = np.full(DAY_S // step_s, np.nan)  # by time of day in UTC
        self._end_s = 0
        # Each forecast is kept by its start, as rows of mean, low, high and persistence.
        self._pending: dict[int, Floats] = {}
        self._steps = 0
        self._sums = [0.0] * 6

    def record_forecast(self, start_s: int, forecast: Forecast, steps: int) -> None:
        due = all(start_s - earlier >= SAMPLE_EVERY_S for earlier in self._pending)
        if due and start_s - self._end_s < DAY_S / 4 and np.isfinite(self._last_day).any():
            slots = (start_s // self._step_s + np.arange(steps)) % len(self._last_day)
            low, high = forecast.quantiles[:steps, [0, -1]].T
            rows = [forecast.mean[:steps], low, high, self._last_day[slots]]
            self._pending[start_s] = np.round(rows, 4)

    def record_value(self, start_s: int, value: float) -> None:
        """Score the pending forecasts against one measured step, which is NaN for a gap."""
        per_day, number = len(self._last_day), start_s // self._step_s
        if skipped := min(max(start_s - self._end_s, 0) // self._step_s, per_day):
            self._last_day[np.arange(number - skipped, number) % per_day] = np.nan
        self._last_day[number % per_day], self._end_s = value, start_s + self._step_s
        fading = 0.5 ** (self._step_s / HALF_LIFE_S) if value == value else 1.0
        count, squared, absolute, bias, inside, plain = (each * fading for each in self._sums)
        for issued_s, rows in list(self._pending.items()):
            ahead = (start_s - issued_s) // self._step_s
            if ahead >= rows.shape[1]:
                del self._pending[issued_s]
            elif ahead >= 0:
                mean, low, high, repeated = rows[:, ahead].tolist()
                if math.isfinite(value + repeated):
                    error, self._steps = mean - value, self._steps + 1
                    count, inside = count + 1, inside + (low <= value <= high)
                    squared, absolute = squared + error * error, absolute + abs(error)
                    bias, plain = bias + error, plain + (repeated - value) * (repeated - value)
        self._sums = [count, squared, absolute, bias, inside, plain]

    def tally(self) -> Tally | None:
        if not self._steps:
            return None
        _, squared, absolute, error, inside, plain = np.divide(self._sums, self._sums[0]).tolist()
        return Tally(self._steps, squared**0.5, absolute, error, inside, plain**0.5)

    def state(self) -> tuple[State, State]:
        """Return the state in two parts: what changes every step, and what changes once a day."""
        pending = {str(start_s): to_plain(rows) for start_s, rows in self._pending.items()}
        return self.running_state(), pending

    def running_state(self) -> State:
        running = {"last_day": to_plain(self._last_day), "end_s": self._end_s, "steps": self._steps}
        return running | {"sums": to_plain(np.array(self._sums))}

    def restore(self, running: State, pending: State) -> None:
        self._last_day = from_plain(running["last_day"])
        self._sums = from_plain(running["sums"]).reshape(6).tolist()
        self._end_s, self._steps = running["end_s"], running["steps"]
        self._pending = {int(key): from_plain(rows).reshape(4, -1) for key, rows in pending.items()}
