"""A device that takes no power: for days on end, or between the hours that another rule sets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.controllers.rule import BaseRule, Past, Rule, Signals
from forecasting.core.arrays import Flags, Floats
from forecasting.core.time import STEP_H

IDLE_SHARE = 0.05  # of full power; electronics on standby take less
# It is off once it has missed this much running, and has had this long to make up for that.
MISSED_H, WAITED_H = 2.0, 8.0
LONGEST_REST_H = 36.0  # A longer rest is no part of any daily pattern.


@dataclass(frozen=True)
class SwitchedOff(BaseRule):
    name = "off"

    @classmethod
    def fit(cls, past: Past) -> Self:
        return cls()

    def power_kw(self, signals: Signals) -> Floats:
        return np.zeros(len(signals.local_steps))

    def describe(self) -> str:
        return "at no time"


def is_switched_off(past: Past, usual: Rule) -> bool:
    """Return whether the device has stopped, although its usual rule has long asked it to run."""
    resting_from = int(np.flatnonzero(_runs(past)).max(initial=-1)) + 1
    if (len(past.power_kw) - resting_from) * STEP_H < WAITED_H:
        return False
    due_kw = np.clip(usual.power_kw(past), past.lowest_kw, past.highest_kw)
    missed = (np.abs(due_kw) / past.full_kw)[resting_from:]
    missed_h = (missed * (missed > IDLE_SHARE)).cumsum() * STEP_H
    return bool(missed_h[-1] >= MISSED_H and np.count_nonzero(missed_h) * STEP_H >= WAITED_H)


def long_rests(past: Past) -> Flags:
    """Return the steps of rests so long that they say nothing of how it is run when it is on."""
    runs = _runs(past)
    rests = runs.cumsum()
    return np.asarray(~runs & (np.bincount(rests)[rests] * STEP_H > LONGEST_REST_H))


def _runs(past: Past) -> Flags:
    return np.abs(past.power_kw) > IDLE_SHARE * past.full_kw
