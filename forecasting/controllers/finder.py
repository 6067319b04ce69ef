"""Finds the rule by which a device is run, by scoring every candidate on its recent days."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from forecasting.controllers.cheapest_hours import BelowPrice, CheapestHours
from forecasting.controllers.fixed_hours import FixedHours
from forecasting.controllers.log import ControlLog
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.rule import PARAMETER_COST, BaseRule, Override, Past, Rule, Signals
from forecasting.controllers.switched_off import SwitchedOff, is_switched_off, long_rests
from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY

OVERRIDES = (FixedHours, CheapestHours, BelowPrice)
HALF_LIFE_DAYS = 7.0
YOUNG_S, YOUNG_REFIT_S = 4 * DAY_S, 6 * HOUR_S  # A young log is fitted more often than daily.
# Errors come in runs, so it takes this much more cost to make a rule e times less likely.
COST_SCALE = 1.5
LEAST_ODDS = 0.1  # of a rival against the best rule
SAME_SHARE = 0.03  # Rules whose powers differ by less, as a share of full power, count as one.
# The days before these are dropped if a rule fitted to these alone has less than half the cost.
RECENT_DAYS, LEAST_CHANGE = 3, 8.0
PRICE_DAYS = 14  # Unknown prices are those of this many past days, one for each scenario.


@dataclass(frozen=True)
class Choice:
    """The rules that may be in force, the likeliest first, with chances that add up to 1."""

    rules: tuple[Rule, ...]
    chances: tuple[float, ...]
    certainty: float  # from 0 to 1: the first one's chance, times the share that it explains

    @property
    def name(self) -> str:
        """Return the likeliest rule in a word. A mixture's words are joined by a plus."""
        return "+".join(dict.fromkeys(part.name for part in self._named_parts()))

    def describe(self, verb: str) -> str:
        """Return a sentence without its subject, such as "heats from 22:00 to 06:00"."""
        if self.is_off:
            return "is switched off"
        return f"{verb} " + ", and ".join(part.describe() for part in self._named_parts())

    @property
    def is_off(self) -> bool:
        return isinstance(self.rules[0], SwitchedOff)

    def by_scenario(self, signals: Signals, of: Callable[[Rule, Signals], Floats]) -> Floats:
        """Return `of` each scenario's rule as scenarios x steps. Rules share them by chance."""
        result = np.empty(signals.surplus_kw.shape)
        places = (np.arange(len(result)) * 0.6180339887 + 0.3) % 1
        drawn = np.searchsorted(np.cumsum(self.chances)[:-1], places)
        for number, rule in enumerate(self.rules):
            np.copyto(result, of(rule, signals), where=(drawn == number)[:, None])
        return result

    def _named_parts(self) -> Sequence[Rule]:
        parts = self.rules[0].parts
        return parts[1:] if len(parts) > 1 and isinstance(parts[0], SwitchedOff) else parts


@dataclass(frozen=True)
class Outlook:
    """Scenarios of what a rule may follow. They start a day early, since prices rank by the day."""

    choice: Choice
    signals: Signals

    def power_kw(self) -> Floats:
        """Return the power that the device is asked for, as scenarios x steps."""
        return self.by_scenario(lambda rule, signals: rule.power_kw(signals))

    def by_scenario(self, of: Callable[[Rule, Signals], Floats]) -> Floats:
        return self.choice.by_scenario(self.signals, of)[:, STEPS_PER_DAY:-STEPS_PER_DAY].copy()


class ControllerFinder:
    """The choice depends on the log alone, so only `log.earlier` and `log.today` are saved.

    The first of the `bases` is assumed until the log speaks against it. Each is also tried under
    each of the `overrides`. A time switch is `FixedHours` over `SwitchedOff`.
    """

    def __init__(
        self, bases: Sequence[type[BaseRule]], overrides: Sequence[type[Override]] = OVERRIDES
    ) -> None:
        self.log = ControlLog()
        self._bases, self._overrides = bases, overrides
        self._fitted: tuple[tuple[int, float], Choice] | None = None
        self._checked: tuple[int, Choice] | None = None

    @property
    def fitted_until_s(self) -> int:
        """Return the end of the part of the log that the usual rule is fitted to."""
        is_young = self.log.today.start_s - self.log.start_s < YOUNG_S
        last_s = self.log.end_s - STEP_S
        return last_s - last_s % (YOUNG_REFIT_S if is_young else DAY_S)

    def forget(self, since_s: int) -> None:
        """Drop the steps that a late notice shows to have been disturbed."""
        self.log.forget(since_s)
        self.refit()

    def refit(self) -> None:
        """Have the rules fitted anew, after a change to the past of the log."""
        self._fitted = self._checked = None

    def past(self, calendar: Calendar, full_kw: float, end_s: int | None = None) -> Past:
        """Return the log until `end_s`, or until its end."""
        end_s = self.log.end_s if end_s is None else end_s
        start_s = min(self.log.start_s, end_s - STEP_S)
        columns = self.log.read(start_s, end_s)
        is_known = np.isfinite(columns[:3]).all(axis=0)
        power_kw, lowest_kw, highest_kw = np.where(is_known, columns[:3], 0.0)
        ages = np.arange(len(power_kw))[::-1] / STEPS_PER_DAY
        return Past(
            local_steps=calendar.local_steps(start_s, len(power_kw), STEP_S),
            prices=columns[3],
            surplus_kw=columns[4],
            power_kw=power_kw,
            lowest_kw=np.minimum(lowest_kw, power_kw),
            highest_kw=np.maximum(highest_kw, power_kw),
            level=columns[5],
            weights=is_known * 0.5 ** (ages / HALF_LIFE_DAYS),
            full_kw=full_kw,
        )

    def usual(self, calendar: Calendar, full_kw: float) -> Choice:
        """Return how the device is run while it is switched on.

        This is fitted anew once a day, and whenever `full_kw` changes, so round a learnt one.
        """
        end_s = self.fitted_until_s
        if not self._fitted or self._fitted[0] != (end_s, full_kw):
            self._fitted = (end_s, full_kw), self._fit(self.past(calendar, full_kw, end_s))
        return self._fitted[1]

    def choice(self, calendar: Calendar, full_kw: float) -> Choice:
        """Return how the device is run now."""
        if not self._checked or self._checked[0] != self.log.end_s:
            choice = self.usual(calendar, full_kw)
            if is_switched_off(self.past(calendar, full_kw), choice.rules[0]):
                choice = Choice((SwitchedOff(),), (1.0,), 1.0)
            self._checked = self.log.end_s, choice
        return self._checked[1]

    def outlook(
        self,
        calendar: Calendar,
        full_kw: float,
        start_s: int,
        prices: Floats | None,
        surplus_kw: Floats,
    ) -> Outlook:
        """Return the scenarios from `start_s` on. `surplus_kw` is scenarios x steps, or NaN."""
        return self.outlook_of(
            self.choice(calendar, full_kw), calendar, start_s, prices, surplus_kw
        )

    def outlook_of(
        self,
        choice: Choice,
        calendar: Calendar,
        start_s: int,
        prices: Floats | None,
        surplus_kw: Floats,
    ) -> Outlook:
        count, steps = surplus_kw.shape
        local_steps = calendar.local_steps(start_s - DAY_S, steps + 2 * STEPS_PER_DAY, STEP_S)
        surplus_kw = np.pad(surplus_kw, ((0, 0), (STEPS_PER_DAY, STEPS_PER_DAY)))
        parts = (part for rule in choice.rules for part in rule.parts)
        scenarios = np.full(len(local_steps), np.nan)
        if any(part.name == CheapestHours.name for part in parts):
            scenarios = self._price_scenarios(start_s, prices, count, len(local_steps))
        return Outlook(choice, Signals(local_steps, scenarios, surplus_kw))

    def _price_scenarios(
        self, start_s: int, known: Floats | None, count: int, steps: int
    ) -> Floats:
        """Return prices from a day before `start_s`, with past days' where none are known."""
        past = self.log.read(start_s - PRICE_DAYS * DAY_S, start_s)[3]
        prices = np.full(steps, np.nan)
        prices[:STEPS_PER_DAY] = past[-STEPS_PER_DAY:]
        if known is not None:
            prices[STEPS_PER_DAY:][: len(known)] = known[: steps - STEPS_PER_DAY]
        days = np.flatnonzero(np.isfinite(past).reshape(PRICE_DAYS, -1).mean(axis=1) > 0.9)
        if not len(days):
            return prices
        # Going back by whole weeks keeps the weekday, so those days count three times.
        days = np.concatenate([days, *[days[(PRICE_DAYS - days) % 7 == 0]] * 2])
        firsts: Ints = (np.resize(days, count) - 1) * STEPS_PER_DAY
        guesses = past[(firsts[:, None] + np.arange(steps)) % len(past)]
        return np.where(np.isfinite(prices), prices, guesses)

    def _fit(self, past: Past) -> Choice:
        past = replace(past, weights=past.weights * ~long_rests(past))
        choice = self.rank(past)
        ages = np.arange(len(past.weights))[::-1]
        recent = replace(past, weights=past.weights * (ages < RECENT_DAYS * STEPS_PER_DAY))
        costs = [
            float(recent.errors(each.power_kw(recent)).sum()) for each in choice.rules[0].parts
        ]
        # A further override may merely patch up one that has ended, and so hide the change.
        ended = (above for below, above in pairwise(costs) if above > below + LEAST_CHANGE)
        cost = max([costs[-1], *ended])
        if cost > LEAST_CHANGE:
            changed = self.rank(recent)
            if (
                not isinstance(changed.rules[0], PastDays)
                and changed.rules[0].cost(recent) < cost / 2
            ):
                return changed
        return choice

    def rank(self, past: Past) -> Choice:
        """Return the choice among the base rules, each alone and under up to two overrides."""
        bases = [rule for kind in self._bases if (rule := kind.fit(past))]
        # Unless it is assumed to be off, only its last hours can show that it is off altogether.
        rules = bases[:1] + [rule for rule in bases[1:] if not isinstance(rule, SwitchedOff)]
        scored: list[tuple[float, Rule]] = [(rule.cost(past), rule) for rule in rules]
        for base in bases:
            if not isinstance(base, PastDays):
                scored += self._overridden(past, base)
        best = min(scored, key=lambda each: each[0])[1]
        if isinstance(best, Override):
            scored += self._overridden(past, best)
        scored = _rivals(past, sorted(scored, key=lambda each: each[0]))
        odds = np.exp((scored[0][0] - np.array([cost for cost, _ in scored])) / COST_SCALE)
        chances, ranked = tuple((odds / odds.sum()).tolist()), tuple(rule for _, rule in scored)
        done = float(past.errors(0.0).sum())
        explained = max(done - scored[0][0], 0.0) / (done + COST_SCALE)
        return Choice(ranked, chances, chances[0] * explained)

    def _overridden(self, past: Past, base: Rule) -> list[tuple[float, Rule]]:
        """Return the overrides that are worth their parameters on this base, with their costs."""
        limit, used = base.cost(past), {part.name for part in base.parts}
        rules = (kind.fit(past, base) for kind in self._overrides if kind.name not in used)
        return [(cost, rule) for rule in rules if rule and (cost := rule.cost(past)) < limit]


def _rivals(past: Past, scored: list[tuple[float, Rule]]) -> list[tuple[float, Rule]]:
    """Return the best of the sorted rules, and those nearly as good that really differ from it."""
    if not past.errors(0.0).any():  # Without evidence, the rule that is assumed has no rival.
        return scored[:1]
    kept: list[tuple[float, Rule]] = []
    for cost, rule in scored:
        if cost > scored[0][0] - COST_SCALE * np.log(LEAST_ODDS):
            break
        # A more complex rule that explains no more only differs where nothing was ever seen.
        extra = rule.parameters - scored[0][1].parameters
        if extra > 0 and cost - scored[0][0] > PARAMETER_COST * (extra - 1):
            continue
        gaps_kw = (np.abs(rule.power_kw(past) - other.power_kw(past)).mean() for _, other in kept)
        if all(gap_kw > SAME_SHARE * past.full_kw for gap_kw in gaps_kw):
            kept.append((cost, rule))
    return kept
