"""A car whose charging tapers, driven by a made-up commuter or by a real driver's record."""

import csv
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from benchmarks.homes.base import HOURS, PER_DAY, START_S, TICK_S
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import DAY_S

Stay = tuple[int, int, float]  # plugged in, unplugged, kWh wanted
TAPER_KWH, NOTICEABLE_KWH = 1.5, 0.1
TIMER_HOUR = 23


def commuter(number: int, days: int) -> list[Stay]:
    dice, stays = np.random.default_rng([3, number]), []
    usual_kwh, unsteady_h = dice.uniform(6, 16), dice.uniform(0.2, 0.8)
    for day in range(days - 1):
        comes = dice.normal(17.7, 1.5 * unsteady_h) + 3 * (dice.random() < 0.1)
        leaves = 24 + dice.normal(9.5 if (day + 1) % 7 >= 5 else 7.2, unsteady_h)
        if dice.random() < 0.02:  # an errand at night
            leaves = comes + dice.uniform(1, 6)
        if dice.random() > 0.02 * (number % 3):
            first, last = (day * PER_DAY + int(hour / HOURS) for hour in (comes, leaves))
            stays.append((first, last, usual_kwh * dice.lognormal(0, 0.35)))
    return stays


def drivers(path: Path, days: int) -> list[list[Stay]]:
    """Each driver's last whole weeks, from a file of user,plug_in,plug_out,energy_kwh."""
    found = defaultdict(list)
    with path.open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            times = (datetime.fromisoformat(row[key]) for key in ("plug_in", "plug_out"))
            first, last = (each.replace(tzinfo=UTC).timestamp() - START_S for each in times)
            found[row["user"]].append((first, last, float(row["energy_kwh"])))
    result = []
    for stays in found.values():
        zero_s = (max(stays)[0] - days * DAY_S) // (7 * DAY_S) * 7 * DAY_S
        ticks = [(int(a - zero_s) // TICK_S, int(b - zero_s) // TICK_S, kwh) for a, b, kwh in stays]
        result.append([stay for stay in sorted(ticks) if stay[0] >= 0])
    return result


class Car:
    """Every third one waits for a timer. The others charge on arrival."""

    def __init__(self, number: int, days: int, stays: list[Stay]) -> None:
        self._rate_kw, count = (3.6, 7.2, 11.0)[number // 2 % 3], days * PER_DAY
        self._power_kw, self._wanted_kwh, self._unmet_kwh = np.zeros((3, count))
        self._leaves = np.arange(count)
        for first, last, kwh in stays:
            timer = first // PER_DAY * PER_DAY + int(TIMER_HOUR / HOURS) if number % 3 == 2 else 0
            for tick in range(first, min(last, count)):
                self._wanted_kwh[tick], self._leaves[tick] = kwh, last
                self._power_kw[tick] = self._takes_kw(np.array(kwh)) * (tick >= timer)
                kwh -= self._power_kw[tick] * HOURS
            self._unmet_kwh[first:last] = kwh
        plugged = (self._leaves > np.arange(count)).astype(float)
        self.log = {"it.power_kw": self._power_kw, "it.plugged": plugged}
        self.assets: dict[str, dict[str, object]] = {"it": {"kind": "ev"}}

    def longest(self, sign: int, starts: Ints) -> Ints:
        wanted_kwh, staying = self._wanted_kwh[starts], self._leaves[starts] - starts
        allowed_kwh = self._unmet_kwh[starts] + NOTICEABLE_KWH
        at_full, needed = np.zeros((2, len(starts)), dtype=np.int64)
        for _ in range(2 * PER_DAY):
            power_kw = self._takes_kw(wanted_kwh)
            at_full += power_kw >= 0.9 * self._rate_kw
            needed += wanted_kwh > allowed_kwh
            wanted_kwh = wanted_kwh - power_kw * HOURS
        return np.clip(staying - needed if sign < 0 else np.minimum(staying, at_full), 0, PER_DAY)

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        usual_kw = float(self._power_kw[start : start + ticks].mean())
        there = float(self.log["it.plugged"][start : start + ticks].mean())
        return usual_kw if sign < 0 else self._rate_kw * there - usual_kw

    def _takes_kw(self, wanted_kwh: Floats) -> Floats:
        tapered_kw = self._rate_kw * np.clip(wanted_kwh / TAPER_KWH, 0.25, 1)
        return np.asarray(np.clip(wanted_kwh / HOURS, 0, tapered_kw))
