"""How a tank is run: when its heater is fed, to what setpoint, and when it heats beyond that.

A tank has a usual programme, and may have a hotter one, as for spare solar power or a weekly run
against legionella. Both are found in one log, in which the level is the sensed temperature.
"""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.assets.tank.physics import LAYERS, Tank
from forecasting.controllers.cheapest_hours import CheapestHours
from forecasting.controllers.finder import Choice, ControllerFinder
from forecasting.controllers.fixed_hours import FixedHours
from forecasting.controllers.log import Entry
from forecasting.controllers.on_call import OnCall
from forecasting.controllers.past_days import PastDays
from forecasting.controllers.pv_surplus import PvSurplus
from forecasting.controllers.rule import Past, Rule, Signals
from forecasting.controllers.switched_off import IDLE_SHARE, SwitchedOff
from forecasting.controllers.thermostat import Programme, ThermostatLearner
from forecasting.controllers.weekly_run import WeeklyRun
from forecasting.core.arrays import Floats
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY

SAME_SETPOINT_K = 3.0  # Stops that differ by less are the estimate's noise.
PLAINLY_COLD_K = 4.0  # This far below its band, no error explains why a heater rests.
FLAT_OUT_SHARE = 0.8  # A heat pump's power varies, so from here on it may be giving its all.
RECENT_STOPS = 7
UNKNOWN = np.full(2, np.nan)


@dataclass(frozen=True)
class Hotter:
    """The programme that heats beyond the usual setpoint."""

    choice: Choice
    setpoint_c: float


class TankControl:
    def __init__(self, tank: Tank) -> None:
        self.thermostat = ThermostatLearner(tank)
        self.finder = ControllerFinder((OnCall, SwitchedOff, PvSurplus, PastDays))
        self._tank = tank
        self._hotter: tuple[tuple[Choice, int], Hotter | None] | None = None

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
    ) -> None:
        """Log a step from its power in each tick, or NaN, and that at its very end."""
        full_kw, thermostat = self._tank.heater_kw, self.thermostat
        layers, (layer, band_k) = thermostat.take_ticks(), thermostat.setting
        powers_kw, level_c = np.clip(powers_kw, 0, full_kw), np.nan
        ran = self.finder.log.read(start_s - STEP_S, start_s)[0, 0] > IDLE_SHARE * full_kw
        runs = np.array([ran, *(np.append(powers_kw, last_kw) > IDLE_SHARE * full_kw)])
        calls = runs[:-2] & runs[1:-1] & runs[2:]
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
        choice, hotter = self.choice(calendar), self.hotter(calendar)
        names = choice.name.replace(OnCall.name, "thermostat").split("+")
        words = choice.describe("heats")
        if hotter:
            names += hotter.choice.name.split("+")
            words += hotter.choice.describe(f"; and to {hotter.setpoint_c:.0f} °C")
        return "+".join(dict.fromkeys(names)), words

    def programmes(
        self,
        calendar: Calendar,
        start_s: int,
        prices: Floats,
        surplus_kw: Floats,
        power_kw: float | None,
    ) -> list[Programme]:
        """Return the usual programme and any hotter one. `power_kw` is what was just read."""
        full_kw = self._tank.heater_kw
        outlook = self.finder.outlook(calendar, full_kw, start_s, prices, surplus_kw)
        found = [Programme(self.thermostat.setpoint_c, self._share(outlook.power_kw()))]
        if hotter := self.hotter(calendar):
            outlook = self.finder.outlook_of(hotter.choice, calendar, start_s, prices, surplus_kw)
            found.append(Programme(hotter.setpoint_c, self._share(outlook.power_kw())))
        if power_kw is not None and self.thermostat.runs_at(power_kw):
            # A heater that runs is fed, whatever was expected.
            share = min(power_kw / self.thermostat.full_kw, 1.0)
            for each in found:
                each.supply[:, 0] = share * ((each.supply[:, 0] > 0) | (each is found[0]))
        return found

    def past_supplies(self, calendar: Calendar, start_s: int, steps: int) -> Floats:
        """Return the share of full power that past steps had, in all and for a hotter programme."""
        # Prices rank by the day, so a day more is read on either side.
        first_s, count = start_s - DAY_S, steps + 2 * STEPS_PER_DAY
        columns = self.finder.log.read(first_s, first_s + count * STEP_S)
        power_kw, _, highest_kw, prices, surplus_kw = columns[:5]
        signals = Signals(calendar.local_steps(first_s, count, STEP_S), prices, surplus_kw)
        hotter = self.hotter(calendar)
        hotter_kw = hotter.choice.rules[0].power_kw(signals) if hotter else np.zeros(count)
        asked_kw = np.maximum(self.choice(calendar).rules[0].power_kw(signals), hotter_kw)
        # Where the log shows what it was fed, that overrules the rules.
        is_known = highest_kw - power_kw > 0.5 * self._tank.heater_kw
        asked_kw = np.where(is_known, power_kw, np.fmax(asked_kw, power_kw))
        supplies = self._share(np.array([asked_kw, np.minimum(hotter_kw, asked_kw)]))
        return supplies[:, STEPS_PER_DAY:-STEPS_PER_DAY]

    def hotter(self, calendar: Calendar) -> Hotter | None:
        if self.choice(calendar).is_off:
            return None
        full_kw = self._tank.heater_kw
        key = self.finder.usual(calendar, full_kw), round(self.thermostat.setpoint_c)
        if not self._hotter or self._hotter[0][0] is not key[0] or self._hotter[0][1] != key[1]:
            past = self.finder.past(calendar, full_kw, self.finder.fitted_until_s)
            self._hotter = key, find_hotter(past, key[1])
        return self._hotter[1]

    def _started_at(self, start_s: int) -> bool:
        before_kw, then_kw = self.finder.log.read(start_s - STEP_S, start_s + STEP_S)[0]
        return bool(before_kw <= IDLE_SHARE * self._tank.heater_kw < then_kw)

    def _share(self, asked_kw: Floats) -> Floats:
        return np.minimum(asked_kw / min(self._tank.heater_kw, self.thermostat.full_kw), 1.0)

    def _learn_setpoint(self, calendar: Calendar) -> None:
        full_kw, before_c = self._tank.heater_kw, self.thermostat.setpoint_c
        rule = self.finder.usual(calendar, full_kw).rules[0]
        stops_c = thermostat_stops(self.finder.past(calendar, full_kw), rule, before_c)
        stops_c = stops_c[stops_c > self._tank.comfort_c - SAME_SETPOINT_K]
        found_c = present_setpoint(stops_c, before_c, is_on_call=isinstance(rule, OnCall))
        if found_c < before_c - SAME_SETPOINT_K:
            # Since it was turned down, the tank has seemed cold while its heater rested.
            self.finder.forget(self.finder.log.end_s - 2 * DAY_S, keep_power=True)
        self.thermostat.setpoint_c = found_c

    def _log_barred_hours(self, calendar: Calendar, start_s: int) -> None:
        """Turn the hours that an older version had learnt into two days of the log."""
        full_kw, first_s = self._tank.heater_kw, start_s - 2 * DAY_S
        hours = calendar.local_steps(first_s, 2 * STEPS_PER_DAY, STEP_S) * STEP_S // HOUR_S % 24
        for number, is_fed in enumerate(~np.isin(hours, self.thermostat.barred_hours)):
            self.finder.log.add(first_s + number * STEP_S, Entry(full_kw * is_fed, 0.0, full_kw))
        self.thermostat.barred_hours = []


def thermostat_stops(past: Past, rule: Rule, setpoint_c: float) -> Floats:
    """Return the temperatures at which the heater stopped although it was fed, oldest first."""
    runs = past.power_kw > IDLE_SHARE * past.full_kw
    is_fed = (rule.power_kw(past) > 0.5 * past.full_kw) & (past.weights > 0)
    stops = runs[1:-1] & ~runs[2:] & is_fed[:-2] & is_fed[1:-1] & is_fed[2:]
    levels_c = past.level[1:-1]
    # In sunshine it may have stopped for a cloud, or at the end of a hotter programme.
    is_sunny = (past.surplus_kw[:-2] > 0) | (past.surplus_kw[1:-1] > 0)
    is_solar = (levels_c > setpoint_c + SAME_SETPOINT_K) | isinstance(rule.parts[0], PvSurplus)
    return np.asarray(levels_c[stops & ~(is_sunny & is_solar) & np.isfinite(levels_c)])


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


def find_hotter(past: Past, setpoint_c: float) -> Hotter | None:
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
    return None if choice.is_off else Hotter(choice, hotter_c)
