"""How a heat pump is run: when its compressor may run, and when it is driven to store heat.

How much it then takes depends on the weather, so the rules here only say when. They are fitted to
whether it ran, as if its full power were 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.full_power import RUNNING_KW
from forecasting.controllers.cheapest_hours import BelowPrice, CheapestHours
from forecasting.controllers.finder import Choice, ControllerFinder
from forecasting.controllers.fixed_hours import day_slots
from forecasting.controllers.log import Entry
from forecasting.controllers.on_call import OnCall
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.pv_surplus import PvSurplus
from forecasting.controllers.rule import Past, Rule, Signals
from forecasting.controllers.switched_off import LONGEST_REST_H, SwitchedOff, long_rests
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY

BARRED, USUAL, REHEATING, BOOSTED = range(4)
REHEATING_STEPS = 12  # It is reheating if it was barred for a third of these.
# A rest speaks for a bar by this much of what a run speaks against it. A pump that cannot modulate
# rests often of its own accord, and one that can still does so in mild hours.
CYCLING_REST, MODULATING_REST = 0.15, 0.5
WHOLE_STEP = 0.75  # If it ran for less of a step, a bar may have begun or ended in it.
BOOSTED_SHARE = 0.85  # of full power
SAMPLED_DAYS = 14
FEWEST_RESTS = 5  # a working week


@dataclass(frozen=True)
class Schedule:
    """What the controller will do, as scenarios x steps."""

    states: Ints  # BARRED, USUAL, REHEATING or BOOSTED
    is_fed: Flags  # An activation could make it run.
    # Powers that it really took in these states, where its past days do not fit the coming ones.
    sampled_kw: Floats | None = None
    keeps_level: bool = False  # The samples know its energy better than its forecast does.


class HeatPumpControl:
    def __init__(self) -> None:
        self.finder = ControllerFinder((OnCall, SwitchedOff, PvSurplus, PastDays))
        self._boost: tuple[Choice, Choice | None] | None = None

    def learn(
        self,
        start_s: int,
        rooms_kw: float,
        run_share: float,
        rest_weight: float,
        price: float,
        surplus_kw: float,
    ) -> None:
        """Log a step. `rooms_kw` is NaN if it is unknown or was disturbed."""
        ran = 1.0 if run_share >= WHOLE_STEP else np.nan if run_share else 0.0
        ran = np.nan if np.isnan(rooms_kw) else ran
        # The log keeps the level in tenths, so it gets the power in hundreds of watts.
        entry = Entry(ran, 0.0, max(ran, rest_weight), price, surplus_kw, 10 * rooms_kw)
        self.finder.log.add(start_s, entry)

    def choice(self, calendar: Calendar, rested_s: float) -> Choice:
        """Return when it may run. A rest of under a day may be no more than a mild spell."""
        if rested_s < DAY_S:
            return self.finder.usual(calendar, 1.0)
        # A rest that begins on a Saturday must not pass for a timer that runs on workdays.
        end_s, longest_s = self.finder.log.end_s, int(LONGEST_REST_H * HOUR_S)
        if (self.finder.log.read(end_s - longest_s, end_s)[0] == 0).all():
            return Choice((SwitchedOff(),), (1.0,), 1.0)
        return self.finder.choice(calendar, 1.0)

    def boost(self, calendar: Calendar, full_kw: float) -> Choice | None:
        """Return when spare solar power or low prices drive it flat out, if they do."""
        usual = self.finder.usual(calendar, 1.0)
        if not self._boost or self._boost[0] is not usual:
            past = self.finder.past(calendar, 1.0, self.finder.fitted_until_s)
            self._boost = usual, None if _moves(usual) else _find_boost(past, full_kw)
        return self._boost[1]

    def describe(self, calendar: Calendar, choice: Choice, full_kw: float) -> tuple[str, str]:
        """Return how it is run, in a word and in a sentence."""
        name, words = choice.name.replace(OnCall.name, "thermostat"), choice.describe("heats")
        if not choice.is_off and (boost := self.boost(calendar, full_kw)):
            return f"{name}+{boost.name}", words + boost.describe("; and at full power")
        return name, words

    def schedule(
        self,
        calendar: Calendar,
        choice: Choice,
        full_kw: float,
        start_s: int,
        prices: Floats,
        surplus_kw: Floats,
        *,
        modulates: bool,
        is_cold: bool,
    ) -> Schedule:
        def asked(choice: Choice) -> Flags:
            outlook = self.finder.outlook_of(choice, calendar, start_s, prices, surplus_kw)
            return outlook.power_kw() >= 0.5

        is_fed, rule = asked(choice), choice.rules[0]
        if isinstance(rule, PastDays):  # Its rests are in its past days already.
            return Schedule(np.full(is_fed.shape, USUAL), is_fed | (not modulates))
        boost = None if choice.is_off else self.boost(calendar, full_kw)
        states = _states(is_fed, asked(boost) if boost else False)
        past = self.finder.past(calendar, 1.0)
        is_resting, first = long_rests(past), -SAMPLED_DAYS * STEPS_PER_DAY
        # The days on which it was switched off would drag its forecast down for weeks.
        was_off = is_cold and not choice.is_off and bool((is_resting * past.weights)[first:].any())
        if not (was_off or boost or _moves(choice)):
            return Schedule(states, is_fed)
        was_fed = rule.power_kw(past) >= 0.5
        were = _states(was_fed, boost.rules[0].power_kw(past) >= 0.5 if boost else False)
        # The day that has not ended lacks prices, so its rests may have been bars.
        is_resting[-STEPS_PER_DAY:] |= past.power_kw[-STEPS_PER_DAY:] == 0
        past_kw = np.where(is_resting, np.nan, past.level / 10)
        return Schedule(states, is_fed, _sample(states, were[first:], past_kw[first:]), was_off)

    def has_run_at(self, calendar: Calendar, choice: Choice, start_s: int, steps: int) -> Flags:
        """Return the coming steps, less those at whose time of day it has only ever rested.

        A bar at noon hides among the rests that the sun causes, so no rule may show it.
        """
        if _moves(choice):
            return np.ones(steps, bool)
        past = self.finder.past(calendar, 1.0)
        slots, is_weekend = day_slots(past.local_steps)
        is_known = (past.weights > 0) & ~long_rests(past)
        # Utilities bar it on every day, or on workdays only.
        known, runs = (
            np.array(
                [np.bincount(slots, each * days, STEPS_PER_DAY) for days in (1 - is_weekend, 1)]
            )
            for each in (is_known, (past.power_kw > 0) | (past.level / 10 > RUNNING_KW))
        )
        slots, is_weekend = day_slots(calendar.local_steps(start_s, steps, STEP_S))
        return np.asarray(((runs > 0) | (known < FEWEST_RESTS))[is_weekend.astype(int), slots])

    def was_fed(self, calendar: Calendar, choice: Choice, start_s: int, steps: int) -> Flags:
        """Return the past steps in which an activation could have made it run."""
        # Prices rank by the day, so a day more is read on either side.
        first_s, count = start_s - DAY_S, steps + 2 * STEPS_PER_DAY
        ran, _, _, prices, surplus_kw, *_ = self.finder.log.read(first_s, first_s + count * STEP_S)
        signals = Signals(calendar.local_steps(first_s, count, STEP_S), prices, surplus_kw)
        rule = choice.rules[0]
        is_fed = (rule.power_kw(signals) >= 0.5) | (ran > 0) | isinstance(rule, PastDays)
        return np.asarray(is_fed[STEPS_PER_DAY:-STEPS_PER_DAY])


def _states(is_fed: Flags, is_boosted: Flags | bool) -> Ints:
    barred = (~is_fed).cumsum(axis=-1)
    barred[..., REHEATING_STEPS:] -= barred[..., :-REHEATING_STEPS].copy()
    running = np.where(barred >= REHEATING_STEPS / 3, REHEATING, USUAL)
    return np.where(is_fed, np.where(is_boosted, BOOSTED, running), BARRED)


def _moves(choice: Choice) -> bool:
    """Return whether its hours differ from day to day."""
    return any(map(_follows_signal, choice.rules[0].parts))


def _follows_signal(rule: Rule) -> bool:
    return isinstance(rule, PvSurplus | CheapestHours | BelowPrice)


def _find_boost(past: Past, full_kw: float) -> Choice | None:
    if full_kw <= RUNNING_KW or not (np.isfinite(past.prices) | (past.surplus_kw > 0)).any():
        return None
    is_boosted = (past.level / 10 >= BOOSTED_SHARE * full_kw).astype(float)
    past = replace(past, power_kw=is_boosted, highest_kw=np.ones(len(is_boosted)))
    # Fixed hours compete, since its past days already show a boost that follows the clock.
    choice = ControllerFinder((SwitchedOff, OnCall, PvSurplus)).rank(past)
    return choice if _moves(choice) else None


def _sample(states: Ints, past_states: Ints, past_kw: Floats) -> Floats | None:
    """Return for each step a power that it took in the same state, or None if one is unseen.

    Each scenario follows another past day, and takes the nearest such step there. That keeps the
    sun and the household's habits at their time of day.
    """
    # Days that are mostly unknown are skipped, or the steps at their edges would stand for them.
    days = np.arange(len(past_kw))[::-1] // STEPS_PER_DAY
    known = np.flatnonzero(np.bincount(days, np.isfinite(past_kw)) > STEPS_PER_DAY / 2)
    if not len(known):
        return None
    later, slots = np.divmod(np.arange(states.shape[1]), STEPS_PER_DAY)
    back = known[(np.arange(len(states))[:, None] - later) % len(known)]
    sampled_kw, wanted = np.zeros(states.shape), len(past_kw) - STEPS_PER_DAY * (back + 1) + slots
    for state in (BARRED, USUAL, REHEATING, BOOSTED):
        is_state = states == state
        seen = np.flatnonzero((past_states == state) & np.isfinite(past_kw))
        if len(seen):
            nearest = np.searchsorted((seen[:-1] + seen[1:]) / 2, wanted)
            np.copyto(sampled_kw, past_kw[seen][nearest], where=is_state)
        elif state != BARRED and is_state.any():
            return None
    return sampled_kw
