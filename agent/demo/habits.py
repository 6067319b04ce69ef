"""An invented household's habits, as functions of local time (seconds since 1970)."""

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
    up, dinner = random.gauss(7.6 if weekend else 6.5, 0.25), random.gauss(18.4, 0.5)
    load = [(up, 1.2, 0.3), (up + 0.3, 0.15, 2.0), (dinner, 0.7, 1.8), (17.5, 5.3, 0.3)]
    if weekend or random.random() < 0.25:
        load += [(random.gauss(12, 0.5), 0.8, 1.6), (random.uniform(9, 16), 1.2, 1.1)]
    shower_kw = random.uniform(10, 13)
    draws = [(up + 0.1, 1 / 6, shower_kw), (up + 0.4, 1 / 6, shower_kw), (dinner + 1, 1 / 6, 9.0)]
    if random.random() < 0.8:
        draws.append((up + 0.8, 1 / 12, random.uniform(5, 9)))
    if random.random() < 0.5:
        draws.append((random.gauss(21, 0.5), 1 / 12, random.uniform(5, 9)))
    leaves = random.gauss(10 if weekend else 7.6, 0.2)
    trip = leaves, random.gauss(17.3, 0.3) - leaves, random.uniform(8, 14)
    return {"load": load, "draws": draws, "trips": [trip]}
