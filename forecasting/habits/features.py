"""The regression's features: daily profiles of several memories, and the latest surprises."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from forecasting.arrays import Floats, Ints
from forecasting.calendar import SATURDAY
from forecasting.habits.history import Window

BASE_HALF_LIFE_DAYS, BASE_BLUR_HOURS = 28.0, 0.5
# A profile with few days behind it leans on the base as if that had this many.
LEAN_DAYS = 0.3


@dataclass(frozen=True)
class Profile:
    days: str  # which past days count for a coming one: "all", "type" or "weekday"
    half_life_days: float
    blur_hours: float
    prior: float


@dataclass(frozen=True)
class Surprise:
    """The recent mean excess over the base profile, fading with the horizon."""

    memory_hours: float
    fade_hours: float
    prior: float


PROFILES = (
    Profile("all", 1.5, 1.0, 0.05),
    Profile("all", 7.0, 0.5, 0.2),
    Profile("all", 7.0, 0.0, 0.1),
    Profile("all", 50.0, 0.0, 0.1),
    Profile("all", 28.0, 2.0, 0.0),
    Profile("type", 28.0, 0.5, 0.3),
    Profile("weekday", 50.0, 0.75, 0.15),
)
SURPRISES = (
    Surprise(0.1, 0.5, 0.35),
    Surprise(1.0, 3.0, 0.15),
    Surprise(6.0, 24.0, 0.1),
    Surprise(24.0, 96.0, 0.1),
)
PRIOR_WEIGHTS = np.array([each.prior for each in PROFILES] + [each.prior for each in SURPRISES])
SURPRISE_DAYS = 4


@dataclass(frozen=True)
class Features:
    base: Floats  # per step; the regression explains what is left after this
    rows: Floats  # steps x features, each a difference from the base
    spread: float  # the usual size of what is left


def features(window: Window, usual: float) -> Features:
    """`usual` stands in for the series while nothing is known of it."""
    known = np.isfinite(window.values)
    values, counts = np.where(known, window.values, 0.0), known.astype(float)
    base = _base_profile(window, values, counts, usual)
    excess = (values - base) * counts
    columns = [_profile(window, excess, counts, profile) for profile in PROFILES]
    columns += [_surprise(window, excess, counts, surprise) for surprise in SURPRISES]
    spread = np.sqrt((excess**2).sum() / max(counts.sum(), 1.0))
    return Features(base[window.step_slots], np.column_stack(columns), float(spread))


def alike(window: Window, days: str) -> Floats:
    """Coming days x past days: 1 where the past day counts for the coming one."""
    coming, past = window.coming_weekdays[:, None], window.weekdays
    if days == "weekday":
        return np.asarray(coming == past, dtype=float)
    if days == "type":
        return np.asarray((coming >= SATURDAY) == (past >= SATURDAY), dtype=float)
    return np.ones((len(coming), len(past)))


def _base_profile(window: Window, values: Floats, counts: Floats, usual: float) -> Floats:
    weights = 0.5 ** (window.ages / BASE_HALF_LIFE_DAYS)
    total, count = weights @ values, weights @ counts
    level = total.sum() / count.sum() if count.any() else usual
    # The level fills the times of day that have not been seen yet.
    blurred = _blur(total - level * count, BASE_BLUR_HOURS) / (_blur(count, BASE_BLUR_HOURS) + 0.01)
    return np.asarray(level + blurred)


def _profile(window: Window, excess: Floats, counts: Floats, profile: Profile) -> Floats:
    weights = alike(window, profile.days) * 0.5 ** (window.ages / profile.half_life_days)
    total = _blur(weights @ excess, profile.blur_hours)
    count = _blur(weights @ counts, profile.blur_hours)
    return (total / (count + LEAN_DAYS))[window.step_days, window.step_slots]


def _surprise(window: Window, excess: Floats, counts: Floats, surprise: Surprise) -> Floats:
    step_hours, length = 24 / window.per_day, SURPRISE_DAYS * window.per_day
    recent = slice(window.origin - length, window.origin)
    weights = _decay(length, step_hours / surprise.memory_hours)[::-1]
    # In a gap the old values fade away; they are not stretched to stand for it.
    mean = weights @ excess.ravel()[recent] / weights.sum()
    return np.asarray(mean * _decay(len(window.step_slots), step_hours / surprise.fade_hours))


@lru_cache(maxsize=64)
def _decay(length: int, rate: float) -> Floats:
    return np.exp(-rate * np.arange(length, dtype=np.float64))


def _blur(profiles: Floats, hours: float) -> Floats:
    """Smooth around the clock: a habit at 07:00 says something about 07:15."""
    if hours == 0:
        return profiles
    neighbours, kernel = _kernel(profiles.shape[-1], hours)
    return np.asarray(profiles[..., neighbours] @ kernel)


@lru_cache(maxsize=32)
def _kernel(per_day: int, hours: float) -> tuple[Ints, Floats]:
    width = hours * per_day / 24
    shifts = np.arange(-int(3 * width), int(3 * width) + 1)
    kernel = np.exp(-0.5 * (shifts / width) ** 2)
    return (np.arange(per_day)[:, None] + shifts) % per_day, kernel / kernel.sum()
