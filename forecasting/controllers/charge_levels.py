"""A battery's time-of-use table: for each part of the day, a level of charge and what to do there.

Hybrid inverters have such a table. An entry holds the charge above a level, charges from the grid
up to it, waits below it although the sun shines, or discharges down to it whatever the load.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from typing import ClassVar, Self

import numpy as np

from forecasting.assets.interface import Moment
from forecasting.controllers.cheapest_hours import price_ranks
from forecasting.controllers.finder import Outlook
from forecasting.controllers.fixed_hours import clock_time
from forecasting.controllers.rule import PARAMETER_COST, Override, Past, Rule, Signals
from forecasting.core.arrays import Floats, Ints, weighted_quantiles
from forecasting.core.calendar import SATURDAY, plain_weekday
from forecasting.core.time import STEP_H, STEPS_PER_DAY

HOLD, CHARGE, WAIT, DISCHARGE = range(4)
LEVELS_PCT = np.arange(0.0, 101, 5)
# An entry is a number: its action times the count of levels, plus its level's place. Entry 0
# holds the charge above nothing, and so leaves the battery to its base rule.
ACTIONS, LEVELS = np.repeat(np.arange(4), len(LEVELS_PCT)), np.tile(LEVELS_PCT, 4)
SIGNS = np.where(ACTIONS < WAIT, 1.0, -1.0)
# A home's load is a small share of a battery's power, and so is what a held level explains.
ENTRY_COST = PARAMETER_COST / 4
# Of entries that explain the past equally well, the one that interferes least is taken.
UNSEEN_COSTS = 0.002 * (np.where(SIGNS > 0, LEVELS, 100 - LEVELS) / 100 + ACTIONS / 2)
FORCED_SHARE = 0.1  # of full power
# A table can fit nearly anything a little. So it has to save this share of the cost, and so has
# a second one for weekends, which also needs more than one week.
LEAST_GAIN, WEEKLY_AFTER_DAYS = 0.25, 9
PHRASES = (
    "keeps {:.0f}%",
    "charges from the grid to {:.0f}%",
    "charges to no more than {:.0f}%",
    "discharges to {:.0f}%",
)


def towards_level(asked_kw: Floats, to_level_kw: Floats, sign: Floats, most_kw: Floats) -> Floats:
    """Return the power under an entry, given the one that would reach its level in a step."""
    return sign * np.maximum(sign * asked_kw, np.minimum(sign * to_level_kw, most_kw))


@dataclass(frozen=True)
class TimedLevels(Override):
    """The table follows the local clock, and may have other entries at weekends."""

    name = "timer"
    is_daily: ClassVar[bool] = True  # Its last place is followed by its first.
    off_kw: float  # the power at which it discharges whatever the load
    kwh_per_pct: float
    entries: Ints  # for workdays and weekends, by place in the day

    @staticmethod
    def places(signals: Signals) -> Ints:
        """Return each step's place in the table, or -1 if it has none."""
        return signals.local_steps % STEPS_PER_DAY

    @classmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        base_kw, places = base.power_kw(past), cls.places(past)
        errors, moved_pct = past.errors(base_kw), np.abs(np.diff(past.level, prepend=np.nan))
        counts = (past.weights > 0) & (moved_pct >= 0)
        if errors[places >= 0].sum() < 2 * PARAMETER_COST or not moved_pct[counts].any():
            return None
        kwh_per_pct = np.abs(past.power_kw[counts]).sum() * STEP_H / moved_pct[counts].sum()
        rates_kw = [_forced_kw(past, base_kw, sign) for sign in (1, -1)]
        trial = cls(base, rates_kw[0], rates_kw[1], max(float(kwh_per_pct), 1e-6), np.zeros(0, int))
        workdays, weekends = trial._entry_costs(past, base_kw, places)
        costs = [workdays + weekends]
        if cls.is_daily and np.count_nonzero(counts) > WEEKLY_AFTER_DAYS * STEPS_PER_DAY:
            costs += [workdays, weekends]
        paths = _cheapest_paths(np.array(costs), is_circle=cls.is_daily)
        best, best_cost = None, base.cost(past)
        for table in paths[[0, 0]], paths[1:]:
            rule = replace(trial, entries=table)
            if table.any() and (cost := rule.cost(past)) < (1 - LEAST_GAIN) * best_cost:
                best, best_cost = rule, cost
        return best

    @property
    def rates_kw(self) -> Floats:
        """Return, by entry, the power at which it moves the charge towards its level."""
        return np.array([0, self.on_kw, 0, self.off_kw])[ACTIONS]

    def entries_at(self, signals: Signals) -> Ints:
        places = self.places(signals)
        return np.asarray(self.entries[_is_weekend(signals), places] * (places >= 0))

    def active(self, signals: Signals) -> Floats:
        return (self.entries_at(signals) > 0).astype(float)

    def power_kw(self, signals: Signals) -> Floats:
        """Return the base's power for scenarios, whose charge only `FollowLevels` knows."""
        base_kw = self.base.power_kw(signals)
        if not isinstance(signals, Past):
            return base_kw
        entries = self.entries_at(signals)
        to_level_kw = self._to_empty_kw(signals) + LEVELS[entries] * self.kwh_per_pct / STEP_H
        return towards_level(base_kw, to_level_kw, SIGNS[entries], self.rates_kw[entries])

    def describe(self) -> str:
        workdays, weekends = (", ".join(self._periods(each)) for each in self.entries)
        if workdays == weekends:
            return workdays
        named = ("on workdays", workdays), ("at weekends", weekends)
        return "; ".join(f"{days} {periods}" for days, periods in named if periods)

    def cost(self, past: Past) -> float:
        changes = (self.entries != np.roll(self.entries, 1, axis=1)).sum(axis=1)
        is_uniform = (self.entries[0] == self.entries[1]).all()
        return super().cost(past) + ENTRY_COST * float(changes[0] if is_uniform else changes.sum())

    @property
    def parameters(self) -> int:
        return self.base.parameters + 2 + 2 * int((self.entries[0] != self.entries[1]).any())

    def _to_empty_kw(self, past: Past) -> Floats:
        """Return the power that would have taken each step from its level to none."""
        before_pct = np.append(past.level[0], past.level[:-1])
        before_pct = np.nan_to_num(np.where(np.isnan(before_pct), past.level, before_pct))
        return np.asarray(-before_pct * (self.kwh_per_pct / STEP_H))

    def _entry_costs(self, past: Past, base_kw: Floats, places: Ints) -> Floats:
        """Return each entry's errors, for workdays and weekends, as places x entries."""
        groups = np.where(places < 0, 2, _is_weekend(past)) * STEPS_PER_DAY + np.maximum(places, 0)
        to_empty_kw, rates_kw = self._to_empty_kw(past), self.rates_kw
        costs = np.full((len(LEVELS), 2 * STEPS_PER_DAY), np.inf)
        for entry in np.flatnonzero((rates_kw > 0) | np.isin(ACTIONS, (HOLD, WAIT))):
            to_level_kw = to_empty_kw + LEVELS[entry] * self.kwh_per_pct / STEP_H
            errors = past.errors(towards_level(base_kw, to_level_kw, SIGNS[entry], rates_kw[entry]))
            costs[entry] = np.bincount(groups, errors, 3 * STEPS_PER_DAY)[:-STEPS_PER_DAY]
        return costs.T.reshape(2, STEPS_PER_DAY, -1)

    def _periods(self, entries: Ints) -> list[str]:
        first = int((entries != entries[-1]).argmax()) if self.is_daily else 0
        periods = []
        for entry, run in groupby(np.roll(entries, -first).tolist()):
            end = first + len(list(run))
            if entry:
                doing = PHRASES[ACTIONS[entry]].format(LEVELS[entry])
                periods.append(f"{doing} {self._span(first, end)}")
            first = end
        return periods

    @staticmethod
    def _span(first: int, end: int) -> str:
        if end - first == STEPS_PER_DAY:
            return "all day"
        return f"from {clock_time(first)} to {clock_time(end)}"


class PricedLevels(TimedLevels):
    """The table runs from each day's cheapest quarter hour to its dearest."""

    name = "price"
    is_daily = False

    @staticmethod
    def places(signals: Signals) -> Ints:
        ranks = np.minimum(price_ranks(signals, 0), STEPS_PER_DAY - 1)
        return np.where(np.isfinite(signals.prices), ranks, -1)

    @staticmethod
    def _span(first: int, end: int) -> str:
        if not first or end == STEPS_PER_DAY:
            kind = "dearest" if first else "cheapest"
            return f"in each day's {(end - first) * STEP_H:g} {kind} hours"
        return f"in the {(end - first) * STEP_H:g} hours after the {first * STEP_H:g} cheapest"


class FollowLevels:
    """A battery's controller for a simulation. `asked_kw` is scenarios x steps."""

    def __init__(
        self, asked_kw: Floats, capacity_kwh: float, floor: float, outlook: Outlook | None = None
    ) -> None:
        """It stops discharging at the share `floor`, and follows any tables in the outlook."""
        self._asked_kw, self._floor_kwh = asked_kw, floor * capacity_kwh
        self._levels_kwh = LEVELS / 100 * capacity_kwh
        self._tables = [] if outlook is None else list(_tables(outlook))

    def add(self, more_kw: Floats) -> None:
        """Ask for this much more in each step, in all scenarios."""
        self._asked_kw += more_kw

    def power(self, state: Floats, now: Moment) -> Floats:
        return now.free * self.wanted_kw(state, now.step)

    def wanted_kw(self, content_kwh: Floats | float, steps: int | slice) -> Floats:
        """Return the power that it asks for in these steps, if the battery holds this much."""
        power_kw = self._asked_kw[:, steps]
        for entries, rates_kw in self._tables:
            entry = entries[:, steps]
            to_level_kw = (self._levels_kwh[entry] - content_kwh) / STEP_H
            power_kw = towards_level(power_kw, to_level_kw, SIGNS[entry], rates_kw[:, steps])
        return np.maximum(power_kw, np.minimum(self._floor_kwh - content_kwh, 0) / STEP_H)


def _tables(outlook: Outlook) -> Iterator[tuple[Ints, Floats]]:
    """Yield, for each kind of table in use, the entry in force and the power that goes with it."""

    def column(kind: type[Rule], rule: Rule, signals: Signals, *, of_rates: bool) -> Floats:
        for part in rule.parts:
            if isinstance(part, TimedLevels) and type(part) is kind:
                entries = part.entries_at(signals)
                return part.rates_kw[entries] if of_rates else entries.astype(float)
        return np.zeros(1)

    used = {type(part) for rule in outlook.choice.rules for part in rule.parts}
    for kind in (each for each in (PricedLevels, TimedLevels) if each in used):
        entries = outlook.by_scenario(partial(column, kind, of_rates=False)).astype(int)
        yield entries, outlook.by_scenario(partial(column, kind, of_rates=True))


def _is_weekend(signals: Signals) -> Ints:
    return (plain_weekday(signals.local_steps // STEPS_PER_DAY) >= SATURDAY).astype(int)


def _forced_kw(past: Past, base_kw: Floats, sign: int) -> float:
    """Return the usual power at which it went beyond its base rule, or 0 if it hardly did."""
    beyond_kw = sign * past.power_kw - np.maximum(sign * base_kw, 0)
    is_forced = (beyond_kw > FORCED_SHARE * past.full_kw) & (past.weights > 0)
    # The first and the last step of a run hold only a part of it.
    is_inside = is_forced & np.roll(is_forced, 1) & np.roll(is_forced, -1)
    if not is_inside.any():
        return 0.0
    powers_kw, weights = sign * past.power_kw[None, is_inside], past.weights[is_inside]
    return float(weighted_quantiles(powers_kw, weights, np.array([0.5]))[0, 0])


def _cheapest_paths(costs: Floats, *, is_circle: bool) -> Ints:
    """Return the entries that cost least in all, when each change has a cost too (Viterbi).

    `costs` is tables x places x entries, and the result is tables x places.
    """
    count = costs.shape[1]
    # A circle is walked for some hours more at each end, so that the ends agree.
    margin = count // 4 * is_circle
    totals = (costs + UNSEEN_COSTS).swapaxes(0, 1)[np.arange(-margin, count + margin) % count]
    for before, here in pairwise(totals):
        before -= before.min(axis=1, keepdims=True)
        here += np.minimum(before, ENTRY_COST)
    stays, best = totals <= ENTRY_COST, totals.argmin(axis=2).T.tolist()
    for table, path in enumerate(best):
        for place in reversed(range(len(path) - 1)):
            if stays[place, table, path[place + 1]]:
                path[place] = path[place + 1]
    return np.array(best)[:, margin : margin + count]
