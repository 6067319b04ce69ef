"""How a tank is run: when its heater is fed, to what setpoint, and when it heats beyond that.

A tank has a usual programme, and may have a hotter one, as for spare solar power or a weekly run
against legionella. Both are found in one log, in which the level is the sensed temperature.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.controllers.cheapest_hours import CheapestHours
from forecasting.controllers.finder import Choice, ControllerFinder
from forecasting.controllers.fixed_hours import FixedHours
from forecasting.controllers.log import Entry
from forecasting.controllers.on_call import OnCall
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.pv_surplus import PvSurplus
from forecasting.controllers.reported_run import ReportedRuns
from forecasting.controllers.rule import Past, Rule, Signals
from forecasting.controllers.switched_off import IDLE_SHARE, SwitchedOff
from forecasting.controllers.thermostat import Programme, ThermostatLearner
from forecasting.controllers.weekly_run import WeeklyRun
from forecasting.core.arrays import Flags, Floats
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY

SAME_SETPOINT_K = 3.0  # Stops that differ by less are the estimate's noise.
PLAINLY_COLD_K = 4.0  # This far below its band, no error explains why a heater rests.
FLAT_OUT_SHARE = 0.8  # A heat pump's power varies, so from here on it may be giving its all.
RECENT_STOPS, SAME_TIME_STEPS = 7, 3
SETBACK_K, FEWEST_STRAY_HOURS = 8.0, 3
UNKNOWN = np.full(2, np.nan)


@dataclass(frozen=True)
class Hotter:
    """The programme that heats beyond the usual setpoint."""

    choice: Choice
    setpoint_c: float


class Extras(NamedTuple):
    """What a tank does beside its usual programme."""

    hotter: Hotter | None = None
    minimum_c: float | None = None  # what it keeps outside its hours, if those cut no supply


class Programmes(NamedTuple):
    usual: Programme
    hotter: Programme | None
    minimum: Programme | None


class TankControl:
    def __init__(self, tank: Tank) -> None:
        self.thermostat = ThermostatLearner(tank)
        self.finder = ControllerFinder((OnCall, SwitchedOff, PvSurplus, PastDays))
        self.runs = ReportedRuns()
        self._tank = tank
        self._extras: tuple[Choice, int, Extras] | None = None  # with what they were found for

    def begin_step(self, calendar: Calendar, start_s: int) -> None:
        """Tell the thermostat's learner whether the heater is fed in the step that it sees next."""
        if self.thermostat.barred_hours:
            self._log_barred_hours(calendar, start_s)
        rule = self.finder.usual(calendar, self._tank.heater_kw).rules[0]
        # The step before counts too, since a start with the supply says nothing of the band.
        step = (start_s + calendar.offset_s(start_s)) // STEP_S
        asked_kw = rule.power_kw(Signals(np.array([step - 1, step]), UNKNOWN, UNKNOWN))
        self.thermostat.is_fed = bool(asked_kw.min() >= FLAT_OUT_SHARE * self._tank.heater_kw)

    def end_step(
        self,
        calendar: Calendar,
        start_s: int,
        powers_kw: Floats,
        last_kw: float,
        price: float,
        surplus_kw: float,
        is_blocked: bool = False,
    ) -> None:
        """Log a step from its power in each tick, or NaN, and that at its very end."""
        full_kw, thermostat = self._tank.heater_kw, self.thermostat
        layers, (layer, band_k) = thermostat.take_ticks(), thermostat.setting
        powers_kw, level_c = np.clip(powers_kw, 0, full_kw), np.nan
        ran = self.finder.log.read(start_s - STEP_S, start_s)[0, 0] > IDLE_SHARE * full_kw
        runs = np.array([ran, *(np.append(powers_kw, last_kw) > IDLE_SHARE * full_kw)])
        calls = runs[:-2] & runs[1:-1] & runs[2:] | is_blocked
        if len(layers) == len(powers_kw):
            sensed_c = layers[:, :, max(layer, LAYERS // 4)]
            calls |= sensed_c.max(axis=1) < thermostat.setpoint_c - band_k - PLAINLY_COLD_K
            heated_c = sensed_c[runs[1:-1], 1]
            level_c = float(heated_c.max() if len(heated_c) else sensed_c.min())
        calls &= powers_kw < FLAT_OUT_SHARE * full_kw
        highest_kw = float(np.where(calls, full_kw, powers_kw).mean())
        entry = Entry(float(powers_kw.mean()), 0.0, highest_kw, price, surplus_kw, level_c)
        self.finder.log.add(start_s, entry)
        if ran and entry.power_kw <= IDLE_SHARE * full_kw:
            self._learn_setpoint(calendar)
        elif not ran and runs[1:-1].any() and self._started_at(start_s - DAY_S):
            thermostat.note_clock_start()

    def choice(self, calendar: Calendar) -> Choice:
        return self.finder.choice(calendar, self._tank.heater_kw)

    def describe(self, calendar: Calendar) -> tuple[str, str]:
        """Return how it is run, in a word and in a sentence."""
        choice, (hotter, minimum_c) = self.choice(calendar), self.extras(calendar)
        names = choice.name.replace(OnCall.name, "thermostat").split("+")
        words = choice.describe("heats")
        if hotter:
            names += hotter.choice.name.split("+")
            words += hotter.choice.describe(f"; and to {hotter.setpoint_c:.0f} °C")
        if minimum_c is not None:
            words += f"; and to {minimum_c:.0f} °C at any time"
        return "+".join(dict.fromkeys(names)), words

    def forecast_trust(self, calendar: Calendar) -> float:
        """Return how far a forecast from the heater's own past should replace a simulation.

        That forecast knows no rule. So it serves a plain thermostat, and else as far as the rule
        is in doubt: wholly once that is as likely wrong as right.
        """
        choice = self.choice(calendar)
        return 1.0 if isinstance(choice.rules[0], OnCall) else min(2 * (1 - choice.certainty), 1.0)

    def programmes(
        self,
        calendar: Calendar,
        start_s: int,
        prices: Floats,
        surplus_kw: Floats,
        power_kw: float | None,
    ) -> Programmes:
        """Return its programmes from `start_s` on. `power_kw` is what was just read."""

        def programme(choice: Choice, setpoint_c: float) -> Programme:
            outlook = self.finder.outlook_of(choice, calendar, start_s, prices, surplus_kw)
            return Programme(setpoint_c, self._share(outlook.power_kw()))

        found, minimum_c = self.extras(calendar)
        usual = programme(self.choice(calendar), self.thermostat.setpoint_c)
        hotter = programme(found.choice, found.setpoint_c) if found else None
        if power_kw is not None and self.thermostat.runs_at(power_kw):
            # A heater that runs is fed, whatever was expected.
            usual.supply[:, 0] = min(power_kw / self.thermostat.full_kw, 1.0)
            if hotter:
                hotter.supply[:, 0] = usual.supply[:, 0] * (hotter.supply[:, 0] > 0)
        always = np.broadcast_to(1.0, surplus_kw.shape)
        return Programmes(
            usual, hotter, None if minimum_c is None else Programme(minimum_c, always)
        )

    def past_supplies(self, calendar: Calendar, start_s: int, steps: int) -> Floats:
        """Return the share of full power that past steps had, in all and for a hotter programme."""
        # Prices rank by the day, so a day more is read on either side.
        first_s, count = start_s - DAY_S, steps + 2 * STEPS_PER_DAY
        columns = self.finder.log.read(first_s, first_s + count * STEP_S)
        power_kw, _, highest_kw, prices, surplus_kw = columns[:5]
        signals = Signals(calendar.local_steps(first_s, count, STEP_S), prices, surplus_kw)
        hotter = self.extras(calendar).hotter
        hotter_kw = hotter.choice.rules[0].power_kw(signals) if hotter else np.zeros(count)
        usual = self.finder.usual(calendar, self._tank.heater_kw).rules[0]
        asked_kw = np.maximum(usual.power_kw(signals), hotter_kw)
        if isinstance(usual, FixedHours) and isinstance(usual.base, SwitchedOff):
            past = self.finder.past(calendar, self._tank.heater_kw)
            asked_kw = np.maximum(asked_kw, usual.on_kw * likely_hours(past, usual, signals))
        # Where the log shows what it was fed, that overrules the rules.
        is_known = highest_kw - power_kw > 0.5 * self._tank.heater_kw
        asked_kw = np.where(is_known, power_kw, np.fmax(asked_kw, power_kw))
        supplies = self._share(np.array([asked_kw, np.minimum(hotter_kw, asked_kw)]))
        return supplies[:, STEPS_PER_DAY:-STEPS_PER_DAY]

    def extras(self, calendar: Calendar) -> Extras:
        choice, setpoint_c = self.choice(calendar), round(self.thermostat.setpoint_c)
        if choice.is_off:
            return Extras()
        if not self._extras or self._extras[0] is not choice or self._extras[1] != setpoint_c:
            past = self.finder.past(calendar, self._tank.heater_kw, self.finder.fitted_until_s)
            rule = choice.rules[0]
            found = find_hotter(past, rule, setpoint_c), find_minimum(past, rule, setpoint_c)
            self._extras = choice, setpoint_c, Extras(*found)
        extras = self._extras[2]
        return extras._replace(hotter=self._with_reported_run(calendar, extras.hotter))

    def _with_reported_run(self, calendar: Calendar, found: Hotter | None) -> Hotter | None:
        """Return the hotter programme, with the next runs against legionella added to it."""
        end_s, base = self.finder.log.end_s, found.choice.rules[0] if found else SwitchedOff()
        step = (end_s + calendar.offset_s(end_s)) // STEP_S
        if not (rule := self.runs.rule(step, base, self._tank.heater_kw)):
            return found
        return Hotter(Choice((rule,), (1.0,), 1.0), found.setpoint_c if found else self.runs.peak_c)

    def _started_at(self, start_s: int) -> bool:
        before_kw, then_kw = self.finder.log.read(start_s - STEP_S, start_s + STEP_S)[0]
        return bool(before_kw <= IDLE_SHARE * self._tank.heater_kw < then_kw)

    def _share(self, asked_kw: Floats) -> Floats:
        return np.minimum(asked_kw / min(self._tank.heater_kw, self.thermostat.full_kw), 1.0)

    def _learn_setpoint(self, calendar: Calendar) -> None:
        full_kw, before_c = self._tank.heater_kw, self.thermostat.setpoint_c
        past, rule = (
            self.finder.past(calendar, full_kw),
            self.finder.usual(calendar, full_kw).rules[0],
        )
        stops_c = thermostat_stops(past, rule, before_c, self._tank.comfort_c - SAME_SETPOINT_K)
        found_c = present_setpoint(stops_c, before_c, is_on_call=isinstance(rule, OnCall))
        if found_c < before_c - SAME_SETPOINT_K:
            # The tank has seemed cold while its heater rested, and its runs up to the old
            # setpoint would pass for a hotter programme.
            cold_c = found_c - self.thermostat.setting[1] - PLAINLY_COLD_K
            old_c = found_c + SAME_SETPOINT_K, before_c + SAME_SETPOINT_K
            self.finder.log.lower_limit(cold_c, old_c)
            self.finder.refit()
        self.thermostat.setpoint_c = found_c

    def _log_barred_hours(self, calendar: Calendar, start_s: int) -> None:
        """Turn the hours that an older version had learnt into two days of the log."""
        full_kw, first_s = self._tank.heater_kw, start_s - 2 * DAY_S
        hours = calendar.local_steps(first_s, 2 * STEPS_PER_DAY, STEP_S) * STEP_S // HOUR_S % 24
        for number, is_fed in enumerate(~np.isin(hours, self.thermostat.barred_hours)):
            self.finder.log.add(first_s + number * STEP_S, Entry(full_kw * is_fed, 0.0, full_kw))
        self.thermostat.barred_hours = []


def likely_hours(past: Past, timer: FixedHours, signals: Signals) -> Flags:
    """Return the steps after a timer's known hours in which it is more likely on than off.

    A tank is mostly hot before its timer ends. That end lies anywhere between the latest time of
    day at which the heater ran, and the first at which the tank was cold and had to wait.
    """
    waited = past.highest_kw - past.power_kw > 0.5 * past.full_kw
    by_slot = np.bincount(past.local_steps % STEPS_PER_DAY, waited, STEPS_PER_DAY)
    is_on = timer.active(signals) > 0
    is_seen = is_on | (by_slot[signals.local_steps % STEPS_PER_DAY] > 0)
    steps = np.arange(len(is_on))
    before = np.maximum.accumulate(steps * is_seen)
    after = np.minimum.accumulate(np.where(is_seen, steps, len(steps))[::-1])[::-1]
    return np.asarray(is_on[before] & (steps - before < after - steps))


def thermostat_stops(past: Past, rule: Rule, setpoint_c: float, lowest_c: float) -> Floats:
    """Return the temperatures at which the thermostat seems to have stopped it, oldest first."""
    runs = past.power_kw > IDLE_SHARE * past.full_kw
    ends = runs[:-1] & ~runs[1:] & (past.weights[1:] > 0) & (past.level[:-1] > lowest_c)
    stops = np.flatnonzero(ends[1:]) + 1
    # In sunshine it may have stopped for a cloud, or at the end of a hotter programme.
    is_sunny = (past.surplus_kw[stops - 1] > 0) | (past.surplus_kw[stops] > 0)
    is_hotter = past.level[stops] > setpoint_c + SAME_SETPOINT_K
    stops = stops[~(is_sunny & (is_hotter | isinstance(rule.parts[0], PvSurplus)))]
    if isinstance(rule, OnCall):
        # A thermostat that is always fed stops at any time, and a legionella run at its own.
        high = stops[past.level[stops] > setpoint_c + SAME_SETPOINT_K]
        apart = (np.diff(past.local_steps[high]) + SAME_TIME_STEPS) % STEPS_PER_DAY
        stops = stops[~np.isin(stops, high[1:][apart <= 2 * SAME_TIME_STEPS])]
    is_fed = rule.power_kw(past) > 0.5 * past.full_kw
    counts = is_fed[stops - 1] & is_fed[stops] & is_fed[stops + 1]
    # A wrong setpoint leads to a wrong rule. So whatever that says, three stops at one
    # temperature count, if they came at three times of day.
    last = stops[-3:]
    if len(set((past.local_steps[last] % STEPS_PER_DAY).tolist())) == 3:
        counts[-3:] |= np.ptp(past.level[last]) < SAME_SETPOINT_K / 3
    return np.asarray(past.level[stops[counts]])


def present_setpoint(stops_c: Floats, before_c: float, *, is_on_call: bool) -> float:
    """Return the setpoint that the latest stops show.

    A new one needs two stops in a row, since a single one may be a legionella run or a cut in the
    supply. A heater that is always fed is believed at once when it stops lower.
    """
    stops_c = stops_c[-RECENT_STOPS:]
    if len(stops_c):
        is_repeated = len(stops_c) > 1 and abs(stops_c[-1] - stops_c[-2]) < SAME_SETPOINT_K / 2
        if is_repeated or (is_on_call and len(stops_c) > 2 and stops_c[-1] < before_c):
            before_c = float(stops_c[-1])
    alike_c = np.sort(stops_c[np.abs(stops_c - before_c) < SAME_SETPOINT_K])
    return float(alike_c[len(alike_c) // 2]) if len(alike_c) else before_c


def find_minimum(past: Past, rule: Rule, setpoint_c: float) -> float | None:
    """Return the temperature up to which the heater also runs outside its hours, if it does.

    Such runs start whenever the tank gets cold, and end far below the setpoint. Those of a time
    switch that has not been found yet all start at the same time of day.
    """
    names = {part.name for part in rule.parts}
    if FixedHours.name not in names or CheapestHours.name in names:
        return None
    runs = past.power_kw > IDLE_SHARE * past.full_kw
    firsts, ends = np.flatnonzero(np.diff(runs, prepend=False, append=False)).reshape(-1, 2).T
    fed = np.append(0, ((rule.power_kw(past) > 0) | (past.surplus_kw > 0)).cumsum())
    is_stray = (fed[ends] == fed[firsts]) & (past.level[ends - 1] < setpoint_c - SETBACK_K)
    hours = past.local_steps[firsts[is_stray]] * STEP_S // HOUR_S % 24
    if len(set(hours.tolist())) < FEWEST_STRAY_HOURS:
        return None
    return float(np.sort(past.level[ends[is_stray] - 1])[len(hours) // 2])


def find_hotter(past: Past, usual: Rule, setpoint_c: float) -> Hotter | None:
    """Return the rule behind the runs that went beyond the usual setpoint, if there is one."""
    runs = past.power_kw > IDLE_SHARE * past.full_kw
    numbers = (runs & ~np.roll(runs, 1)).cumsum() * runs
    peaks_c = np.zeros(numbers.max() + 1)
    ends = runs & ~np.roll(runs, -1)
    peaks_c[numbers[ends]] = past.level[ends]
    is_hotter = peaks_c > setpoint_c + SAME_SETPOINT_K
    if is_hotter.sum() < 2:
        return None
    hotter_c = float(np.sort(peaks_c[is_hotter])[is_hotter.sum() * 3 // 4])
    # A usual run would have looked the same under either programme, so it is no evidence.
    rested = ~runs & (past.level < hotter_c - 2 * PLAINLY_COLD_K)
    past = replace(
        past,
        highest_kw=np.where(rested, past.full_kw, past.highest_kw),
        # Such runs are rare, so they are remembered for longer.
        weights=past.weights**0.25 * (is_hotter[numbers] | rested),
    )
    finder = ControllerFinder((SwitchedOff, PvSurplus), (FixedHours, CheapestHours, WeeklyRun))
    choice = finder.rank(past)
    if isinstance(choice.rules[0], PvSurplus) and isinstance(usual, FixedHours):
        # A diverter may stand aside while its timer tops the tank up.
        aside = replace(usual, base=choice.rules[0], on_kw=0.0)
        if aside.cost(past) < choice.rules[0].cost(past):
            choice = replace(choice, rules=(aside,), chances=(1.0,))
    return None if choice.is_off else Hotter(choice, hotter_c)
