"""Variations of measured homes, which show the priors what a few homes seldom do by themselves."""

from dataclasses import replace

import numpy as np

from benchmarks.datasets import Case
from forecasting.core.arrays import Floats

DAYS = 150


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


def _steps(hours: Floats, days: float, random: np.random.Generator) -> Floats:
    """Return standard normal levels, each of which lasts for about so many days."""
    changes = random.random(len(hours)) < hours[1] / 24 / days
    return np.asarray(random.normal(size=changes.sum() + 1)[changes.cumsum()])
