"""A tank's thermostat in a simulation, and how its sensor's height and its band are learnt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forecasting.assets.interface import OFF, Moment
from forecasting.assets.tank.dynamics import Snapshot
from forecasting.assets.tank.physics import HEIGHTS, LAYERS, Tank
from forecasting.core.arrays import Flags, Floats, State, from_plain, to_plain
from forecasting.core.random import uniform

SENSOR_LAYERS = LAYERS * 3 // 4
BANDS_K = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25], dtype=float)
# Among equally good explanations, a 5 K band at a quarter of the height wins.
PRIOR_PENALTY = 0.1 * np.abs(np.log(BANDS_K / 5)) + np.abs(HEIGHTS[:SENSOR_LAYERS, None] - 0.27)
KEEP_PER_START = 0.98
# These count in ticks of a start that never came. A long wait costs less than an unforeseen
# start, since a time switch that has not been found yet explains it too.
MISSED_START, LONGEST_WAIT = 3.0, 2.5
UNEXPLAINED = MISSED_START / 2  # for each start
RUNNING_SHARE = 0.15  # of the rated power
MOST_SHARE = 1.3  # of the rated power; more than this is a backup element
BAND_UNCERTAINTY_K = 1.0
# Until this many starts have shown the band, it may be any usual one, from 1 to 9 K.
FEWEST_STARTS, UNKNOWN_BAND_K = 10, 4.0


class Programme(NamedTuple):
    """A temperature that the heater aims for, and when it may."""

    setpoint_c: float
    supply: Floats  # scenarios x steps: the share of full power that it can get


class Thermostat:
    """Heats from when its sensor falls below a programme's band until the tank is at its setpoint.

    `running` is whether the heater was just seen to run. The scenarios start from that.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        sensor_layer: int,
        band_k: float,
        running: bool,
        programmes: Sequence[Programme],
        band_error_k: float = BAND_UNCERTAINTY_K,
    ) -> None:
        self._snapshot, self._layer = snapshot, max(sensor_layer, snapshot.heater_layer)
        sensed_c = snapshot.layers[self._layer]
        bands_k = band_k + band_error_k * (2 * uniform(1, 2, len(sensed_c))[1] - 1)
        self._calls = [_Call(each, bands_k, sensed_c, running) for each in programmes]

    def power(self, state: Floats, now: Moment) -> Floats:
        snapshot, power = self._snapshot, OFF
        for call in self._calls:
            if call.update(state[self._layer], now):
                call.needed_kwh = snapshot.lacking_kwh(state, call.setpoint_c)
                full_kwh = call.supply[:, now.step] * (snapshot.tank.tick_kwh * now.free)
                power = np.maximum(power, call.on * np.minimum(call.needed_kwh, full_kwh))
        return power


class _Call:
    """Whether one programme calls for heat, in each scenario."""

    def __init__(
        self, programme: Programme, bands_k: Floats, sensed_c: Floats, running: bool
    ) -> None:
        self.setpoint_c, self.supply = programme
        self._is_fed: list[bool] = (self.supply.max(axis=0) > 0).tolist()
        self._start_c = self.setpoint_c - np.maximum(bands_k, 0.5)
        is_fed = self.supply[:, 0] > 0
        self.on: Flags = is_fed & running
        self.needed_kwh = np.full(len(sensed_c), np.inf)
        # A heater that rests although it is fed shows that its sensor is not yet below the band.
        self._first_start_c = np.where(is_fed, sensed_c - BAND_UNCERTAINTY_K, np.inf)
        self._first_start_c = np.minimum(self._first_start_c, self._start_c)

    def update(self, sensed_c: Floats, now: Moment) -> bool:
        """Switch for one tick, and return whether any scenario may heat in it."""
        self.on &= (self.needed_kwh > now.last_power) & (sensed_c < self.setpoint_c)
        self.on |= sensed_c < (self._start_c if now.step else self._first_start_c)
        if self._is_fed[now.step] and self.on.any():
            return True
        self.needed_kwh.fill(np.inf)
        return False


def steady_kw(power_kw: Floats, rated_kw: float) -> float:
    """Return the heater's usual power in the steps that lie inside a run, or 0 without any.

    The power that is learnt tick by tick dips after each run, whose last tick is only a part.
    """
    runs = (power_kw > RUNNING_SHARE * rated_kw) & (power_kw < MOST_SHARE * rated_kw)
    inside_kw = np.sort(power_kw[1:-1][runs[:-2] & runs[1:-1] & runs[2:]])
    return float(inside_kw[len(inside_kw) // 2]) if len(inside_kw) else 0.0


class ThermostatLearner:
    """Learns from every tick, and keeps what `take_ticks` says of the quarter hour."""

    state_version = 2

    def __init__(self, tank: Tank) -> None:
        self._tank = tank
        self._misses = np.zeros((SENSOR_LAYERS, len(BANDS_K)))
        self._waits = np.zeros_like(self._misses)  # what the present rest has added to them
        self._starts = 0.0  # fading like the misses
        self._ticks: list[tuple[Floats, Floats]] = []
        self.setpoint_c = float(tank.setpoint_c)
        self.running = False
        self.full_kw = float(tank.heater_kw)
        self.is_fed = True  # Nothing is known to keep the heater from running as it likes.
        self.barred_hours: list[int] = []  # local; only from a state of the first version

    @property
    def setting(self) -> tuple[int, float]:
        """Return the layer that it senses, and its band in kelvin."""
        costs = self._misses + PRIOR_PENALTY if self._is_explained else PRIOR_PENALTY
        layer, band = divmod(int(costs.argmin()), len(BANDS_K))
        return layer, float(BANDS_K[band])

    @property
    def band_error_k(self) -> float:
        is_known = self._is_explained and self._starts >= FEWEST_STARTS
        return BAND_UNCERTAINTY_K if is_known else UNKNOWN_BAND_K

    @property
    def _is_explained(self) -> bool:
        """Return whether any setting foresees the starts, or else something other makes them."""
        return bool(self._misses.min() <= UNEXPLAINED * self._starts)

    def runs_at(self, power_kw: float) -> bool:
        return power_kw > RUNNING_SHARE * self._tank.heater_kw

    def learn(self, power_kw: float, before: Floats, after: Floats) -> None:
        """Learn from one tick's power, and the layers at its start and end."""
        running = self.runs_at(power_kw)
        self._ticks.append((before, after))
        if running and self.running and 0.5 < power_kw / self._tank.heater_kw < MOST_SHARE:
            rate = 0.1 if power_kw > self.full_kw else 0.01 * self.is_fed
            self.full_kw += rate * (power_kw - self.full_kw)
        if running and not self.running:
            self._waits[:] = 0
            coolest = np.minimum(before, after)[:SENSOR_LAYERS, None]
            # A start in a tank that is hot throughout is another programme's.
            if self.is_fed and coolest[LAYERS // 5, 0] < self.setpoint_c:
                above = np.clip(coolest - (self.setpoint_c - BANDS_K) - 0.3, 0, 2) / 2
                self._misses = KEEP_PER_START * self._misses + MISSED_START * above
                self._starts = KEEP_PER_START * self._starts + 1
        elif not running and not self.running and self.is_fed:
            below = np.clip(self.setpoint_c - BANDS_K - after[:SENSOR_LAYERS, None], 0, 2) / 2
            below = np.minimum(below.round(2), LONGEST_WAIT - self._waits)
            self._misses += below
            self._waits += below
        self.running = running

    def note_clock_start(self) -> None:
        """Count the last start against every setting, since it came at the same time as yesterday.

        A tank cools alike each day, so a thermostat at its top would pass for a time switch.
        """
        self._misses += MISSED_START * self.is_fed

    def take_ticks(self) -> Floats:
        """Return the layers at both ends of each tick since the last call: ticks x 2 x layers."""
        ticks, self._ticks = self._ticks, []
        return np.array(ticks)

    def state(self) -> State:
        arrays = {"misses": to_plain(self._misses), "waits": to_plain(self._waits)}
        values = {"setpoint_c": self.setpoint_c, "running": self.running, "full_kw": self.full_kw}
        return arrays | values | {"starts": self._starts, "barred_hours": list(self.barred_hours)}

    def restore(self, state: State) -> None:
        self._misses = from_plain(state["misses"]).reshape(self._misses.shape)
        self._waits = from_plain(state["waits"]).reshape(self._misses.shape)
        self.full_kw, self.barred_hours = state["full_kw"], state["barred_hours"]
        self._starts = state["starts"]
        self.setpoint_c, self.running = state["setpoint_c"], state["running"]

    @staticmethod
    def upgrade_state(_version: int, state: State) -> State:
        """The first version kept, by hour, how often the heater ran and the tank was cold."""
        _, runs, cold = from_plain(state["hours"]).reshape(3, 24)
        barred = np.flatnonzero((runs < 0.002) & (cold > 0.15)).tolist()
        kept = {key: value for key, value in state.items() if key != "hours"}
        waits, starts = [0.0] * len(state["misses"]), min(state["misses"]) / UNEXPLAINED + 1
        return kept | {"waits": waits, "starts": starts, "barred_hours": barred}
