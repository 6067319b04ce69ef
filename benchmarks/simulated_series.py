"""Simulated homes and heat pumps, which show the priors more kinds of series than were measured.

Every setting is drawn from a wide range, and none was fitted to a measured series. They serve only
to fit priors, never to score a forecast.
"""

import numpy as np
from numpy.random import Generator

from benchmarks.datasets import Case
from benchmarks.habits import PER_DAY, hour_of_day, period, slow_noise
from forecasting.core.arrays import Flags, Floats
from forecasting.core.calendar import SATURDAY, Calendar, plain_weekday
from forecasting.core.model import OUTDOOR, Kind
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, TICK_H, TICK_S

DAYS, FIRST_DAY = 150, 19_000
HOURS = np.arange(DAYS * PER_DAY) * TICK_H
CLOCK = hour_of_day(DAYS)
# People are busy around these hours, each with the scatter between homes and a range of widths.
BUSY_HOURS = ((7.5, 1.2, 0.3, 1.5), (13, 2, 1, 3), (19, 1.5, 0.7, 2.5), (21, 1.5, 0.5, 2))
# Each use has a range for how often it occurs in a day, its kW and its hours.
APPLIANCES = ((3, 15, 2, 0.07), (0.3, 2.5, 1.6, 0.6), (2, 10, 0.12, 1.5), (0, 0.6, 1.5, 2))
TAPS = ((8, 30, 2, 0.08), (0.7, 3, 14, 0.12))
LONGEST_USE = 400  # ticks


def heat_pump(random: Generator) -> Case:
    """Return a heat pump or the sum of a few, mostly with the outdoor temperature."""
    celsius, sunshine = _weather(random)
    count = random.choice([1, 1, 1, 1, 2, 10])
    pumps = [_heat_pump_kw(celsius, sunshine, random) for _ in range(count)]
    power_kw = random.uniform(0.6, 1.4, count) @ pumps
    given = celsius if random.random() < 0.8 else None
    return _case("heat-pump", power_kw, given, random.choice([3, 12, 12]), random)


def home(random: Generator) -> Case:
    """Return a home's load. A few have cooling or a heat pump, or are given the temperature."""
    at_home, activity = _occupancy(random)
    power_kw = _uses_kw(APPLIANCES, activity, random) + _background_kw(at_home, activity, random)
    power_kw += _cooling_kw(random) * at_home if random.random() < 0.25 else 0
    given = None
    if random.random() < 0.2:
        celsius, sunshine = _weather(random)
        if random.random() < 0.6:
            power_kw += random.uniform(0.2, 1) * _heat_pump_kw(celsius, sunshine, random)
        given = celsius if random.random() < 0.6 else None
    return _case("load", power_kw, given, random.choice([3, 6, 6, 12]), random)


def hot_water(random: Generator) -> Case:
    draw_kw = _uses_kw(TAPS, _occupancy(random)[1], random)
    return _case("hot-water", draw_kw, None, random.choice([3, 12]), random)


def levels(count: int, lasting: float, random: Generator) -> Floats:
    """Return standard normal levels, each of which lasts for about so many values."""
    changes = random.random(count) < 1 / lasting
    return np.asarray(random.normal(size=changes.sum() + 1)[changes.cumsum()])


def _case(kind: Kind, kw: Floats, celsius: Floats | None, ticks: int, random: Generator) -> Case:
    """Return the means over steps of so many ticks. One series in four has gaps."""
    values = kw.reshape(-1, ticks).mean(axis=1)
    if random.random() < 0.25:
        values[_levels(random.choice([0.1, 2]), random)[::ticks] > 1.5] = np.nan
    inputs = {} if celsius is None else {OUTDOOR: celsius.reshape(-1, ticks).mean(axis=1)}
    series = Series(FIRST_DAY * DAY_S, int(ticks) * TICK_S, values)
    return Case("simulated", kind, series, Calendar(), inputs)


def _occupancy(random: Generator) -> tuple[Flags, Floats]:
    """Return when people are at home, and how active they are, where 1 is the usual."""
    at_home = np.ones(len(HOURS), bool)
    days_between, days_away = random.choice([8, 25, 60, 200]), random.choice([1.5, 3, 7])
    back = -1.0
    while (leaves := back + 1 + random.exponential(days_between)) < DAYS:
        back = leaves + 0.5 + random.exponential(days_away)
        first_h, last_h = 24 * np.floor([leaves, back]) + random.uniform([7, 10], [18, 23])
        at_home[int(first_h / TICK_H) : int(last_h / TICK_H)] = False

    def mixed(profile: Floats, most: float) -> Floats:
        return profile + random.uniform(0, most) * (_daily_profile(random) - profile)

    working = _daily_profile(random)
    free = mixed(np.roll(working, random.integers(24)), 1)
    week = np.array([mixed(free if day >= SATURDAY else working, 0.3) for day in range(7)])
    habit = week[plain_weekday(FIRST_DAY + np.arange(DAYS))].ravel()
    drift = random.uniform(0, 0.5) * (1 + np.tanh(_noise(random.uniform(15, 60) * 24, random)))
    habit += drift * (np.tile(_daily_profile(random), DAYS) - habit)
    changes = [_noise(hours, random) for hours in (random.uniform(2, 30) * 24, 20, 3)]
    sizes = random.uniform([0, 0, 0.1, 0], [0.25, 0.3, 0.6, 0.3])
    factor = np.exp(sizes @ [*changes, _levels(30, random)])
    return at_home, habit / habit.mean() * factor * at_home


def _daily_profile(random: Generator) -> Floats:
    profile = np.full(PER_DAY, 0.02)
    for hour, scatter, *widths in BUSY_HOURS:
        angles = (CLOCK[:PER_DAY] - random.normal(hour, scatter)) * np.pi / 12
        width = random.uniform(widths[0], widths[1]) * np.pi / 12
        profile += random.exponential() * np.exp((np.cos(angles) - 1) / width**2)
    return profile


def _uses_kw(uses: tuple[tuple[float, ...], ...], activity: Floats, random: Generator) -> Floats:
    changes_kw = np.zeros(len(HOURS) + LONGEST_USE)
    for fewest, most, usual_kw, hours in uses:
        chances = activity * random.uniform(fewest, most) / PER_DAY
        starts = np.flatnonzero(random.random(len(HOURS)) < chances)
        power_kw = usual_kw * random.lognormal(random.normal(0, 0.2), 0.35, len(starts))
        ticks = (hours / TICK_H * random.lognormal(0, 0.5, len(starts))).clip(1, LONGEST_USE)
        np.add.at(changes_kw, starts, power_kw)
        np.add.at(changes_kw, starts + ticks.astype(int), -power_kw)
    return changes_kw.cumsum()[: len(HOURS)].round(9).clip(0)


def _background_kw(at_home: Flags, activity: Floats, random: Generator) -> Floats:
    """Return the power of standby, lights, fridges, timers and perhaps a room heater."""
    shifts = random.uniform(0, 0.3) * _levels(random.choice([2, 10, 40]), random)
    shifts += random.uniform(0, 0.2) * _noise(random.uniform(1, 10) * 24, random)
    power_kw = random.uniform(0.02, 0.2) * np.exp(shifts) * (1 - random.uniform(0, 0.4) * ~at_home)
    power_kw += random.uniform(0, 0.08) * np.minimum(activity, 2)
    for _ in range(random.integers(1, 3)):
        cycles = HOURS / random.uniform(0.5, 2.5) + random.uniform(0.1, 0.5) * _noise(4, random)
        power_kw += random.uniform(0.04, 0.13) * (cycles % 1 < random.uniform(0.25, 0.5))
    for _ in range(random.choice([0, 0, 1, 1, 2])):
        moved_h = random.choice([0, 0.7]) * _levels(random.choice([1, 20, 40]), random)
        is_on = (HOURS - random.uniform(0, 24) - moved_h) % 24 < random.uniform(1, 3.3) ** 2
        is_on &= _levels(random.choice([3, 30, 100]), random) > -0.5
        power_kw += random.lognormal(-0.9, 1.1) * (is_on & (at_home | (random.random() < 0.6)))
    if random.random() < 0.3:
        cold = np.maximum(_noise(40 * 24, random) + 0.7 * _noise(60, random), 0)
        wanted = np.tile(_daily_profile(random), DAYS) * (_noise(2, random) > -0.3) * at_home
        power_kw += random.lognormal(-0.7, 0.6) * cold * wanted
    return np.asarray(power_kw)


def _cooling_kw(random: Generator) -> Floats:
    """Return the power of an air conditioner, which is used in most of the warmest hours."""
    felt_c = _lagged(_weather(random)[0], random.uniform(1, 5))
    excess_k = np.maximum(felt_c - np.quantile(felt_c, random.uniform(0.3, 0.9)), 0)
    is_used = _levels(random.choice([0.1, 0.3, 1, 3]), random) > random.uniform(-1.5, 0)
    share = np.minimum(excess_k / random.uniform(2, 8) * np.exp(0.3 * _noise(1, random)), 1)
    return np.asarray(random.uniform(1, 4) * share * is_used)


def _weather(random: Generator) -> tuple[Floats, Floats]:
    """Return the temperature and the sunshine of some months around a part of the winter."""
    winter = np.cos(2 * np.pi * (HOURS / 8760 + random.uniform(-0.45, 0.25)))
    clear = np.clip(0.55 + 0.3 * _noise(22, random) + 0.12 * _noise(1.5, random), 0.05, 1)
    height = np.maximum(np.cos((CLOCK - 12.5) * np.pi / 12) - 0.1 - 0.35 * winter, 0)
    spells = 2.5 * _noise(random.uniform(50, 110), random) + 1.3 * _noise(18, random)
    daily = (5 - 2.5 * winter) * clear * np.cos((CLOCK - 15) * np.pi / 12) + 0.4 * _noise(3, random)
    return random.uniform(7, 13) - random.uniform(7, 10) * winter + spells + daily, clear * height


def _heat_demand(celsius: Floats, sunshine: Floats, random: Generator) -> tuple[Floats, Flags]:
    """Return the heat that a house needs, as a share of its pump's, and the heating season."""
    quick, slow = _lagged(celsius, random.uniform(0.5, 10)), _lagged(celsius, 24)
    wanted_c = random.uniform(15, 20) + random.uniform(0.3, 1.2) * _levels(30, random)
    wanted_c += random.uniform(0.2, 1) * _noise(random.uniform(6, 30), random)
    wanted_c += random.uniform(0, 2) * _noise(1.5, random)
    for _ in range(random.integers(3)):
        setback = _timer(random.uniform(2, 9), random) & (_levels(100, random) > -0.8)
        wanted_c += random.uniform(-7, 4) * setback
    gains_k = random.uniform(2, 14) * _lagged(sunshine, random.choice([1, 2, 4, 6, 15]))
    lacking_k = wanted_c - gains_k - quick - random.random() * (slow - quick)
    limit_c = random.uniform(12, 19) + 1.5 * _levels(20, random)
    is_season = _lagged(celsius, random.choice([2, 12, 36])) < limit_c
    return np.maximum(lacking_k, 0) * is_season * random.uniform(0.024, 0.048), is_season


def _heat_pump_kw(celsius: Floats, sunshine: Floats, random: Generator) -> Floats:
    """Return the power of a pump that heats a buffer and hot water, and that may be blocked."""
    demand, is_season = _heat_demand(celsius, sunshine, random)
    cops = np.clip(3 + random.uniform(0.01, 0.09) * (celsius - 3), 1.5, 6)
    is_blocked = np.zeros(len(HOURS), bool)
    for _ in range(random.choice([0, 0, 1, 2, 3])):
        is_blocked |= _timer(random.choice([1, 1.5, 2]), random)
    rates = (1 + np.cos((CLOCK - random.uniform(8, 20)) * np.pi / 12)) * (_levels(3, random) > -1.5)
    draws = random.poisson(rates * TICK_H / 2) * random.exponential(size=len(HOURS))
    draws = draws * random.uniform(0.02, 0.12) + 0.01 * TICK_H
    may_charge = _timer(random.choice([24, 24, 16, 3, 1]), random)
    may_charge |= _timer(random.choice([0, 2]), random)
    # Heat is counted in hours of the pump's full output.
    buffer_h, tank_h = random.uniform(0.1, 0.9), random.uniform(0.15, 0.8)
    tank_h *= 1 if may_charge.mean() > 0.5 else 0.3
    least, has_heater = random.choice([1, 1, 0.5, 0.3]), random.random() < 0.3
    powers, house_lacks, tank_lacks, heats, charges = [], 0.0, 0.0, False, False
    ticks = (each.tolist() for each in (demand, cops, is_blocked, draws, may_charge))
    for needed, cop, blocked, drawn, allowed in zip(*ticks, strict=True):
        house_lacks = min(house_lacks + needed * TICK_H, 4 * buffer_h + 1)
        tank_lacks, power = min(tank_lacks + drawn, 2), 0.0
        charges = tank_lacks > 0 if charges else allowed and tank_lacks > tank_h
        heats = needed > 0 and house_lacks > (0 if heats else buffer_h)
        if charges and not blocked:
            tank_lacks, power = tank_lacks - TICK_H, 1.25 / cop
        elif heats and not blocked:
            output = min(max(least, needed + 0.3 * (house_lacks - buffer_h / 2)), 1)
            heater = 0.6 * (has_heater and house_lacks > 3 * buffer_h + 0.8)
            house_lacks, power = house_lacks - (output + heater) * TICK_H, output / cop + heater
        powers.append(power)
    standby = random.uniform(0.002, 0.015) + random.uniform(0, 0.04) * is_season
    legionella = (HOURS - random.uniform(0, 168)) % 168 < random.uniform(0.5, 2)
    extra = standby + random.choice([0, 0, random.uniform(0.3, 0.8)]) * legionella
    return np.asarray(8 * (powers * random.lognormal(0, 0.04, len(HOURS)) + extra))


def _noise(hours: float, random: Generator) -> Floats:
    return slow_noise(random, DAYS, hours)


def _levels(days: float, random: Generator) -> Floats:
    return levels(len(HOURS), days * PER_DAY, random)


def _timer(hours: float, random: Generator) -> Flags:
    return period(DAYS, random.uniform(0, 24), hours) > 0


def _lagged(values: Floats, hours: float) -> Floats:
    """Return the values as a body follows them that has this time constant."""
    weights = np.exp(-np.arange(0, 5 * hours, TICK_H) / hours)
    padded = np.pad(values, (len(weights) - 1, 0), "edge")
    return np.asarray(np.convolve(padded, weights / weights.sum(), "valid"))
