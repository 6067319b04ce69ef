"""How a car is charged: at once, by a timer, in cheap hours or from spare solar power."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from forecasting.assets.car import CHARGING_KW
from forecasting.controllers.finder import ControllerFinder
from forecasting.controllers.fixed_hours import FixedHours
from forecasting.controllers.log import Entry
from forecasting.controllers.on_call import OnCall
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.pv_surplus import PvSurplus
from forecasting.controllers.rule import Past, Rule, Signals
from forecasting.controllers.switched_off import SwitchedOff
from forecasting.core.arrays import Floats, cut
from forecasting.core.calendar import Calendar
from forecasting.core.time import STEP_S, STEPS_PER_DAY

FEWEST_STEPS = 8  # A rule is not believed on less charging than this, at full power.
FLAT_OUT_SHARE = 0.85  # of full power
REFUSED_STEPS = 2  # A car that has passed over this much of its allowed charging is full.


@dataclass(frozen=True)
class Charging:
    """When a car will be asked to charge."""

    allowed_kw: Floats  # scenarios x steps; infinite where it may take all that it can
    trust: float  # the share of its past charging that this explains
    is_full: bool  # It has been allowed to charge in this stay, and has not.
    is_solar: bool
    is_at_once: bool


class CarControl(ControllerFinder):
    """The log's level is 1 in a step in which the car was plugged in throughout."""

    def __init__(self) -> None:
        super().__init__((OnCall, SwitchedOff, PvSurplus, PastDays))

    def learn(
        self, start_s: int, power_kw: float, plugged: float, price: float, surplus_kw: float
    ) -> None:
        """Log a step. `power_kw` is NaN if it is unknown or was disturbed."""
        power_kw = power_kw * (power_kw >= CHARGING_KW / 2)
        self.log.add(start_s, Entry(power_kw, 0.0, power_kw, price, surplus_kw, plugged > 0.99))

    def past(self, calendar: Calendar, full_kw: float, end_s: int | None = None) -> Past:
        """Return the log. Only a later charge in the same stay shows that the car had room."""
        past = super().past(calendar, full_kw, end_s)
        is_there, steps = past.level > 0, np.arange(len(past.level))
        stays = (~is_there).cumsum()
        peaks_kw, lasts = np.zeros((2, stays[-1] + 1))
        np.maximum.at(peaks_kw, stays, past.power_kw)
        # Its last two steps of charging may be tapering off.
        np.maximum.at(lasts, stays, (steps - 1) * (past.power_kw > 0))
        had_room = (steps < lasts[stays]) | ((steps <= lasts[stays]) & (past.power_kw == 0))
        # The time away has no weight, and must not pass for a rest in which it was switched off.
        return replace(
            past,
            power_kw=np.where(is_there, past.power_kw, full_kw),
            highest_kw=np.where(had_room, peaks_kw[stays], past.power_kw),
            weights=past.weights * is_there,
        )

    def was_allowed_kw(
        self, calendar: Calendar, full_kw: float, start_s: int, steps: int, *, is_cut_short: bool
    ) -> Floats:
        """Return what its rule allowed in these past steps."""
        rule, past = self.usual(calendar, full_kw).rules[0], self.past(calendar, full_kw)
        if isinstance(rule, PastDays):
            return np.full(steps, np.inf)
        allowed_kw = _allowed_kw(rule, past, past, is_cut_short=is_cut_short)
        return cut(allowed_kw, len(allowed_kw) - (self.log.end_s - start_s) // STEP_S, steps)

    def charging(
        self,
        calendar: Calendar,
        full_kw: float,
        start_s: int,
        prices: Floats,
        surplus_kw: Floats,
        *,
        is_cut_short: bool,
    ) -> Charging | None:
        """Return the coming charging, or None if no rule explains the past."""
        choice, past = self.usual(calendar, full_kw), self.past(calendar, full_kw)
        rule, done = choice.rules[0], float(past.errors(0.0).sum())
        if isinstance(rule, PastDays) or done < FEWEST_STEPS:
            return None
        if isinstance(rule, OnCall):  # A timer that it has never waited for is no rival.
            choice = replace(choice, rules=(rule,), chances=(1.0,))
        allowed_kw = partial(_allowed_kw, past=past, is_cut_short=is_cut_short)
        # The last hours rank among prices that are still to come.
        coming = cut(prices, (self.log.end_s - start_s) // STEP_S, STEPS_PER_DAY)
        signals = Signals(
            np.append(past.local_steps, past.local_steps[-1] + 1 + np.arange(STEPS_PER_DAY)),
            np.append(past.prices, coming),
            np.pad(past.surplus_kw, (0, STEPS_PER_DAY)),
        )
        before_kw = allowed_kw(rule, signals)[:-STEPS_PER_DAY]
        idle_from = np.flatnonzero((past.power_kw > 0) | (past.weights == 0)).max(initial=-1) + 1
        return Charging(
            self.outlook_of(choice, calendar, start_s, prices, surplus_kw).by_scenario(allowed_kw),
            trust=1 - float(past.errors(before_kw).sum()) / done,
            is_full=bool(np.minimum(before_kw[idle_from:] / full_kw, 1).sum() >= REFUSED_STEPS),
            is_solar=isinstance(rule, PvSurplus),
            is_at_once=isinstance(rule, OnCall),
        )


def _allowed_kw(rule: Rule, signals: Signals, past: Past, *, is_cut_short: bool) -> Floats:
    """Return the power that a rule allows, which is infinite where the car may take all it can.

    A car is mostly full before its timer ends. So unless its charges are cut short, a timer is
    taken to go on until a time of day at which the car has been seen to wait.
    """
    asked_kw = rule.power_kw(signals)
    is_on = asked_kw >= FLAT_OUT_SHARE * past.full_kw
    if isinstance(rule, FixedHours) and isinstance(rule.base, SwitchedOff) and not is_cut_short:
        waits = (past.weights > 0) & (past.power_kw == 0) & (past.highest_kw > 0)
        by_slot = np.bincount(past.local_steps % STEPS_PER_DAY, waits, STEPS_PER_DAY)
        is_seen = is_on | (by_slot[signals.local_steps % STEPS_PER_DAY] > 0)
        is_on = is_on[np.maximum.accumulate(np.arange(len(is_on)) * is_seen)]
    return np.where(is_on, np.inf, asked_kw)
