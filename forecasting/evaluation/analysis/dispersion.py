"""Typical days, and how far real days lie from them (Deeg, section 3.2.1)."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats, known_mean, to_plain
from forecasting.evaluation.analysis.days import DAY_TYPES, SEASONS, WHOLE, Days

FEWEST_DAYS = 2  # one day alone has no dispersion


@dataclass(frozen=True)
class TypicalDay:
    days: int
    mean: list[float | None]  # for each step of the local day
    deviation: list[float | None]  # the mean absolute one, equation 3.1
    dispersion: float | None  # that over the mean size of the values


@dataclass(frozen=True)
class Dispersion:
    """Mean absolute deviations, as shares of the mean size."""

    steps: float | None  # from the one mean day
    daily_energy: float | None
    daily_peak: float | None


def typical_days(values: Floats, days: Days) -> dict[str, TypicalDay]:
    """Of all days, each type and each season, where there are enough."""
    grid = days.grid(values)
    groups = {"all": grid}
    groups |= {name: grid[days.day_type == n] for n, name in enumerate(DAY_TYPES)}
    groups |= {name: grid[days.season == n] for n, name in enumerate(SEASONS)}
    found = {}
    for name, rows in groups.items():
        if (count := round(np.isfinite(rows).sum() / days.per_day)) >= FEWEST_DAYS:
            mean = known_mean(rows, axis=0)
            deviation = known_mean(np.abs(rows - mean), axis=0)
            found[name] = TypicalDay(count, to_plain(mean), to_plain(deviation), _scatter(rows))
    return found


def dispersion(values: Floats, days: Days) -> Dispersion:
    grid = days.grid(values)
    whole = grid[np.isfinite(grid).mean(axis=1) >= WHOLE]
    energy, peak = known_mean(whole, axis=1), np.nan_to_num(whole, nan=-np.inf).max(axis=1)
    return Dispersion(_scatter(grid), _scatter(energy), _scatter(peak))


def local_dispersion(values: Floats, days: Days, window_days: int) -> float | None:
    """From the mean of the days of the same type, within windows of this length."""
    grid = days.grid(values)
    groups = np.arange(days.count) // window_days * len(DAY_TYPES) + days.day_type
    found = [(_scatter(rows), len(rows)) for rows in (grid[groups == n] for n in np.unique(groups))]
    shares = np.array([each for each in found if each[0] is not None], dtype=float)
    return float(np.average(shares[:, 0], weights=shares[:, 1])) if len(shares) else None


def _scatter(rows: Floats) -> float | None:
    rows = np.where(np.isfinite(rows).sum(axis=0) >= FEWEST_DAYS, rows, np.nan)
    size = np.nansum(np.abs(rows))
    return float(np.nansum(np.abs(rows - known_mean(rows, axis=0))) / size) if size else None
