"""An invented household and its weather, as functions of local time (seconds since 1970)."""

import math
import random
from functools import lru_cache

from forecasting.core.time import DAY_S, HOUR_S

Event = tuple[float, float, float]  # start and length in hours, then kW or a trip's kWh


def load_kw(local_s: float) -> float:
    day, hour = _day_and_hour(local_s)
    fridge = 0.08 * (local_s % 3300 < 1200)
    return 0.14 + fridge + _running(_events(day)[0], hour)


def draw_kw(local_s: float) -> float:
    day, hour = _day_and_hour(local_s)
    return _running(_events(day)[1], hour)


def outdoor_c(local_s: float) -> float:
    """Always the heating season, so that the heat pump has something to show."""
    days = local_s / DAY_S
    spells = 2.5 * math.sin(days / 1.7) + 1.5 * math.sin(days / 0.83)
    return 4 + spells - 3.5 * math.cos(2 * math.pi * (days - 0.15))


def sunshine(local_s: float) -> float:
    """As a share of a clear noon."""
    days, hour = local_s / DAY_S, _day_and_hour(local_s)[1]
    clear = 0.75 + 0.17 * math.sin(days / 0.61) + 0.08 * math.sin(days * 47)
    return clear * max(0.0, 1 - ((hour - 12.5) / 5.5) ** 2)


def wanted_c(local_s: float) -> float:
    return 21.0 if 5 <= _day_and_hour(local_s)[1] < 22 else 19.5


def trip_kwh(local_s: float) -> float:
    """What the car will need after the trip that it is on. 0 while it is at home."""
    day, hour = _day_and_hour(local_s)
    return _running([_trip(day)], hour)


def _day_and_hour(local_s: float) -> tuple[int, float]:
    return int(local_s // DAY_S), local_s % DAY_S / HOUR_S


def _running(events: list[Event], hour: float) -> float:
    return sum(power for start, length, power in events if start <= hour < start + length)


@lru_cache(maxsize=2)
def _events(day: int) -> tuple[list[Event], list[Event]]:
    dice = random.Random(day)
    weekend = (day + 3) % 7 >= 5
    up, dinner = dice.gauss(8.5 if weekend else 6.5, 0.3), dice.gauss(18.4, 0.5)
    load = [(up, 1.2, 0.3), (up + 0.3, 0.15, 2.0), (dinner, 0.7, 1.8), (17.5, 5.3, 0.3)]
    if weekend or dice.random() < 0.25:
        load += [(dice.gauss(12, 0.5), 0.8, 1.6), (dice.uniform(9, 16), 1.2, 1.1)]
    draws = [(up + 0.1, 1 / 6, dice.uniform(8, 12)), (dinner + 1, 1 / 12, 7.0)]
    if dice.random() < 0.8:
        draws.append((up + 0.6, 1 / 6, dice.uniform(7, 11)))
    if dice.random() < 0.5:
        draws.append((dice.gauss(21, 0.5), 1 / 6, dice.uniform(8, 15)))
    return load, draws


@lru_cache(maxsize=2)
def _trip(day: int) -> Event:
    dice = random.Random(f"trip {day}")
    leaves = dice.gauss(10 if (day + 3) % 7 >= 5 else 7.6, 0.2)
    return leaves, dice.gauss(17.3, 0.3) - leaves, dice.uniform(8, 14)
