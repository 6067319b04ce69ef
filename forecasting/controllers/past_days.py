"""The fall-back for a device that no rule explains: it repeats its own past days."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.controllers.rule import BaseRule, Past, Signals
from forecasting.core.arrays import Floats, known_mean
from forecasting.core.time import STEPS_PER_DAY

# A rule is better than this one if its errors are less than this share of all that the device did.
UNEXPLAINED_SHARE = 0.5
FEWEST_DAYS, MOST_DAYS = 3, 14


@dataclass(frozen=True)
class PastDays(BaseRule):
    name = "history"
    days_kw: Floats  # days x steps of the local day: the power that it seems to have been asked for

    @classmethod
    def fit(cls, past: Past) -> Self | None:
        days, slots = np.divmod(past.local_steps, STEPS_PER_DAY)
        # A step in which it rested at a limit does not show what it was asked for.
        had_choice = (past.highest_kw > past.lowest_kw) & (past.weights > 0)
        if len(set(days[had_choice].tolist())) < FEWEST_DAYS:
            return None
        table = np.full((days[-1] - days[0] + 1, STEPS_PER_DAY), np.nan)
        table[days - days[0], slots] = np.where(had_choice, past.power_kw, np.nan)
        usual_kw = known_mean(table)
        seen = np.flatnonzero(np.isfinite(usual_kw))
        usual_kw = np.interp(np.arange(STEPS_PER_DAY), seen, usual_kw[seen], period=STEPS_PER_DAY)
        table = table[np.isfinite(table).any(axis=1)][-MOST_DAYS:]
        return cls(np.where(np.isfinite(table), table, usual_kw))

    def power_kw(self, signals: Signals) -> Floats:
        days, slots = np.divmod(signals.local_steps, STEPS_PER_DAY)
        if signals.surplus_kw.ndim == 1:
            return np.asarray(self.days_kw.mean(axis=0)[slots])
        scenarios = np.arange(len(signals.surplus_kw))[:, None]
        return self.days_kw[(scenarios + days) % len(self.days_kw), slots]

    def describe(self) -> str:
        return "by no rule that was found, so its past days are taken as they were"

    def cost(self, past: Past) -> float:
        return UNEXPLAINED_SHARE * float(past.errors(0.0).sum())
