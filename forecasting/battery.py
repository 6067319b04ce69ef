"""A battery that runs for self-consumption: it takes what is left over, and covers what lacks."""

from dataclasses import dataclass

import numpy as np

from forecasting.arrays import Floats


@dataclass(frozen=True)
class Battery:
    capacity_kwh: float
    max_kw: float
    reserve_kwh: float
    efficiency: float  # of a round trip

    @property
    def one_way(self) -> float:
        return float(np.sqrt(self.efficiency))


def follow(
    battery: Battery, content_kwh: float, demand_kw: Floats, hours: float
) -> tuple[Floats, Floats]:
    """For futures x steps of the home's demand: its power, and its content at each step's start."""
    power, content = np.empty_like(demand_kw), np.empty_like(demand_kw)
    level = np.full(len(demand_kw), content_kwh)
    wanted = np.clip(-demand_kw, -battery.max_kw, battery.max_kw)
    for step in range(demand_kw.shape[1]):
        room = (battery.capacity_kwh - level) / battery.one_way / hours
        stock = np.maximum(level - battery.reserve_kwh, 0) * battery.one_way / hours
        content[:, step], power[:, step] = level, np.clip(wanted[:, step], -stock, room)
        stored = np.minimum(power[:, step] * battery.one_way, power[:, step] / battery.one_way)
        level = level + stored * hours
    return power, content
