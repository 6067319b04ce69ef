"""Learns how a building's rooms respond to its heat pump, by recursive least squares.

Heat is counted as lift: the kelvins above outdoors at which it would hold the rooms in the long
run. One prior then fits a flat and a farmhouse.
"""

import math

import numpy as np

from forecasting.core.arrays import Floats, State
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.core.time import DAY_S, STEP_H, STEP_S, STEPS_PER_DAY

# Heat arrives at once, through radiators, and through a floor. Walls follow the air.
LAGS = 1 - np.exp(-STEP_H / np.array([1e-3, 0.75, 3.0]))
WALLS = 1 - math.exp(-STEP_H / 12)
# Time constants: a light building's, assumed until the readings show better, and the heaviest.
LIGHT_H, HEAVIEST_H = 15.0, 120.0
# Kelvin an hour for each of: three lags of lift, outdoors, walls, a constant, four daily waves.
PRIOR = np.array([1 / LIGHT_H, 0, 0, 1 / LIGHT_H, 0, 0, 0, 0, 0, 0])
STIFFNESS, FORGETTING = 20.0, 0.5 ** (STEP_H / (21 * 24))
WAVE_K = 10.0  # brings the sun and the occupants to the size of the other features
FEWEST_STEPS, AVERAGED_STEPS = 3 * STEPS_PER_DAY, 10 * STEPS_PER_DAY
PEAKS_WITHIN_STEPS = STEPS_PER_DAY // 2
# Heat that swings by less than this share of its mean does not show how fast the rooms follow.
INFORMATIVE_SWING = 0.16
LEAST_LIFT_K, LEAST_KW = 3.0, 0.05
DESIGN_LIFT_K, DESIGN_OUTDOOR_C = 33.0, -12.0
# A German utility may block a pump for three times two hours a day, so it is sized to do a day's
# work in the other eighteen.
SIZING_ALLOWANCE = 24 / 18


def relative_cop(outdoor_c: Floats | float) -> Floats:
    """Return a heat pump's COP as a multiple of its COP at 5 degrees outdoors."""
    return np.asarray(np.exp(0.025 * (np.clip(outdoor_c, -20, 20) - 5)))


class Building:
    def __init__(self) -> None:
        self._fit = RecursiveLeastSquares(PRIOR, STIFFNESS)
        self._steps = 0
        self._means = np.zeros(3)  # of weighted power, its swing, and indoors less outdoors
        self._lagged_kw = np.zeros(len(LAGS))
        self._walls_c = 0.0
        # The last step's start, and the rooms' temperature at its end.
        self._last: tuple[int, float] | None = None

    @property
    def is_known(self) -> bool:
        return self._steps >= FEWEST_STEPS and self._means[0] >= LEAST_KW

    @property
    def kw_per_k(self) -> float:
        """Return the electric power, at 5 degrees outdoors, for each kelvin of lift."""
        return float(max(self._means[0], LEAST_KW) / max(self._means[2], LEAST_LIFT_K))

    @property
    def design_kw(self) -> float:
        """Return the electric power of a heat pump that is sized for the coldest day here."""
        needed_kw = self.kw_per_k * DESIGN_LIFT_K / float(relative_cop(DESIGN_OUTDOOR_C))
        return SIZING_ALLOWANCE * needed_kw

    def learn(self, start_s: int, indoor_c: float, outdoor_c: float, power_kw: float) -> None:
        """Learn from the rooms' temperature at a step's end, and the step's other means."""
        last, self._last = self._last, (start_s, indoor_c)
        weighted_kw = power_kw * float(relative_cop(outdoor_c))
        if last is None or start_s - last[0] > DAY_S:
            self._lagged_kw[:], self._walls_c = weighted_kw, indoor_c
        self._lagged_kw += LAGS * (weighted_kw - self._lagged_kw)
        self._walls_c += WALLS * (indoor_c - self._walls_c)
        if last is None or last[0] != start_s - STEP_S:
            return
        self._steps += 1
        seen = [weighted_kw, abs(weighted_kw - self._lagged_kw[-1]), indoor_c - outdoor_c]
        self._means += (seen - self._means) / min(self._steps, AVERAGED_STEPS)
        if self._steps < STEPS_PER_DAY:  # the scale of lift needs a whole day
            return
        lifts = self._lagged_kw / self.kw_per_k
        # The midpoint keeps the sensor's noise from being on both sides of the equation.
        between_c, angle = (indoor_c + last[1]) / 2, math.tau * start_s / DAY_S
        waves = [WAVE_K * wave(turns * angle) for turns in (1, 2) for wave in (math.sin, math.cos)]
        row = [*lifts, outdoor_c - between_c, self._walls_c - between_c, WAVE_K, *waves]
        self._fit.update(np.array([row]), np.array([(indoor_c - last[1]) / STEP_H]), FORGETTING)

    def response(self, steps: int) -> Floats:
        """Return the rooms' rise in each step after one step with one more kelvin of lift."""
        weights = self._fit.weights()
        leak, walls = np.clip(weights[3:5], 0, 1).tolist()
        heats = (weights[:3] * LAGS) @ (1 - LAGS[:, None]) ** np.arange(steps)
        # The fit takes the rooms at mid-step, where they have made half of their change.
        pace_h, air_k, walls_k, learnt = STEP_H / (1 + (leak + walls) * STEP_H / 2), 0.0, 0.0, []
        for heat in heats.tolist():
            air_k += pace_h * (heat - leak * air_k + walls * (walls_k - air_k))
            walls_k += WALLS * (air_k - walls_k)
            learnt.append(air_k)
        light = STEP_H / LIGHT_H * np.exp(-np.arange(steps) * STEP_H / LIGHT_H)
        trust = min(self._means[1] / max(self._means[0], LEAST_KW) / INFORMATIVE_SWING, 1.0) ** 2
        return np.asarray(trust * np.maximum(learnt, STEP_H / HEAVIEST_H) + (1 - trust) * light)

    @property
    def peak_response(self) -> float:
        """Return the most that a step of lift comes to, which takes hours with a floor."""
        return float(self.response(PEAKS_WITHIN_STEPS).max())

    @property
    def time_constant_h(self) -> float:
        """Return the time constant that a pause would show once it is felt."""
        return STEP_H / self.peak_response

    def state(self) -> State:
        return {
            "fit": self._fit.state(),
            "means": self._means.tolist(),
            "lagged_kw": self._lagged_kw.tolist(),
            "seen": [self._steps, self._walls_c, self._last],
        }

    def restore(self, state: State) -> None:
        self._fit.restore(state["fit"])
        self._means, self._lagged_kw = np.array(state["means"]), np.array(state["lagged_kw"])
        self._steps, self._walls_c, self._last = state["seen"]
