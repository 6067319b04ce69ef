"""What every simulated home tells of itself. Time runs in ticks from the start of its log."""

from typing import Protocol

import numpy as np

from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import DAY_S, HOUR_S

TICK_S = 300
HOURS, PER_DAY = TICK_S / HOUR_S, DAY_S // TICK_S
START_S = 1_799_020_800  # a Monday's midnight in January, UTC


class Home(Protocol):
    assets: dict[str, dict[str, object]]  # the one on trial is called "it"
    log: dict[str, Floats]

    def longest(self, sign: int, starts: Ints) -> Ints:
        """In hindsight, how long it could have reduced (-1) or increased (1) from each start."""

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        """The mean difference from being left alone."""


def clock(days: int) -> Floats:
    return np.arange(days * PER_DAY, dtype=float) % PER_DAY * HOURS


def spells(dice: np.random.Generator, days: int, hours: float) -> Floats:
    """Noise of about unit size that changes over that many hours."""
    knots = np.arange(0, days * 24 + hours, hours)
    values = dice.normal(0, 1.2, len(knots))
    return np.asarray(np.interp(np.arange(days * PER_DAY) * HOURS, knots, values))


def sunshine(dice: np.random.Generator, days: int) -> Floats:
    """As a share of a clear noon."""
    clear = np.clip(0.55 + 0.3 * spells(dice, days, 20) + 0.15 * spells(dice, days, 0.7), 0.08, 1)
    return np.asarray(clear * np.maximum(1 - ((clock(days) - 12) / 5.5) ** 2, 0))
