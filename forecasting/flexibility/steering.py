"""Chooses how cautiously to promise, from how every possible choice would have fared in this home.

This is conformal risk control. Hindsight judges all choices at once, so none has to be risked.
"""

from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Floats, State

# The quantiles of the scenarios that may be promised, as multiples of the stated risk.
RISK_MULTIPLES = np.array([2.5, 2.0, 1.6, 1.25, 1.0, 0.5, 0.0])
STATED = 4  # the place of the stated risk among them
# The shares that may be taken off a quantile, for an error that all scenarios have in common.
CUTS = np.array([0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.55, 0.8])

MEMORY_DAYS = 14  # The record fades by half in this time.
# Failures come on a few bad days, so a clean week proves little. Against a bold choice, the risk
# that the scenarios give it counts for this many days of the record.
PRIOR_DAYS = 10
FULL_DAY = 8  # A day with fewer promises than this counts as a part of a day.
# Beyond the stated risk, what a choice delivers is divided by this power of its excess. A hard
# limit would silence a home in which no caution helps.
PENALTY_POWER = 4
# A choice is suspended while it fails in more than this share of its promises, day after day.
BAD_SHARE, SUSPENDED_AFTER_DAYS = 0.2, 2
# A spell, such as a holiday or a cold snap, is a run of days on which even the least scenario
# mostly fails. One within so many days of another is part of how the home lives.
RARE_SPELL_DAYS = 28


class Caution(NamedTuple):
    """One choice: a place in RISK_MULTIPLES, and one of CUTS."""

    quantile: int = STATED
    cut: float = 0.0

    def read(self, spread: Floats, grain: float) -> Floats:
        """Return the promises. `spread` holds the scenarios' quantiles x starts."""
        return _lowered(spread[self.quantile], self.cut, grain)


CHOICES = [Caution(place, cut) for place in range(len(RISK_MULTIPLES)) for cut in CUTS.tolist()]
# The multiple of the risk that each choice runs if the scenarios are right. Their lower tail is
# taken to thin out as a cube.
_NOMINAL = np.outer(RISK_MULTIPLES, (1 - CUTS) ** 3).ravel()
_LEAST = CHOICES.index(Caution(len(RISK_MULTIPLES) - 1))


def every_choice(spread: Floats, grain: float) -> Floats:
    """Return what each caution would have promised, as choices x starts."""
    cuts = np.tile(CUTS, len(RISK_MULTIPLES))[:, None]
    return _lowered(np.repeat(spread, len(CUTS), axis=0), cuts, grain)


def _lowered(values: Floats, cuts: Floats | float, grain: float) -> Floats:
    return np.asarray(np.maximum(values - np.round(cuts * values / grain) * grain, 0))


class Steering:
    """Steers one figure of one direction."""

    def __init__(self) -> None:
        # For each choice: days, promises, failures, and the size of what was kept. All fade.
        self._sums = np.zeros((4, len(CHOICES)))
        self._bad_days = np.zeros(len(CHOICES), int)  # in a row
        self._before_spell = self._sums.copy()
        self._spell_days, self._calm_days = 0, RARE_SPELL_DAYS

    @property
    def days(self) -> float:
        """Return how many days of promises have been judged, the older ones fading."""
        return float(self._sums[0].max())

    def learn(self, tried: Floats, failed: Floats, kept_size: Floats) -> None:
        """Learn from one day: each choice's promises, failures, and the size of those kept."""
        if not tried.any():
            return
        is_bad = failed > BAD_SHARE * np.maximum(tried, FULL_DAY)
        self._follow_spell(failed[_LEAST] > max(tried[_LEAST], FULL_DAY) / 2)
        self._bad_days = (self._bad_days + 1) * is_bad
        self._sums *= 0.5 ** (1 / MEMORY_DAYS)
        self._sums += np.minimum(tried / FULL_DAY, 1), tried, failed, kept_size
        self._sums = self._sums.round(2)

    def caution(self, risk: float) -> Caution:
        """Return the choice that has kept the most without failing too often.

        If all are suspended, it is the most cautious one.
        """
        days, tried, failed, kept_size = self._sums
        if not days.any():
            return Caution()
        found = failed / np.maximum(tried, 1e-9) / risk
        expected = (days * found + PRIOR_DAYS * _NOMINAL) / (days + PRIOR_DAYS)
        merit = kept_size / np.maximum(np.maximum(found, expected), 1) ** PENALTY_POWER
        merit -= 1e-9 * np.abs(_NOMINAL - 1)  # Among equals, the nearest to the stated risk wins.
        merit[self._bad_days >= SUSPENDED_AFTER_DAYS] = -np.inf
        return CHOICES[int(merit.argmax()) if np.isfinite(merit).any() else -1]

    def state(self) -> State:
        return {
            "sums": [self._sums.tolist(), self._before_spell.tolist()],
            "bad_days": self._bad_days.tolist(),
            "days": [self._spell_days, self._calm_days],
        }

    def restore(self, state: State) -> None:
        self._sums, self._before_spell = np.array(state["sums"], float).reshape(2, 4, len(CHOICES))
        self._bad_days = np.array(state["bad_days"], dtype=int).reshape(len(CHOICES))
        self._spell_days, self._calm_days = map(int, state["days"])

    def _follow_spell(self, is_spell: bool) -> None:
        """Take a rare spell out of the sums once it is over, or it would silence the home.

        A single day is no spell, and one in a home's first days may be the rule.
        """
        if self._spell_days >= SUSPENDED_AFTER_DAYS and not is_spell:
            is_known = self._before_spell[0].max() >= SUSPENDED_AFTER_DAYS
            if is_known and self._calm_days >= RARE_SPELL_DAYS:
                self._sums = self._before_spell.copy()
            self._calm_days = 0
        if not self._spell_days:
            self._before_spell = self._sums.copy()
        self._spell_days = self._spell_days + 1 if is_spell else 0
        self._calm_days += not is_spell
