"""A stratified tank as a stack of equal layers. Temperatures are layers (bottom up) x cases."""

from dataclasses import dataclass

import numpy as np

from forecasting.arrays import Floats

LAYERS = 16
HEIGHTS = (np.arange(LAYERS) + 0.5) / LAYERS
WATER_KWH_PER_LITRE_K = 1.163e-3


@dataclass(frozen=True)
class Tank:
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
    band_k: float = 5.0
    thermostat_height: float = 0.25

    @property
    def kwh_per_k(self) -> float:
        return self.volume_l * WATER_KWH_PER_LITRE_K

    @property
    def heat_kw(self) -> float:
        return self.heater_kw * self.cop

    @property
    def loss_kw_per_k(self) -> float:
        """About 0.06 kW for 200 litres at 60 degrees, growing with the surface."""
        return float(1.45e-3 * (self.volume_l / 200) ** (2 / 3))

    def content_kwh(self, mean_c: float) -> float:
        """Heat above that of cold water."""
        return (mean_c - self.cold_c) * self.kwh_per_k

    def loss_kw(self, content_kwh: float) -> float:
        mean_c = self.cold_c + content_kwh / self.kwh_per_k
        return self.loss_kw_per_k * max(mean_c - self.room_c, 0.0)


def layers_from_probes(tank: Tank, probes_c: Floats) -> Floats:
    return np.interp(HEIGHTS, tank.sensor_heights, probes_c)


def layers_from_content(tank: Tank, content_kwh: float) -> Floats:
    """Fully mixed: of all states with this content, the one that runs cold first."""
    return np.full(LAYERS, tank.cold_c + content_kwh / tank.kwh_per_k)


def draw(tank: Tank, layers: Floats, heat_kwh: Floats) -> Floats:
    """Hot water leaves at the top and pushes the stack up over incoming cold water."""
    layer_kwh_per_k = tank.kwh_per_k / LAYERS
    left = heat_kwh
    for _ in range(LAYERS):
        # Below comfort the tap is wide open, so colder water does not make it run faster.
        lift = np.maximum(layers[-1], tank.comfort_c) - tank.cold_c
        share = np.minimum(left / (lift * layer_kwh_per_k), 1.0)
        layers = layers - share * np.diff(layers, axis=0, prepend=tank.cold_c)
        left = left - share * lift * layer_kwh_per_k
        if left.max() < 1e-9:
            break
    return layers


def heat(tank: Tank, layers: Floats, heat_kwh: Floats) -> Floats:
    """Heat from the bottom lifts the coldest layers to one common level."""
    kelvin = heat_kwh * LAYERS / tank.kwh_per_k
    levels = (layers.cumsum(axis=0) + kelvin) / np.arange(1, LAYERS + 1)[:, None]
    return np.asarray(np.maximum(layers, levels.min(axis=0)))


def cool(tank: Tank, layers: Floats, hours: float) -> Floats:
    return layers - (layers - tank.room_c) * (tank.loss_kw_per_k * hours / tank.kwh_per_k)
