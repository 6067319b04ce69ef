"""How far two sites' errors move together: a prior at first, then learnt from the pool."""

from dataclasses import dataclass
from typing import TypeVar

from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEPS_PER_DAY

HABIT_PRIOR, WEATHER_PRIOR = 0.03, 0.3
# Too low a guess costs more in an offer than in a band, and measured homes have shown 0.08.
OFFER_PRIOR = 0.09
LOWEST = 0.002  # Weeks without a shared error do not show that there is none.
LEARNT_AFTER_STEPS = 14 * STEPS_PER_DAY
FADING = 0.5 ** (1 / (28 * STEPS_PER_DAY))
LARGEST_ERROR = 6.0  # standard deviations
# Shared errors last for hours and a site's own do not, so in a sum over time they weigh more.
OWN_LASTS_S, MOST_WEIGHT = 2 * HOUR_S, 3.0

Number = TypeVar("Number", float, Floats)


@dataclass
class Step:
    """The sums of the errors and standard deviations that have come in for one quarter hour."""

    sites: int = 0
    error: float = 0.0
    sd: float = 0.0


@dataclass
class Correlation:
    """Fading sums over all pairs of sites: of their errors' products, and of their deviations'."""

    products: float = 0.0
    scale: float = 0.0
    steps: int = 0

    @property
    def is_learnt(self) -> bool:
        return self.steps >= LEARNT_AFTER_STEPS

    def learn(self, step: Step, error: float, sd: float) -> None:
        """Pair one site's error with all earlier ones of its quarter hour, in constant time."""
        error = min(max(error, -LARGEST_ERROR * sd), LARGEST_ERROR * sd)
        if step.sites == 1:
            self.products, self.scale = self.products * FADING, self.scale * FADING
            self.steps += 1
        self.products += error * step.error
        self.scale += sd * step.sd
        step.sites, step.error, step.sd = step.sites + 1, step.error + error, step.sd + sd

    def value(self, prior: float) -> float:
        if self.scale <= 0:
            return prior
        trust = min(self.steps / LEARNT_AFTER_STEPS, 1)
        return prior + trust * (min(max(self.products / self.scale, LOWEST), 1) - prior)


def over_duration(correlation: Number, duration_s: float) -> Number:
    """Return the correlation of errors summed over a duration, from that of single steps."""
    weight = min(1 + duration_s / OWN_LASTS_S, MOST_WEIGHT)
    return weight * correlation / (1 + (weight - 1) * correlation)
