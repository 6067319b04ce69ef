"""How much two sites' errors move together: a prior, until the pool's own errors tell."""

from dataclasses import dataclass
from typing import TypeVar

from forecasting.core.arrays import Floats

HABIT_PRIOR, WEATHER_PRIOR = 0.03, 0.3
OFFER_PRIOR = 0.05  # at least: too low a guess costs more in an offer than in a band
LOWEST = 0.002  # weeks without a shared error do not show that there is none
STEPS_A_DAY = 96
LEARNT_AFTER_STEPS = 14 * STEPS_A_DAY
FADING = 0.5 ** (1 / (28 * STEPS_A_DAY))
WILDEST = 6.0  # standard deviations
# Shared errors last for hours and a site's own do not, so in a sum over time they weigh more.
OWN_LASTS_S, MOST_WEIGHT = 7200, 3.0

Number = TypeVar("Number", float, Floats)


@dataclass
class Step:
    """The errors that have come in for one quarter hour."""

    sites: int = 0
    error: float = 0.0
    sd: float = 0.0


@dataclass
class Correlation:
    """Sums over all pairs of sites, of the product of their errors and of their deviations."""

    products: float = 0.0
    scale: float = 0.0
    steps: int = 0

    @property
    def is_learnt(self) -> bool:
        return self.steps >= LEARNT_AFTER_STEPS

    def learn(self, step: Step, error: float, sd: float) -> None:
        """Pairs one site's error with all that came before it, at the cost of one."""
        error = min(max(error, -WILDEST * sd), WILDEST * sd)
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


def over_time(correlation: Number, duration_s: float) -> Number:
    """That of errors summed over a duration, from that of single steps."""
    weight = min(1 + duration_s / OWN_LASTS_S, MOST_WEIGHT)
    return weight * correlation / (1 + (weight - 1) * correlation)
