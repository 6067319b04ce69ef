"""Finds how a battery is run, and within which limits, from one log."""

from dataclasses import replace

import numpy as np

from forecasting.assets.battery import IDLE_KW, Battery
from forecasting.assets.battery_limits import UNMET_KW, BatteryLog, ShownLimits, find_limits
from forecasting.controllers.charge_levels import PricedLevels, TimedLevels
from forecasting.controllers.cheapest_hours import BelowPrice, CheapestHours
from forecasting.controllers.finder import Choice, ControllerFinder
from forecasting.controllers.log import Entry
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.rule import Past, Rule
from forecasting.controllers.self_consumption import SelfConsumption
from forecasting.controllers.switched_off import SwitchedOff
from forecasting.core.arrays import Floats, State, known_mean
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY

# This near to a limit, a battery may have stopped within the step. It is a share of its capacity.
NEAR_LIMIT = 0.015
CLEAR_WITHIN_DAYS = 14  # The best of this many days, at each time of day, is a clear day.
NEARLY_CLEAR = 0.9  # of a clear day's PV


class BatteryFinder(ControllerFinder):
    """The limits are found once a day, and then decide anew where the battery had a choice."""

    def __init__(self, rated: Battery) -> None:
        overrides = CheapestHours, BelowPrice, TimedLevels, PricedLevels
        super().__init__((SelfConsumption, SwitchedOff, PastDays), overrides)
        self.rated, self.limits = rated, ShownLimits()

    def learn(self, start_s: int, entry: Entry, rested_at: float | None = None) -> None:
        """Log a step. Its `surplus_kw` is the battery's power less the grid's, and `level` in %.

        `rested_at` is a low share at which it has come to rest, and stands in for a shown floor.
        """
        is_new_day = start_s // DAY_S != self.log.today.start_s // DAY_S
        self.log.add(start_s, entry)
        if is_new_day:
            known = self.limits._replace(floor=self.limits.floor or rested_at)
            self.limits = find_limits(self._read(self.log.start_s), self.rated, known)
            # The rests at a limit that has been lifted would otherwise look like a timer's.
            for level in self.limits.lifted_since(known):
                self.log.forget_level(100 * level, 100 * NEAR_LIMIT)

    def past(self, calendar: Calendar, full_kw: float, end_s: int | None = None) -> Past:
        past, battery = super().past(calendar, full_kw, end_s), self.limits.apply(self.rated)
        end_s = self.log.end_s if end_s is None else end_s
        _, soc, _, pv_kw = self._read(end_s - len(past.level) * STEP_S, end_s)
        floor = max(self.limits.floor or 0, battery.reserve_kwh / battery.capacity_kwh)
        has_stock, has_room = soc > floor + NEAR_LIMIT, soc < battery.ceiling - NEAR_LIMIT
        before_kwh = np.append(soc[0], soc[:-1]) * battery.capacity_kwh
        out_kw = has_stock * battery.most_out_kw(np.nan_to_num(pv_kw))
        in_kw = has_room * np.nan_to_num(battery.most_in_kw(before_kwh))
        return replace(
            past,
            surplus_kw=np.nan_to_num(past.surplus_kw),
            lowest_kw=np.minimum(-out_kw, past.power_kw),
            highest_kw=np.maximum(in_kw, past.power_kw),
            weights=past.weights * np.isfinite(past.surplus_kw + soc),
        )

    def uncurtailed_kw(self, start_s: int, surplus_kw: Floats, past_kw: Floats) -> Floats:
        """Return scenarios of the surplus as it would have been if the battery had not been full.

        A home that may not export throttles its PV once the battery is full, so its sunniest days
        show the least surplus. `past_kw` is the battery's power on each scenario's day. Where it
        stood idle, the scenario gets the surplus of a clear day.
        """
        log = self._read(start_s - CLEAR_WITHIN_DAYS * DAY_S, start_s)
        is_full = log.soc > (self.limits.ceiling or 1) - NEAR_LIMIT
        if np.sum(log.is_curtailed & is_full) <= np.sum(log.grid_kw < -UNMET_KW):
            return surplus_kw
        load_kw = known_mean((log.grid_kw + log.pv_kw - log.power_kw).reshape(-1, STEPS_PER_DAY))
        clear_kw = np.resize(_clear_kw(log) - load_kw, surplus_kw.shape[1])
        was_full = (np.abs(past_kw) < IDLE_KW) & (clear_kw > 0)
        return np.where(was_full, np.maximum(surplus_kw, clear_kw), surplus_kw)

    def with_clear_days(self, start_s: int, pv_kw: Floats) -> Floats:
        """Return scenarios of the PV in which the nearly clear ones are clear.

        Clear days all reach a shared inverter's limit. Moving them to the forecast's mean would
        leave a little room below it, which would then look firm.
        """
        log = self._read(start_s - CLEAR_WITHIN_DAYS * DAY_S, start_s)
        clear_kw = np.resize(_clear_kw(log), pv_kw.shape[1])
        return np.where(pv_kw > NEARLY_CLEAR * clear_kw, np.maximum(pv_kw, clear_kw), pv_kw)

    def state(self) -> State:
        return {name: value for name, value in self.limits._asdict().items() if value is not None}

    def restore(self, state: State) -> None:
        self.limits = ShownLimits(**state)

    def _overridden(self, past: Past, base: Rule) -> list[tuple[float, Rule]]:
        """Skip the costly search for a pure timer in a battery that plainly follows the home."""
        if isinstance(base, SwitchedOff) and SelfConsumption().cost(past) < base.cost(past):
            return []
        return super()._overridden(past, base)

    def _read(self, start_s: int, end_s: int | None = None) -> BatteryLog:
        columns = self.log.read(start_s, self.log.end_s if end_s is None else end_s)
        power_kw, _, _, _, surplus_kw, level, pv_kw = columns
        return BatteryLog(power_kw, level / 100, power_kw - surplus_kw, pv_kw)


def _clear_kw(log: BatteryLog) -> Floats:
    """Return the highest PV at each time of day, in a log of whole days."""
    return np.asarray(np.nan_to_num(log.pv_kw).reshape(-1, STEPS_PER_DAY).max(axis=0))


def has_timer(choice: Choice) -> bool:
    """Return whether a table of levels by the clock decides where it stops discharging."""
    return any(type(part) is TimedLevels for part in choice.rules[0].parts)
