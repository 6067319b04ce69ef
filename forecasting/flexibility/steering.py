"""Chooses how cautiously to promise, from how every possible choice would have fared in this home.

This is conformal risk control. Hindsight judges all choices at once, so a few days tell much. As
in adaptive conformal prediction, failures of what was really published then lower the aim.
"""

from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Floats, State

# The quantiles of the scenarios that may be promised, as multiples of the stated risk.
RISK_MULTIPLES = np.array([4.0, 2.5, 1.6, 1.0, 0.5, 0.0])
STATED = 3  # the place of the stated risk among them
# What may be taken off a quantile: a share of the scenarios' median, and a share of itself. The
# first covers an error that all scenarios share, and drops the doubtful promises. The second keeps
# many small ones, which is all that holds where a household sometimes leaves without warning.
CUTS = np.array(
    [(share, 0.0) for share in (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6)]
    + [(0.1, 0.4), (0.1, 0.65), (0.05, 0.85)]
)

HALF_LIFE_DAYS = 14
FULL_DAY = 8  # A day with fewer promises than this counts as a part of a day.
PRIOR_DAYS = 3  # Each choice starts as if it had run its nominal risk for this long.
# Failures come in runs, and the next run is not yet in the record. So the aim is below the risk.
AIM = 0.8
LOWEST_AIM = 0.25  # also a share of the stated risk
FEEDBACK = 2.0  # The aim falls by this multiple of what published promises have failed beyond it.
# After this many days in a row within the risk, a choice's failures beyond it halve daily.
FORGIVEN_AFTER_DAYS = 7
# A spell, such as a holiday or a cold snap, is a run of days on which even the least scenario fails
# in more than this share of its promises. It is over after so many days on which it does not.
SPELL_SHARE, SPELL_OVER_DAYS = 0.2, 2
RARE_SPELL_DAYS = 28  # A spell that comes sooner after another is part of how the home lives.

# The share of the risk that each choice is assumed to run without a record. It only sets the order
# in which choices are first trusted.
_NOMINAL = AIM * np.outer(np.maximum(RISK_MULTIPLES, 0.3), np.exp(-CUTS @ (5, 3))).ravel()
_IS_BOLD = np.repeat(RISK_MULTIPLES > 1, len(CUTS))
_LEAST = (len(RISK_MULTIPLES) - 1) * len(CUTS)  # the choice of the least scenario, uncut


class Caution(NamedTuple):
    """One choice: a place in RISK_MULTIPLES, and a row of CUTS."""

    quantile: int = STATED
    cut: float = 0.0  # a share of the median
    shrink: float = 0.0  # a share of the quantile

    def read(self, spread: Floats, grain: float) -> Floats:
        """Return the promises. `spread` holds the quantiles, then the median, x starts."""
        values = spread[self.quantile]
        return _lowered(values, self.cut * spread[-1] + self.shrink * values, grain)


CHOICES = [Caution(place, *cut) for place in range(len(RISK_MULTIPLES)) for cut in CUTS.tolist()]


def every_choice(spread: Floats, grain: float) -> Floats:
    """Return what each caution would have promised, as choices x starts."""
    values = np.repeat(spread[:-1], len(CUTS), axis=0)
    cut, shrink = np.tile(CUTS.T, len(RISK_MULTIPLES))[:, :, None]
    return _lowered(values, cut * spread[-1] + shrink * values, grain)


def _lowered(values: Floats, cuts: Floats, grain: float) -> Floats:
    return np.asarray(np.maximum(values - np.round(cuts / grain) * grain, 0))


class Steering:
    """Steers one figure of one direction. Its last column is for what was really published."""

    def __init__(self) -> None:
        self._sums = np.zeros((5, len(CHOICES) + 1))
        self._before_spell: Floats | None = None  # the sums, while a rare spell lasts
        self._calm_days = RARE_SPELL_DAYS

    @property
    def days(self) -> float:
        """Return how many days of promises have been judged, the older ones fading."""
        return float(self._sums[0].max())

    def learn(self, tried: Floats, failed: Floats, kept_size: Floats, risk: float) -> None:
        """Learn from one day: each choice's promises, failures, and the size of those kept."""
        if not tried.any():
            return
        self._follow_spell(failed[_LEAST] > SPELL_SHARE * max(tried[_LEAST], FULL_DAY))
        self._sums[:4] *= 0.5 ** (1 / HALF_LIFE_DAYS)
        self._sums[:4] += np.minimum(tried / FULL_DAY, 1), tried, failed, kept_size
        good_days = self._sums[4] = (self._sums[4] + (tried > 0)) * (failed <= risk * tried)
        beyond_risk = np.maximum(self._sums[2] - risk * self._sums[1], 0)
        self._sums[2] -= beyond_risk / 2 * (good_days >= FORGIVEN_AFTER_DAYS)
        self._sums = self._sums.round(2)

    def caution(self, risk: float) -> Caution:
        """Return the choice that has kept the most, among those that fail seldom enough."""
        days, tried, failed, kept_size, _ = self._sums
        if not days.any():
            return Caution()
        nominal = risk * np.append(_NOMINAL, AIM)
        rates = (days * failed / np.maximum(tried, 1e-9) + PRIOR_DAYS * nominal) / (
            days + PRIOR_DAYS
        )
        rates, excess = rates[:-1], rates[-1] - AIM * risk
        aim = np.clip(AIM * risk - FEEDBACK * excess, LOWEST_AIM * risk, AIM * risk)
        # Where no caution would have helped, more of it than the best needs is of no use.
        is_safe = (rates <= aim) | (~_IS_BOLD & (rates <= rates.min() + 0.1 * risk))
        merit = np.where(is_safe, kept_size[:-1] + 1e-6 * _NOMINAL, -1 - rates)
        return CHOICES[int(merit.argmax())]

    def state(self) -> State:
        before = [] if self._before_spell is None else self._before_spell.tolist()
        return {"sums": self._sums.tolist(), "before_spell": before, "calm_days": self._calm_days}

    def restore(self, state: State) -> None:
        self._sums = np.array(state["sums"], dtype=float).reshape(self._sums.shape)
        before = np.array(state["before_spell"], dtype=float)
        self._before_spell = before.reshape(self._sums.shape) if before.size else None
        self._calm_days = int(state["calm_days"])

    def _follow_spell(self, is_spell: bool) -> None:
        """Take a rare spell out of the sums once it is over, or it would silence the home.

        While it lasts it counts in full. So does one in the first days, which may be the rule.
        """
        if is_spell and self._calm_days >= RARE_SPELL_DAYS and self.days >= PRIOR_DAYS:
            self._before_spell = self._sums.copy()
        self._calm_days = 0 if is_spell else self._calm_days + 1
        if self._before_spell is not None and self._calm_days >= SPELL_OVER_DAYS:
            self._sums, self._before_spell = self._before_spell, None
