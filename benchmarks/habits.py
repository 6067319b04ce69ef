"""Random or measured weather and habits for simulated homes, in ticks from their logs' start."""

import csv
import math
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.random import Generator

from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, TICK_H, TICK_S

PER_DAY, WEEK_S = DAY_S // TICK_S, 7 * DAY_S
START_S = 1_799_020_800  # This is a Monday's midnight in January, in UTC.
# When neighbours share their habits this strongly, the errors of their draw forecasts are as
# correlated as those of measured homes.
USUAL_SHARING = 0.3
TUNED_WATER_DAYS = 70  # The offers were developed on this many first days of the water files.
SHOWER_KW = 14

Stay = tuple[int, int, float]  # The ticks at which a car comes and leaves, and the kWh it wants.


def hour_of_day(days: int) -> Floats:
    return np.arange(days * PER_DAY, dtype=float) % PER_DAY * TICK_H


def period(days: int, from_h: float, hours: float) -> Floats:
    """Return 1 for the ticks of a period that recurs each day."""
    return np.where((hour_of_day(days) - from_h + TICK_H / 2) % 24 < hours, 1.0, 0.0)


def slow_noise(random: Generator, days: int, hours: float) -> Floats:
    """Return noise of about unit size that changes over that many hours."""
    knots = np.arange(0, days * 24 + hours, hours)
    values = random.normal(0, 1.2, len(knots))
    return np.asarray(np.interp(np.arange(days * PER_DAY) * TICK_H, knots, values))


def sunshine(random: Generator, days: int) -> Floats:
    """Return the sunshine as a share of a clear noon's."""
    clear = 0.55 + 0.3 * slow_noise(random, days, 20) + 0.15 * slow_noise(random, days, 0.7)
    height = np.maximum(1 - ((hour_of_day(days) - 12) / 5.5) ** 2, 0)
    return np.asarray(np.clip(clear, 0.08, 1) * height)


def winter_c(random: Generator, days: int) -> Floats:
    """Return outdoor temperatures with a daily cycle and with cold and mild spells."""
    daily_k: Floats = 3 * np.cos((hour_of_day(days) - 3) * np.pi / 12)
    return 3 + 4 * slow_noise(random, days, 60) - daily_k


def prices(random: Generator, days: int) -> Floats:
    """Return hourly prices by tick: two daily peaks, and spells of sun and wind that move them."""
    peaks = sum(np.exp(-(((hour_of_day(days) - hour) / 2.5) ** 2)) for hour in (8, 18.5))
    by_tick = 0.1 + 0.04 * peaks - 0.05 * sunshine(random, days)
    by_tick += 0.02 * slow_noise(random, days, 5)
    return np.repeat(by_tick[:: PER_DAY // 24].round(4), PER_DAY // 24)


def is_cheap(prices: Floats, hours: int, day_start_h: int = 0) -> Floats:
    """Return 1 for the ticks of each day's cheapest hours."""
    hourly = np.roll(prices[:: PER_DAY // 24], -day_start_h).reshape(-1, 24)
    ranks = np.roll(hourly.argsort(axis=1).argsort(axis=1), day_start_h)
    return np.repeat(1.0 * (ranks < hours), PER_DAY // 24)


def draws_kwh(random: Generator, shared: Generator, sharing: float, days: int) -> Floats:
    """Return each tick's hot-water use. `shared` gives a town's holidays and late mornings."""
    draw_kwh = np.zeros((days, PER_DAY))
    rises, bathes = random.normal(6.8, 0.7), random.normal(20, 1.2)
    for day in range(days):
        is_holiday, late_h = shared.random() < 0.06 * sharing, shared.normal(0, 0.25 * sharing)
        if random.random() < (0.35 if is_holiday else 0.04):  # Nobody is at home.
            continue
        morning = rises + late_h + 1.8 * (is_holiday or day % 7 >= 5)
        showers = [*random.normal(morning, 0.5, random.integers(1, 3))]
        showers.append(random.normal(bathes + late_h, 1))
        for hour in showers[: len(showers) - (random.random() < 0.3)]:
            first = int(hour / TICK_H)
            draw_kwh[day, first : first + 2] += random.uniform(0.5, 1.1)
        for hour in random.uniform(morning, 23, random.poisson(5)):
            draw_kwh[day, int(hour / TICK_H)] += random.uniform(0.05, 0.4)
    return draw_kwh.ravel()


def measured_draws_kwh(folder: Path, number: int, days: int) -> Floats:
    """Return each tick's hot-water use in a stretch of a measured home. A gap counts as no use.

    The files are hourly, so each hour's heat is drawn in one run at a random time within it.
    """
    random = np.random.default_rng([7, number])
    paths = sorted(folder.glob("*.csv"))[1::2]  # The forecast's priors were fitted on the others.
    with paths[random.integers(len(paths))].open(encoding="utf-8") as file:
        rows = [(_wall_clock_s(row["time"]), row["draw_kw"]) for row in csv.DictReader(file)]
    spare_s = rows[-1][0] - rows[0][0] - (TUNED_WATER_DAYS + days) * DAY_S
    weeks = (rows[0][0] + TUNED_WATER_DAYS * DAY_S) // WEEK_S + 1
    zero_s = (weeks + random.integers(spare_s // WEEK_S)) * WEEK_S
    draw_kwh, per_hour = np.zeros(days * PER_DAY), PER_DAY // 24
    for time_s, cell in rows:
        if 0 <= time_s - zero_s < days * DAY_S and (kwh := float(cell or 0)) > 0:
            ticks = min(math.ceil(kwh / (SHOWER_KW * TICK_H)), per_hour)
            first = (time_s - zero_s) // TICK_S + random.integers(per_hour - ticks + 1)
            draw_kwh[first : first + ticks] += kwh / ticks
    return draw_kwh


def measured_winter_c(folder: Path, number: int, days: int) -> Floats:
    """Return the outdoor temperatures of a measured year's last weeks. Tuning used its first."""
    paths = sorted(folder.glob("*.csv"))
    with paths[number % len(paths)].open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["outdoor_c"]]
    times_s = [_wall_clock_s(row["time"]) for row in rows]
    zero_s = (times_s[-1] // DAY_S - days - number % 21) * DAY_S
    wanted_s = zero_s + TICK_S * np.arange(days * PER_DAY)
    return np.asarray(np.interp(wanted_s, times_s, [float(row["outdoor_c"]) for row in rows]))


def _wall_clock_s(stamp: str) -> int:
    """Return a stamp's local time in seconds from START_S, since the simulated homes keep UTC."""
    return int(datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp()) - START_S


def commuter(number: int, days: int, late_h: float = 0.0) -> list[Stay]:
    """Return the stays at home of a made-up commuter's car, `late_h` after the usual hours."""
    random, stays = np.random.default_rng([3, number]), []
    usual_kwh, unsteady_h = random.uniform(6, 16), random.uniform(0.2, 0.8)
    for day in range(days - 1):
        comes = random.normal(17.7, 1.5 * unsteady_h) + 3 * (random.random() < 0.1)
        leaves = 24 + random.normal(9.5 if (day + 1) % 7 >= 5 else 7.2, unsteady_h)
        if random.random() < 0.02:  # The car is needed again that night.
            leaves = comes + random.uniform(1, 6)
        if random.random() > 0.02 * (number % 3):
            first, last = (
                day * PER_DAY + int((hour + late_h) / TICK_H) for hour in (comes, leaves)
            )
            stays.append((first, last, usual_kwh * random.lognormal(0, 0.35)))
    return stays


def drivers(path: Path, days: int) -> list[list[Stay]]:
    """Return each real driver's last weeks, from a file of user,plug_in,plug_out,energy_kwh."""
    found = defaultdict(list)
    with path.open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            first, last = _wall_clock_s(row["plug_in"]), _wall_clock_s(row["plug_out"])
            found[row["user"]].append((first, last, float(row["energy_kwh"])))
    result = []
    for stays in found.values():
        zero_s = (max(stays)[0] - days * DAY_S) // WEEK_S * WEEK_S
        ticks = [((a - zero_s) // TICK_S, (b - zero_s) // TICK_S, kwh) for a, b, kwh in stays]
        result.append([stay for stay in sorted(ticks) if stay[0] >= 0])
    return result
