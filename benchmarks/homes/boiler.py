"""A household and its water heater. Neighbours share their busy days, late mornings and trips."""

import numpy as np

from benchmarks.homes.base import HOURS, PER_DAY, clock, spells
from forecasting.core.arrays import Floats, Ints

LAYERS, THERMOSTAT, PROBES = 16, 4, (0.15, 0.5, 0.85)
COLD_C, ROOM_C, COMFORT_C, SETPOINT_C, MAX_C, COOLING_H = 11, 18, 40, 60, 75, 160
KWH_PER_LITRE_K = 1.163e-3
# How strongly. At this, the errors of their draw forecasts move together as measured homes' do.
USUAL_SHARING = 0.3


class Household:
    def __init__(self, number: int, days: int, town: int, sharing: float) -> None:
        dice, shared = np.random.default_rng([4, town, number]), np.random.default_rng([5, town])
        volume_l, self._heater_kw = int(dice.choice([150, 200, 300])), float(dice.choice([2, 3]))
        self._layer_kwh_per_k = volume_l * KWH_PER_LITRE_K / LAYERS
        busy = np.exp(0.2 * sharing * spells(shared, days, 24))
        draw_kwh = busy * _draws(dice, shared, sharing, days) * volume_l / 200
        layers, on, band_k = np.full((LAYERS, 1), float(SETPOINT_C)), False, dice.uniform(4, 8)
        self._draw_kwh = np.minimum(draw_kwh, 2.0)
        self._layers, self._power_kw = np.empty((LAYERS, len(busy))), np.empty(len(busy))
        for tick in range(len(busy)):
            self._layers[:, tick] = layers[:, 0]
            on = layers[THERMOSTAT, 0] < SETPOINT_C - (0 if on else band_k)
            self._power_kw[tick] = on * self._heater_kw
            layers = self._step(layers, self._draw_kwh[tick : tick + 1], on * self._heater_kw)
        awake = (clock(days) > 6.5) & (clock(days) < 23)
        load_kw = busy * (0.15 + awake * (0.15 + 1.5 * (spells(dice, days, 0.6) > 1.3)))
        self.log = {"grid.power_kw": load_kw + self._power_kw, "it.power_kw": self._power_kw}
        for probe, height in enumerate(PROBES, 1):
            self.log[f"it.tank_{probe}_c"] = self._layers[int(height * LAYERS)].round(1)
        plate = {"volume_l": volume_l, "heater_kw": self._heater_kw, "sensor_heights": PROBES}
        self.assets: dict[str, dict[str, object]] = {
            "grid": {"kind": "grid"},
            "it": {"kind": "boiler", "setpoint_c": SETPOINT_C, "max_c": MAX_C, **plate},
        }

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Until the tank is at its limit, or a tap runs cold that would have run warm."""
        layers, ticks = self._layers[:, starts], np.zeros_like(starts)
        for tick in range(PER_DAY):
            draw_kwh = self._draw_kwh[starts + tick]
            layers = self._step(layers, draw_kwh, self._heater_kw * (sign > 0))
            is_warm = layers[-1] >= np.minimum(COMFORT_C, self._layers[-1, starts + tick + 1])
            ticks += (ticks == tick) & (layers[-1] <= MAX_C) & (is_warm | (draw_kwh == 0))
        return ticks

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        usual_kw = float(self._power_kw[start : start + ticks].mean())
        return usual_kw if sign < 0 else self._heater_kw - usual_kw

    def _step(self, layers: Floats, draw_kwh: Floats, heater_kw: float) -> Floats:
        for _ in range(4 if draw_kwh.any() else 0):
            top_kwh = (np.maximum(layers[-1], COMFORT_C) - COLD_C) * self._layer_kwh_per_k
            below = np.vstack([np.full_like(layers[:1], COLD_C), layers[:-1]])
            layers = layers + np.minimum(draw_kwh / 4 / top_kwh, 1) * (below - layers)
        if heater_kw:  # warmed water rises until it meets its own temperature
            summed = layers.cumsum(axis=0) + heater_kw * HOURS / self._layer_kwh_per_k
            layers = np.maximum(layers, (summed / np.arange(1, LAYERS + 1)[:, None]).min(axis=0))
        return ROOM_C + (layers - ROOM_C) * (1 - HOURS / COOLING_H)


def _draws(
    dice: np.random.Generator, shared: np.random.Generator, sharing: float, days: int
) -> Floats:
    """In kWh a tick."""
    draw_kwh = np.zeros((days, PER_DAY))
    rises, bathes = dice.normal(6.8, 0.7), dice.normal(20, 1.2)
    for day in range(days):
        is_holiday, late_h = shared.random() < 0.06 * sharing, shared.normal(0, 0.25 * sharing)
        if dice.random() < (0.35 if is_holiday else 0.04):  # away
            continue
        morning = rises + late_h + 1.8 * (is_holiday or day % 7 >= 5)
        showers = [*dice.normal(morning, 0.5, dice.integers(1, 3)), dice.normal(bathes + late_h, 1)]
        for hour in showers[: len(showers) - (dice.random() < 0.3)]:
            first = int(hour / HOURS)
            draw_kwh[day, first : first + 2] += dice.uniform(0.5, 1.1)
        for hour in dice.uniform(morning, 23, dice.poisson(5)):
            draw_kwh[day, int(hour / HOURS)] += dice.uniform(0.05, 0.4)
    return draw_kwh.ravel()
