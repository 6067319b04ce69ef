"""What every way of running a device has in common: a rule, and the past that it is fitted to.

A rule says what power the device is asked to take, whatever its state. Its limits then decide
what it takes: a full battery does not charge, and a hot tank does not heat.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.core.arrays import Floats, Ints

# Each fitted parameter must save as much error as this many steps at full power.
PARAMETER_COST = 1.0


@dataclass(frozen=True)
class Signals:
    """What a rule may follow, for consecutive steps. NaN is unknown.

    Prices and surplus are by step for the past, and scenarios x steps for the future.
    """

    local_steps: Ints  # as `Calendar.local_steps` numbers them
    prices: Floats
    surplus_kw: Floats  # what the home would export without this device


@dataclass(frozen=True)
class Past(Signals):
    """What a device did in each step, and between which powers it had the choice."""

    power_kw: Floats
    lowest_kw: Floats
    highest_kw: Floats
    level: Floats  # its state at the step's end, such as a temperature or a charge
    weights: Floats  # 1 for the newest step, less for older ones, and 0 for a gap
    full_kw: float

    def errors(self, asked_kw: Floats | float) -> Floats:
        """Return by how much these powers miss each step, weighted, as shares of full power."""
        taken_kw = np.minimum(np.maximum(asked_kw, self.lowest_kw), self.highest_kw)
        return np.asarray(np.abs(taken_kw - self.power_kw) * (self.weights / self.full_kw))

    def gains(self, base_kw: Floats) -> Floats:
        """Return how much better an override would explain each step than these powers do.

        It is tried at the power with which the device usually exceeds them, since a timer need
        not ask for full power.
        """
        exceeds = (self.power_kw > np.maximum(base_kw, 0) + 0.1 * self.full_kw).astype(float)
        return np.subtract(self.errors(base_kw), self.errors(running_kw(self, exceeds)))


class Rule(ABC):
    name: ClassVar[str]  # the word that an offer's `controller` gives

    @abstractmethod
    def power_kw(self, signals: Signals) -> Floats:
        """Return the power that is asked for, by step or as scenarios x steps."""

    @abstractmethod
    def describe(self) -> str:
        """Return when the device runs, in words that can follow "heats" or "charges"."""

    @property
    def parameters(self) -> int:
        return 0

    @property
    def parts(self) -> tuple["Rule", ...]:
        """Return the rules of which it is a mixture, the base first."""
        return (self,)

    def cost(self, past: Past) -> float:
        """Return how badly it explains the past, with a penalty for its complexity."""
        return float(past.errors(self.power_kw(past)).sum()) + PARAMETER_COST * self.parameters


class BaseRule(Rule):
    """A rule that has an answer at all times."""

    @classmethod
    @abstractmethod
    def fit(cls, past: Past) -> Self | None:
        """Return the rule of this kind that explains the past best, or None if none can."""


@dataclass(frozen=True)
class Override(Rule):
    """A rule that asks for one power at certain times, and leaves the others to its base."""

    base: Rule
    on_kw: float

    @classmethod
    @abstractmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        """Return the rule of this kind that improves most on the base, or None if none does."""

    @abstractmethod
    def active(self, signals: Signals) -> Floats:
        """Return the share of each step for which it overrides its base."""

    def power_kw(self, signals: Signals) -> Floats:
        base_kw = self.base.power_kw(signals)
        return base_kw + self.active(signals) * (self.on_kw - base_kw)

    @property
    def parts(self) -> tuple[Rule, ...]:
        return (*self.base.parts, self)


def running_kw(past: Past, active: Floats) -> float:
    """Return the usual power in those active steps in which the device ran without a limit."""
    is_free = (active >= 1) & (past.weights > 0) & (past.highest_kw >= 0.9 * past.full_kw)
    powers_kw = np.sort(past.power_kw[is_free & (past.power_kw > 0.1 * past.full_kw)])
    return float(powers_kw[len(powers_kw) // 2]) if len(powers_kw) else past.full_kw


@dataclass(frozen=True)
class FollowRule:
    """The controller for a simulation in which the device takes what it is asked to take."""

    asked_kw: Floats  # scenarios x steps

    def power(self, state: Floats, now: Moment) -> Floats:
        return now.free * self.asked_kw[:, now.step]
