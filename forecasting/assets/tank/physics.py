"""A stratified tank as a stack of equal layers. Temperatures are layers (bottom up) x cases."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import TICK_H, TICK_S

LAYERS = 20
HEIGHTS = (np.arange(LAYERS) + 0.5) / LAYERS
WATER_KWH_PER_LITRE_K = 1.163e-3
# The share of a difference that still water conducts between layers in a tick, at 1.2 m high.
CONDUCTION = 1.5e-7 * TICK_S / (1.2 / LAYERS) ** 2
_NUMBERS = np.arange(LAYERS)[:, None]
# Shares of the tank that one tick may draw. The first is none.
VOLUMES = np.concatenate([[0.0], np.geomspace(0.002, 0.7, 39)])
# How much neighbouring layers exchange, for each litre that passes through. Equal layers
# blur a front by themselves, so a tank that hardly mixes is below zero.
MIXINGS = np.array([-0.4, 0.0, 0.4, 1.5])


@dataclass(frozen=True)
class Tank:
    """A tank's ratings. Without sensor heights, its one probe reads the mean temperature."""

    volume_l: float
    heater_kw: float  # electric
    setpoint_c: float
    max_c: float
    comfort_c: float = 40.0
    cop: float = 1.0
    sensor_heights: tuple[float, ...] = ()
    # Typical values: no rating plate gives these.
    cold_c: float = 10.0
    room_c: float = 18.0

    @property
    def kwh_per_k(self) -> float:
        return self.volume_l * WATER_KWH_PER_LITRE_K

    @property
    def loss_kw_per_k(self) -> float:
        """Return a typical loss: 0.06 kW for 200 litres at 60 degrees, scaled by the surface."""
        return float(1.45e-3 * (self.volume_l / 200) ** (2 / 3))

    @property
    def tick_kwh(self) -> float:
        """Return the heat of one tick at full power."""
        return self.heater_kw * TICK_H * self.cop

    def content_kwh(self, mean_c: float) -> float:
        """Return the heat that it holds beyond that of cold water."""
        return (mean_c - self.cold_c) * self.kwh_per_k


def probe_weights(tank: Tank, working: Flags | None = None) -> tuple[Floats, Floats]:
    """Return the matrices that turn layers into probe readings, and readings into layers."""
    if not tank.sensor_heights:
        return np.full((1, LAYERS), 1 / LAYERS), np.ones((LAYERS, 1))
    heights = np.array(tank.sensor_heights)[slice(None) if working is None else working]
    sense = np.array([np.interp(heights, HEIGHTS, layer) for layer in np.eye(LAYERS)]).T
    return sense, np.array([np.interp(HEIGHTS, heights, probe) for probe in np.eye(len(heights))]).T


def plausible_layers(tank: Tank, probes: Floats, random: Floats) -> Floats:
    """Return a state for each random number, with more or less cold water below the probes."""
    seen = np.isfinite(probes)
    if not tank.sensor_heights:
        hot_c = np.maximum(probes[0], tank.setpoint_c - 10 * random)
        cold_share = (hot_c - probes[0]) / (hot_c - tank.cold_c)
        shape = np.clip(cold_share * LAYERS - _NUMBERS, 0, 1)
        return np.asarray(hot_c - shape * (hot_c - tank.cold_c))
    layers = (probe_weights(tank, seen)[1] @ probes[seen])[:, None]
    lowest = np.array(tank.sensor_heights)[seen][0]
    cold = np.clip((random**2 * (lowest - 0.5 / LAYERS)) * LAYERS - _NUMBERS, 0, 1)
    return np.sort(layers - 0.8 * cold * np.maximum(layers - tank.cold_c, 0), axis=0)


def draw(tank: Tank, layers: Floats, heat_kwh: Floats) -> Floats:
    """Return the layers after a draw, which pushes them up over incoming cold water."""
    layer_kwh_per_k = tank.kwh_per_k / LAYERS
    layers, left = layers - tank.cold_c, heat_kwh
    for _ in range(2 * LAYERS):
        # Below comfort the tap is wide open, so colder water does not make it run faster.
        size_kwh = np.maximum(layers[-1], tank.comfort_c - tank.cold_c) * layer_kwh_per_k
        share = np.minimum(left / size_kwh, 0.6)
        rising = share * layers
        layers -= rising
        layers[1:] += rising[:-1]
        left = left - share * size_kwh
        if left.max() < 1e-9:
            break
    return layers + tank.cold_c


def heat(tank: Tank, layers: Floats, heat_kwh: Floats | float, heater: Ints | int) -> Floats:
    """Return the layers after heating, which lifts the coldest above the heater to one level."""
    above = heater <= _NUMBERS
    sums = (layers * above).cumsum(axis=0) + heat_kwh * (LAYERS / tank.kwh_per_k)
    level = np.where(above, sums / np.maximum(_NUMBERS + 1 - heater, 1), np.inf).min(axis=0)
    return np.where(above, np.maximum(layers, level), layers)


def heat_through_wall(tank: Tank, layers: Floats, heat_kwh: Floats) -> Floats:
    """Return the layers after heating by a wrapped condenser, which gives colder ones more."""
    pull = layers[-1] + 1 - layers
    return np.asarray(layers + pull * (heat_kwh / (pull.mean(axis=0) * tank.kwh_per_k)))


def cool(
    tank: Tank, layers: Floats, loss_kw_per_k: Floats | float, conduction: Floats | float
) -> Floats:
    """Return the layers after one tick of standing loss and of conduction between them."""
    flow = CONDUCTION * conduction * (layers[1:] - layers[:-1])
    layers = layers - (layers - tank.room_c) * (loss_kw_per_k * TICK_H / tank.kwh_per_k)
    layers[:-1] += flow
    layers[1:] -= flow
    return layers


@lru_cache(maxsize=1)
def displacements() -> Floats:
    """Return how a draw rearranges the layers, as mixings x volumes x layers x layers.

    Each matrix applies to temperatures above that of the cold water.
    """
    rise = np.eye(LAYERS, k=-1) - np.eye(LAYERS)
    exchange = np.eye(LAYERS, k=-1) + np.eye(LAYERS, k=1)
    exchange -= np.diag(exchange.sum(axis=1))
    table = np.empty((len(MIXINGS), len(VOLUMES), LAYERS, LAYERS))
    below = np.arange(LAYERS)[:, None] - np.arange(LAYERS)
    table[0] = np.maximum(1 - np.abs(below - VOLUMES[:, None, None] * LAYERS), 0)
    for matrices, mixing in zip(table[1:], MIXINGS[1:], strict=True):
        # Squaring the matrix of a very small draw ten times gives that of the whole draw.
        change = rise + mixing * exchange
        matrices[:] = np.eye(LAYERS) + VOLUMES[:, None, None] * LAYERS / 1024 * change
        for _ in range(10):
            matrices[:] = matrices @ matrices
    # Even the tank that mixes least does not move its water quite like a piston.
    table[0] = 0.8 * table[0] + 0.2 * table[1]
    return table
