"""The physics of the simulated tank, house, battery and car.

It differs from the agent's models on purpose, so that the agent is tried on effects that it does
not know: mixing, wind, standby losses and tapering. The defaults describe the demo's home.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# A float, or an array that runs many alternatives at once, as a judgement in hindsight needs.
Number = Any
Controller = Callable[[Any, "Conditions"], Number]

REDUCE, NORMAL, INCREASE = -1, 0, 1
WATER_KWH_PER_LITRE_K = 1.163e-3


@dataclass(slots=True)
class Conditions:
    """What acts on a device during one step, which starts at `local_s` and lasts `hours`."""

    local_s: Number
    hours: float
    outdoor_c: Number = 0.0
    wind: Number = 1.0  # This multiplies the heat that a house loses by ventilation.
    gains_kw: Number = 0.0  # This heat is unmetered: sun and people, or a tank's solar coil.
    draw_kw: Number = 0.0  # Hot water can be asked for as heat, or as litres in this step.
    draw_l: Number = 0.0
    surplus_kw: Number = 0.0
    allowed: Number = 1.0  # This share of its power is let through by a timer, tariff or utility.


@dataclass
class Device(ABC):
    """A device that follows its controller, unless a command from outside overrides that."""

    controller: Controller
    max_kw: float
    power_kw: Number = 0.0

    def step(self, now: Conditions, command: Number = NORMAL) -> Number:
        """Advance by one step, and return the electric power that was drawn in it."""
        wanted_kw = self.controller(self, now) * now.allowed * (command == NORMAL)
        self.power_kw = self._advance(wanted_kw + command * self.max_kw, now)
        return self.power_kw

    @abstractmethod
    def _advance(self, wanted_kw: Number, now: Conditions) -> Number:
        """Take as much of the wanted power as the device can, and return that."""


@dataclass
class Tank(Device):
    """A water heater of equal layers, counted from the bottom and heated from below."""

    volume_l: int = 200
    layers: int = 16
    mixing_layers: int = 0  # Moving water mixes this far each way.
    loss_w_per_k: float = 1.45
    cold_c: float = 11
    cop: Callable[[Number], Number] | None = None  # It depends on the lower half's temperature.
    drawn_kwh: Number = 0.0  # This is the last step's true draw, which the agent must estimate.
    ROOM_C, TAP_C, SETPOINT_C, MAX_C = 18, 40, 60, 75

    def __post_init__(self) -> None:
        self.water_c: Number = np.full(self.layers, float(self.SETPOINT_C))
        self._layer_kwh_per_k = self.volume_l * WATER_KWH_PER_LITRE_K / self.layers
        own = np.arange(self.layers)
        near = own + np.arange(-self.mixing_layers, self.mixing_layers + 1)[:, None]
        # A layer keeps the share that it has no neighbour to swap with, so no heat is lost.
        self._neighbours = np.where((near >= 0) & (near < self.layers), near, own)

    @property
    def sensed_c(self) -> Number:
        return self.water_c[self.layers // 4]

    def probes_c(self, heights: tuple[float, ...]) -> dict[str, float]:
        """Return the readings of probes at these shares of the tank's height."""
        found = (self.water_c.item(int(height * self.layers)) for height in heights)
        return {f"tank_{n}_c": round(value, 1) for n, value in enumerate(found, 1)}

    def _advance(self, wanted_kw: Number, now: Conditions) -> Number:
        power_kw = clip(wanted_kw, 0.0, self.max_kw) * (self.sensed_c < self.MAX_C)
        self.drawn_kwh = 0.0
        self._let_out(now.draw_l * self.layers / self.volume_l)
        # As the outlet cools, the mixing tap takes more water, so heat is drawn in four parts.
        for _ in range(4 if np.count_nonzero(now.draw_kw) else 0):
            top_k = clip(self.water_c[-1], self.TAP_C, np.inf) - self.cold_c
            self._let_out(now.draw_kw * now.hours / 4 / (top_k * self._layer_kwh_per_k))
        water_c, step_k_per_kw = self.water_c, now.hours / self._layer_kwh_per_k
        if np.count_nonzero(power_kw):  # Warmed water rises until it meets its own temperature.
            cop = self.cop(water_c[: self.layers // 2].mean(axis=0)) if self.cop else 1
            summed = water_c.cumsum(axis=0) + cop * power_kw * step_k_per_kw
            water_c = np.maximum(water_c, (summed.T / np.arange(1, self.layers + 1)).min(axis=-1))
        gained_kw = now.gains_kw - self.loss_w_per_k / 1000 * (water_c - self.ROOM_C)
        self.water_c = water_c + gained_kw * (step_k_per_kw / self.layers)
        return power_kw

    def _let_out(self, layers: Number) -> None:
        """Let that many layers out at the top, while cold water enters at the bottom."""
        while np.count_nonzero(layers):
            share, water_c = clip(layers, 0, 1), self.water_c
            self.drawn_kwh += share * (water_c[-1] - self.cold_c) * self._layer_kwh_per_k
            lifted_c = np.empty_like(water_c)
            lifted_c[0], lifted_c[1:] = self.cold_c, water_c[:-1]
            if self.mixing_layers:
                lifted_c = lifted_c[self._neighbours].sum(axis=0) / len(self._neighbours)
            self.water_c = water_c + share * (lifted_c - water_c)
            layers = layers - share


@dataclass
class House(Device):
    """A heat pump that warms radiators or a floor, which warm the air, which warms the walls."""

    loss_kw_per_k: float = 0.2  # Heat capacities and conductances are multiples of this.
    air_h: float = 14
    walls_h: float = 70
    has_floor_heating: bool = False
    sensed_c: Number = 21.0  # This is the temperature of the air.
    emitter_c: Number = 25.0
    walls_c: Number = 19.0

    def cop(self, outdoor_c: Number) -> Number:
        """Return 45% of Carnot's coefficient of performance."""
        return 0.45 * (self.emitter_c + 278) / clip(self.emitter_c + 12 - outdoor_c, 20, np.inf)

    def _advance(self, wanted_kw: Number, now: Conditions) -> Number:
        power_kw, air_c, walls_c = clip(wanted_kw, 0.0, self.max_kw), self.sensed_c, self.walls_c
        emitter_h, conductance = (12, 4) if self.has_floor_heating else (0.8, 1.5)
        # Each flow of heat is divided by the house's loss, which leaves it in kelvin.
        heated = self.cop(now.outdoor_c) * power_kw / self.loss_kw_per_k
        emitted, stored = conductance * (self.emitter_c - air_c), 4 * (air_c - walls_c)
        gained = now.gains_kw / self.loss_kw_per_k - 0.55 * now.wind * (air_c - now.outdoor_c)
        conducted = 0.4 * (walls_c - now.outdoor_c)
        self.sensed_c = air_c + (emitted + gained - stored) * now.hours / self.air_h
        self.emitter_c = self.emitter_c + (heated - emitted) * now.hours / emitter_h
        self.walls_c = walls_c + (stored - conducted) * now.hours / self.walls_h
        return power_kw


@dataclass
class Battery(Device):
    """A battery whose power is positive while it charges. Its levels are shares of its capacity."""

    capacity_kwh: float = 10
    floor: float = 0.1
    taper_from: float = 0.96
    losses: float = 1.0  # This scales all losses, so 0 gives an ideal battery.
    soc: Number = 0.5

    def _advance(self, wanted_kw: Number, now: Conditions) -> Number:
        full_kw = self.capacity_kwh / now.hours
        room_kw = (1 - self.soc) * min(self.max_kw / (1 - self.taper_from), full_kw)
        stock_kw = (1 - 0.08 * self.losses) * (self.soc - self.floor) * full_kw
        power_kw = clip(wanted_kw, -clip(stock_kw, 0, self.max_kw), clip(room_kw, 0, self.max_kw))
        lost_kw = 0.015 + 0.025 * abs(power_kw) + 0.04 * power_kw**2 / self.max_kw
        self.soc = clip(self.soc + (power_kw - self.losses * lost_kw) / full_kw, 0, 1)
        return power_kw


@dataclass
class Car(Device):
    """A car at its wallbox. It charges more slowly for its last `taper_kwh`."""

    taper_kwh: float = 1.5
    plugged: bool = True
    arrived_s: float = 0.0
    wanted_kwh: Number = 0.0

    def _advance(self, wanted_kw: Number, now: Conditions) -> Number:
        tapered_kw = self.plugged * self.max_kw * clip(self.wanted_kwh / self.taper_kwh, 0.25, 1)
        power_kw = clip(np.minimum(wanted_kw, self.wanted_kwh / now.hours), 0.0, tapered_kw)
        self.wanted_kwh = self.wanted_kwh - power_kw * now.hours
        return power_kw


def clip(value: Number, low: Number, high: Number) -> Number:
    """Do what `np.clip` does, but many times faster for single numbers."""
    if isinstance(value, np.ndarray) or isinstance(high, np.ndarray):
        return np.minimum(np.maximum(value, low), high)
    return min(max(value, low), high)
