"""Widens or narrows a forecast's bands as its past errors ask: conformalised quantiles."""

from dataclasses import replace

import numpy as np

from forecasting.core.arrays import Floats, State, from_plain, to_plain
from forecasting.core.model import LEVELS, Forecast
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S

# A new day lies between the least and the most of n others in (n - 1) / (n + 1) of cases. With
# fewer than these, that is so far below 90% that the errors say nothing of later bands.
FEWEST_PATHS = 10
COVERED = LEVELS[-1] - LEVELS[0]
# A sample of the forecasts is enough, and this interval reaches every hour of the day.
SAMPLE_EVERY_S = 25 * HOUR_S
KEEP_PER_SAMPLE = 0.8
# The margins that it chooses from, as shares of the band's width.
MARGINS = np.concatenate([-np.geomspace(0.3, 0.002, 15), [0], np.geomspace(0.002, 2, 24)])
PRIOR_STEPS = 24.0  # It starts as if this many steps had needed no margin.


class BandCalibration:
    def __init__(self) -> None:
        # How many steps needed each margin to be covered. The last counts those beyond all.
        self._counts = np.append(PRIOR_STEPS * (MARGINS == 0), 0)
        self.samples = _Samples()

    def calibrate(self, start_s: int, forecast: Forecast) -> Forecast:
        """Return the forecast with its bands calibrated, and keep a sample of it to learn from."""
        quantiles = forecast.quantiles
        self.samples.offer(start_s, quantiles[:HORIZON_STEPS, [0, -1]].T)
        needed = np.searchsorted(self._counts.cumsum(), COVERED * self._counts.sum())
        margin = MARGINS[min(int(needed), len(MARGINS) - 1)] * _scale(*quantiles[:, [0, -1]].T)
        moved = quantiles + margin[:, None] * (LEVELS - 0.5) / (COVERED / 2)
        median = quantiles[:, LEVELS == 0.5]
        moved = np.where(LEVELS < 0.5, np.minimum(moved, median), np.maximum(moved, median))
        return replace(forecast, quantiles=np.sort(moved, axis=1))

    def learn(self, start_s: int, value: float | None) -> None:
        """Learn from a measured step. None is a gap."""
        for issued_s, rows in list(self.samples.bands.items()):
            ahead = (start_s - issued_s) // STEP_S
            if ahead >= rows.shape[1]:
                del self.samples.bands[issued_s]
                self._counts *= KEEP_PER_SAMPLE
            elif ahead >= 0 and value is not None:
                low, high, scale = rows[:, ahead].tolist()
                self._counts[MARGINS.searchsorted(max(low - value, value - high) / scale)] += 1

    def state(self) -> State:
        return {"counts": to_plain(self._counts)}

    def restore(self, state: State) -> None:
        self._counts = from_plain(state["counts"])


class _Samples:
    """The bands that are still to be scored. They are saved apart, as they change once a day."""

    def __init__(self) -> None:
        self.bands: dict[int, Floats] = {}  # by start: rows of low, high and scale

    def offer(self, start_s: int, edges: Floats) -> None:
        if all(start_s - earlier >= SAMPLE_EVERY_S for earlier in self.bands):
            self._keep(start_s, edges.round(3))

    def state(self) -> State:
        return {str(start_s): to_plain(rows[:2]) for start_s, rows in self.bands.items()}

    def restore(self, state: State) -> None:
        self.bands = {}
        for start_s, edges in state.items():
            self._keep(int(start_s), from_plain(edges).reshape(2, -1))

    def _keep(self, start_s: int, edges: Floats) -> None:
        self.bands[start_s] = np.vstack([edges, _scale(*edges)])


def _scale(low: Floats, high: Floats) -> Floats:
    """Return each step's unit of margin. The mean width lets a band of no width open too."""
    return np.asarray((high - low + (high - low).mean()) / 2 + 0.01)
