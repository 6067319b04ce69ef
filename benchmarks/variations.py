"""Variations of measured homes, which show the priors what a few homes seldom do by themselves."""

from dataclasses import replace

import numpy as np

from benchmarks.datasets import Case
from benchmarks.simulated_series import levels
from forecasting.core.arrays import Floats
from forecasting.core.series import Series
from forecasting.core.time import DAY_S

DAYS = 150
FIRST_SUNDAY = 3  # days since 1970


def varied(case: Case, random: np.random.Generator) -> Case:
    """Return a stretch of a home with changes of level, and timers, a base load or PV added."""
    day, series = case.per_day, case.series
    days = min(DAYS, len(series.values) // day)
    first = day * int(random.integers(len(series.values) // day - days + 1))
    values = series.values[first : first + days * day]
    size, hours = float(np.nanstd(values)), np.arange(len(values)) * 24 / day
    values = (
        values * random.choice([1, 1, 1, 0.5, 0.2, 0.05]) * np.exp(0.3 * _steps(hours, 30, random))
    )
    for _ in range(random.integers(3)):
        start, length = random.uniform(0, 24), random.uniform(0.7, 3) ** 2
        lasts = length * np.exp(random.choice([0, 0.3]) * _steps(hours, 1.5, random))
        is_used = _steps(hours, random.choice([3, 20, 100]), random) > -0.6
        is_used &= (hours // 24 % 7 < 5) | (random.random() < 0.7)
        power = random.uniform(0.5, 4) * np.exp(
            random.choice([0, 0.3]) * random.normal(size=len(hours))
        )
        values = values + size * power * is_used * ((hours - start) % 24 < lasts)
    if case.kind in ("load", "heat-pump"):
        base = np.abs(_steps(hours, random.choice([1, 5, 20]), random))
        values = values + size * random.uniform(0, 0.8) * base
    if case.kind == "load" and random.random() < 0.25:
        sun = np.maximum(np.cos((hours - 12) * np.pi / 12) - 0.1, 0)
        values = values - 4 * size * sun / (1 + np.exp(2 * _steps(hours, 0.7, random)))
    return replace(
        case,
        series=replace(series, start_s=series.time_s(first), values=values),
        inputs={name: each[first : first + len(values)] for name, each in case.inputs.items()},
    )


def mixed(case: Case, peers: list[Case], random: np.random.Generator) -> Case:
    """Return a stretch of a home with its peaks changed, perhaps added to a peer's or reversed."""
    per_day = min(case.per_day, int(random.choice([24, 48, 96, 96, 96])))
    series = _whole_weeks(case, per_day, random)
    values = np.maximum(series.values, 0) ** random.uniform(0.7, 1.4)
    if random.random() < 0.6:
        fine_enough = [each for each in peers if each.per_day >= per_day]
        other = _whole_weeks(fine_enough[random.integers(len(fine_enough))], per_day, random).values
        other = np.roll(other, random.integers(-2, 3) * per_day // 24)
        values = values / np.nanstd(values) + random.uniform(0.2, 1) * other / np.nanstd(other)
    if random.random() < 0.5:
        values = values[::-1].copy()
    return replace(case, series=replace(series, values=values))


def _whole_weeks(case: Case, per_day: int, random: np.random.Generator) -> Series:
    """Return weeks from a Sunday's midnight on. Reversed, they keep their weekends."""
    series, week, count = case.series, 7 * case.per_day, DAYS // 7 * 7 * case.per_day
    local = int(case.calendar.local_steps(series.start_s, 1, series.step_s)[0])
    first = (FIRST_SUNDAY * case.per_day - local) % week
    first += week * int(random.integers((len(series.values) - count) // week - 1))
    values = series.values[first : first + count].reshape(-1, case.per_day // per_day)
    return Series(series.time_s(first), DAY_S // per_day, values.mean(axis=1))


def _steps(hours: Floats, days: float, random: np.random.Generator) -> Floats:
    return levels(len(hours), 24 * days / hours[1], random)
