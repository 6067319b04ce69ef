"""A tank's thermostat, and how its sensor's height, its band and its hours are learnt."""

import numpy as np

from forecasting.assets.interface import OFF, Moment
from forecasting.assets.tank.dynamics import Snapshot
from forecasting.assets.tank.physics import HEIGHTS, LAYERS, Tank
from forecasting.core.arrays import Floats, Ints, State, from_plain, to_plain
from forecasting.core.random import uniform

SENSOR_LAYERS = LAYERS * 3 // 4
BANDS_K = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25], dtype=float)
# Among equally good explanations, a 5 K band at a quarter of the height wins.
PRIOR_PENALTY = 0.1 * np.abs(np.log(BANDS_K / 5)) + np.abs(HEIGHTS[:SENSOR_LAYERS, None] - 0.27)
KEEP_PER_START = 0.98
MISSED_START = 3.0  # An unforeseen start counts like this many ticks of a start that never came.
HOURS_RATE, SELDOM, OFTEN = 0.005, 0.002, 0.15
RUNNING_SHARE = 0.15  # of the rated power
BAND_UNCERTAINTY_K = 1.0


class Thermostat:
    """Heats from when its sensor falls below the band until the tank is at its setpoint."""

    def __init__(
        self, snapshot: Snapshot, sensor_layer: int, band_k: float, running: bool, supply: Floats
    ) -> None:
        count = snapshot.layers.shape[1]
        bands_k = band_k + BAND_UNCERTAINTY_K * (2 * uniform(1, 2, count)[1] - 1)
        self._start_c = snapshot.tank.setpoint_c - np.maximum(bands_k, 0.5)
        self._snapshot, self._layer = snapshot, max(sensor_layer, snapshot.heater_layer)
        self._supply = supply  # by step, the share of full power that it can get
        self._on, self._needed_kwh = np.full(count, running), np.full(count, np.inf)

    def power(self, state: Floats, now: Moment) -> Floats:
        tank = self._snapshot.tank
        self._on &= self._needed_kwh > now.last_power
        self._on |= state[self._layer] < self._start_c
        if not self._on.any():
            return OFF
        self._needed_kwh = self._snapshot.lacking_kwh(state, tank.setpoint_c)
        full_kwh = tank.tick_kwh * self._supply[now.step] * now.free
        return np.asarray(self._on * np.minimum(self._needed_kwh, full_kwh))


class ThermostatLearner:
    def __init__(self, tank: Tank) -> None:
        self._tank = tank
        self._misses = np.zeros((SENSOR_LAYERS, len(BANDS_K)))
        self.setpoint_c = float(tank.setpoint_c)
        self.running = False
        self.full_kw = float(tank.heater_kw)
        # By local hour: its share of full power while heat is called for, how often it runs,
        # and how often the tank is plainly cold.
        self._hours = np.array([np.ones(24), np.zeros(24), np.zeros(24)])

    @property
    def supply(self) -> Floats:
        """Return, by local hour, the share of full power that it gets when it calls for heat.

        That is less than 1 for a heater that follows the sun, and 0 while a time switch bars it.
        """
        share, runs, cold = self._hours
        return np.where((runs < SELDOM) & (cold > OFTEN), 0.0, share)

    @property
    def setting(self) -> tuple[int, float]:
        """Return the layer that it senses, and its band in kelvin."""
        layer, band = divmod(int((self._misses + PRIOR_PENALTY).argmin()), len(BANDS_K))
        return layer, float(BANDS_K[band])

    def controller(self, snapshot: Snapshot, power_kw: float | None, hours: Ints) -> Thermostat:
        """Return the thermostat as learnt, given the latest power and each step's local hour."""
        running = self.running if power_kw is None else self.runs_at(power_kw)
        return Thermostat(snapshot, *self.setting, running, self.supply[hours])

    def runs_at(self, power_kw: float) -> bool:
        return power_kw > RUNNING_SHARE * self._tank.heater_kw

    def learn(self, hour: int, power_kw: float, before: Floats, after: Floats) -> None:
        """Learn from one tick's power, and the layers at its start and end."""
        running, (layer, band_k) = self.runs_at(power_kw), self.setting
        share = power_kw / self.full_kw
        if running and self.running and 0.5 < power_kw / self._tank.heater_kw < 1.3:
            self.full_kw += (0.1 if share > 1 else 0.01) * (power_kw - self.full_kw)
        supply, runs, cold = self._hours
        runs[hour] += HOURS_RATE * (running - runs[hour])
        cold[hour] += HOURS_RATE * ((after[LAYERS // 5] < self.setpoint_c - 10) - cold[hour])
        is_open = runs[hour] >= SELDOM
        # Standing idle lowers the supply only far below the band, where no error explains it.
        called_c = self.setpoint_c - band_k - (1 if running and self.running else 12)
        if is_open and max(before[layer], after[layer]) < called_c:
            supply[hour] += 0.05 * (min(share, 1.0) - supply[hour])
        if not self.running and is_open:
            if running:
                coolest = np.minimum(before, after)[:SENSOR_LAYERS, None]
                above = np.clip(coolest - (self.setpoint_c - BANDS_K) - 0.3, 0, 2) / 2
                self._misses = KEEP_PER_START * self._misses + MISSED_START * above
            else:
                below = self.setpoint_c - BANDS_K - after[:SENSOR_LAYERS, None]
                self._misses += np.clip(below, 0, 2) / 2
        elif self.running and not running and abs(before[layer] - self._tank.setpoint_c) < 15:
            # Small equal steps find the median, which a weekly legionella run does not move.
            stopped_c = max(before[layer], after[layer])
            self.setpoint_c += float(np.clip(0.3 * (stopped_c - self.setpoint_c), -0.15, 0.15))
        self.running = running

    def state(self) -> State:
        arrays = {"misses": to_plain(self._misses), "hours": to_plain(self._hours)}
        values = {"setpoint_c": self.setpoint_c, "running": self.running, "full_kw": self.full_kw}
        return arrays | values

    def restore(self, state: State) -> None:
        self._misses = from_plain(state["misses"]).reshape(self._misses.shape)
        self._hours, self.full_kw = from_plain(state["hours"]).reshape(3, 24), state["full_kw"]
        self.setpoint_c, self.running = state["setpoint_c"], state["running"]
