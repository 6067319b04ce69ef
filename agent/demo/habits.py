"""An invented household and its weather, as functions of local time (seconds since 1970)."""

import math
from functools import lru_cache
from random import Random

from forecasting.core.time import DAY_S, HOUR_S

Event = tuple[float, float, float]  # Its start and length in hours, then its kW or a trip's kWh.


def load_kw(local_s: float) -> float:
    """Return the power of everything that is not flexible."""
    fridge = 0.08 * (local_s % 3300 < 1200)
    return 0.14 + fridge + _sum_at("load", local_s)


def draw_kw(local_s: float) -> float:
    """Return the heat that leaves through the hot taps."""
    return _sum_at("draws", local_s)


def outdoor_c(local_s: float) -> float:
    """Return a winter's temperature on any date, so that the heat pump has something to show."""
    days = local_s / DAY_S
    spells = 2.5 * math.sin(days / 1.7) + 1.5 * math.sin(days / 0.83)
    return 4 + spells - 3.5 * math.cos(2 * math.pi * (days - 0.15))


def sunshine(local_s: float) -> float:
    """Return the sunshine as a share of a clear noon's."""
    days, hour = local_s / DAY_S, local_s % DAY_S / HOUR_S
    clear = 0.75 + 0.17 * math.sin(days / 0.61) + 0.08 * math.sin(days * 47)
    return clear * max(0.0, 1 - ((hour - 12.5) / 5.5) ** 2)


def trip_kwh(local_s: float) -> float:
    """Return what the car will need after the trip that it is on, or 0 while it is at home."""
    return _sum_at("trips", local_s)


def _sum_at(kind: str, local_s: float) -> float:
    events, hour = _events(int(local_s // DAY_S))[kind], local_s % DAY_S / HOUR_S
    return sum(power for start, length, power in events if start <= hour < start + length)


@lru_cache(maxsize=2)
def _events(day: int) -> dict[str, list[Event]]:
    """Return a day's uses of electricity, of hot water and of the car."""
    random = Random(day)
    weekend = (day + 3) % 7 >= 5
    up, dinner = random.gauss(8.5 if weekend else 6.5, 0.3), random.gauss(18.4, 0.5)
    load = [(up, 1.2, 0.3), (up + 0.3, 0.15, 2.0), (dinner, 0.7, 1.8), (17.5, 5.3, 0.3)]
    if weekend or random.random() < 0.25:
        load += [(random.gauss(12, 0.5), 0.8, 1.6), (random.uniform(9, 16), 1.2, 1.1)]
    draws = [(up + 0.1, 1 / 6, random.uniform(8, 12)), (dinner + 1, 1 / 12, 7.0)]
    if random.random() < 0.8:
        draws.append((up + 0.6, 1 / 6, random.uniform(7, 11)))
    if random.random() < 0.5:
        draws.append((random.gauss(21, 0.5), 1 / 6, random.uniform(8, 15)))
    leaves = random.gauss(10 if weekend else 7.6, 0.2)
    trip = leaves, random.gauss(17.3, 0.3) - leaves, random.uniform(8, 14)
    return {"load": load, "draws": draws, "trips": [trip]}
