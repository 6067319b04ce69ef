"""A worn battery beside PV, with standby loss, a taper, and sometimes a floor of its own."""

import numpy as np

from benchmarks.homes.base import HOURS, PER_DAY, clock, spells, sunshine
from forecasting.core.arrays import Floats, Ints

STANDBY_KW, DEAD_BAND_KW = 0.015, 0.03


class SolarBattery:
    def __init__(self, number: int, days: int) -> None:
        dice, hours = np.random.default_rng([2, number]), clock(days)
        rated_kwh = round(dice.uniform(5, 14), 1)
        self._max_kw = round(rated_kwh * dice.uniform(0.3, 0.6), 1)
        self._capacity_kwh = rated_kwh * dice.uniform(0.82, 1)
        self._floor, self._taper = dice.choice([0.05, 0.1, 0.15]), dice.uniform(0.93, 0.98)
        awake = (hours > 6.5) & (hours < 23)
        busy = (spells(dice, days, 0.6) > np.where(abs(hours - 19) < 1.5, 0.3, 1.5)) & awake
        load_kw = dice.uniform(0.6, 1.3) * (0.2 + 0.2 * awake + 2 * busy)
        load_kw *= np.exp(0.2 * spells(dice, days, 30) + dice.normal(0, 0.1, len(hours)))
        pv_kw = rated_kwh * dice.uniform(0.3, 0.8) * sunshine(dice, days)

        self._soc, self._power_kw = np.empty((2, len(hours)))
        soc = np.array(0.5)
        for tick, left_kw in enumerate(pv_kw - load_kw):
            self._soc[tick] = soc
            self._power_kw[tick], soc = self._step(soc, left_kw * (abs(left_kw) > DEAD_BAND_KW))
        self.log = {
            "grid.power_kw": load_kw + self._power_kw - pv_kw,
            "pv.power_kw": pv_kw,
            "it.power_kw": self._power_kw,
            "it.soc_pct": (100 * self._soc).round(),
        }
        self.assets: dict[str, dict[str, object]] = {
            "grid": {"kind": "grid"},
            "pv": {"kind": "pv"},
            "it": {"kind": "battery", "capacity_kwh": rated_kwh, "max_kw": self._max_kw},
        }

    def longest(self, sign: int, starts: Ints) -> Ints:
        soc, ticks = self._soc[starts], np.zeros_like(starts)
        for tick in range(PER_DAY):
            power_kw, soc = self._step(soc, sign * self._max_kw)
            ticks += (ticks == tick) & (sign * power_kw >= 0.98 * self._max_kw)
        return ticks

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        return float(self._max_kw - sign * self._power_kw[start : start + ticks].mean())

    def _step(self, soc: Floats, wanted_kw: float) -> tuple[Floats, Floats]:
        most_kw = self._max_kw * np.clip((1 - soc) / (1 - self._taper), 0, 1)
        most_kw = np.minimum(most_kw, (1 - soc) * self._capacity_kwh / HOURS)
        stock_kw = np.clip(0.92 * (soc - self._floor) * self._capacity_kwh / HOURS, 0, self._max_kw)
        power_kw = np.clip(wanted_kw, -stock_kw, most_kw)
        lost_kw = STANDBY_KW + 0.025 * abs(power_kw) + 0.04 * power_kw**2 / self._max_kw
        return power_kw, np.maximum(soc + (power_kw - lost_kw) * HOURS / self._capacity_kwh, 0)
