"""Decides from an asset's present state whether a running activation has to be let go."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecasting.assets.battery import Battery
from forecasting.assets.building import Building, relative_cop
from forecasting.assets.tank.dynamics import Snapshot, measure
from forecasting.assets.tank.physics import Tank
from forecasting.core.arrays import Floats
from forecasting.core.time import HOUR_S, STEP_H, STEP_S, STEPS_PER_DAY
from forecasting.flexibility.car import FEWEST_DAYS, Car, Stays, pauses_from_now
from forecasting.flexibility.scenarios import stratified_uniform
from forecasting.flexibility.similar_days import SimilarDays
from forecasting.flexibility.tank_holds import OVERSHOOT_K, Course, longest_pauses

ASKED_EVERY_S = 60
UNINFORMED_HOLD_S = 1800  # for an asset of which too little is known to judge a hold
LOOKS_AHEAD_S = 4500  # A tank's pause goes on while this much more of it adds little risk.
# In a promised hold, and over all the hours of a tank's pause, the risk may reach this multiple.
MOST_TANK_RISK, MOST_CAR_RISK = 4.0, 2.0
ALWAYS_FED = 0.9  # of full power, as the mean of the scenarios
PROBE_MOVED_K = 0.5  # A smaller change is noise or standing loss, and waits for the quarter hour.


class Hold(NamedTuple):
    """How far a running activation has got."""

    now_s: float
    sign: int  # -1 to reduce, 1 to increase
    held_s: float  # how long the relay has been told so without a break; 0 before its first lease
    left_s: float
    promised_s: float  # how much of what is left the offer that was taken still covers

    @property
    def is_promised(self) -> bool:
        return self.promised_s > 0

    @property
    def ahead_s(self) -> float:
        """Return for how long it would go on before the guard is asked again."""
        return min(ASKED_EVERY_S, self.left_s)


class TankGuard:
    """Tries a tank's present water against the draws that followed similar moments.

    The heater's supply is that of its last offer, whose scenarios have these `weights`.
    """

    def __init__(
        self, start_s: int, days: SimilarDays, weights: Floats, supplies: tuple[Floats, Floats]
    ) -> None:
        rows = np.searchsorted(weights.cumsum()[:-1], stratified_uniform(len(weights)))
        self._start_s, self._days = start_s, days
        self._supply, self._hotter_supply = (each[rows].astype(np.float32) for each in supplies)
        self._judged: tuple[float, int, Floats] | None = None

    def note_draws(self, end_s: int, draw_kw: Floats) -> None:
        """Take in the draws of the last quarter hours before `end_s`."""
        self._days.note((end_s - self._start_s) // STEP_S, draw_kw)

    def is_due(self, hold: Hold, estimated_s: int, probes: Floats) -> bool:
        """Return whether anything has changed since the last time that this was true."""
        if self._judged and hold.held_s:
            judged_s, before_s, before = self._judged
            is_recent = before_s == estimated_s and hold.now_s - judged_s < STEP_S
            if is_recent and np.abs(probes - before).max() < PROBE_MOVED_K:
                return False
        self._judged = hold.now_s, estimated_s, probes
        return True

    def must_heat(
        self, hold: Hold, state: Snapshot, drawn_kwh: float, band_k: float, risk: float
    ) -> bool:
        """Return whether going on would add more than `risk` of a cold tap.

        The hours' risks add up, so it is also true once a cold tap is too likely in any case. A
        promised hold is cut short only if keeping all of it would make one that likely.
        `drawn_kwh` is what has been drawn in the present quarter hour.
        """
        step = _step(self._start_s, hold.now_s)
        # Letting go gains nothing while its controller bars it. That is only inferred, though, so
        # a likely cold tap still gives the heater its chance.
        is_barred = bool(self._supply[:, step].mean() < risk)

        def cold_chances(*pauses_s: float) -> list[float]:
            steps = self._steps_at_risk(step, state.tank, max(pauses_s), as_if_fed=is_barred)
            draw_kw, weights = self._days.scenarios(step, steps, drawn_kwh)
            course = self._course(step, draw_kw, state, band_k, as_if_fed=is_barred)
            longest_s = longest_pauses(state, course, 1)[:, 0] * STEP_S
            return [float(weights @ (longest_s < each)) for each in pauses_s]

        anyway, later = cold_chances(hold.ahead_s, min(LOOKS_AHEAD_S, hold.left_s))
        if is_barred:
            return later > 0.5
        if later - anyway <= risk and anyway <= MOST_TANK_RISK * risk:
            return False
        return not hold.is_promised or cold_chances(hold.promised_s)[0] > MOST_TANK_RISK * risk

    def _steps_at_risk(self, step: int, tank: Tank, pause_s: float, *, as_if_fed: bool) -> int:
        """Return for how many steps a pause from now on may be felt, a day at most."""
        fed = self._supply[:, step : step + STEPS_PER_DAY].mean(axis=0)
        if not as_if_fed and fed.min() < ALWAYS_FED:
            return STEPS_PER_DAY
        # A heater that is always fed has made up for any pause once it has heated a tankful.
        refill_s = HOUR_S * tank.content_kwh(tank.setpoint_c) / (tank.heater_kw * tank.cop)
        return min(round((max(pause_s, HOUR_S) + refill_s) / STEP_S), STEPS_PER_DAY)

    def _course(
        self, step: int, draw_kw: Floats, state: Snapshot, band_k: float, *, as_if_fed: bool
    ) -> Course:
        """Return the scenarios with these draws if the heater were let go."""
        tank, (count, steps) = state.tank, draw_kw.shape
        heat_kw, rows = tank.heater_kw * tank.cop, np.arange(count) % len(self._supply)
        supply, hotter_supply = (
            each[rows, step : step + steps].astype(float)
            for each in (self._supply, self._hotter_supply)
        )
        if as_if_fed:
            supply[:] = 1
        states = (stratified_uniform(count) * state.layers.shape[1]).astype(int)
        # The thermostat would take what it can get until the tank is back in its band.
        lacking_kw = state.lacking_kwh(state.layers, tank.setpoint_c - band_k)[states] / STEP_H
        offered = heat_kw * supply.cumsum(axis=1)
        unused = np.maximum(offered - lacking_kw[:, None] - draw_kw.cumsum(axis=1), 0)
        power_kw = np.diff(offered - np.maximum.accumulate(unused, axis=1), prepend=0) / tank.cop
        present = (
            np.broadcast_to(each[states, None], draw_kw.shape)
            for each in measure(tank, state.layers[state.heater_layer :])
        )
        return Course(draw_kw, power_kw, supply, hotter_supply, *present)


def tank_is_cold(state: Snapshot) -> bool:
    """Return whether the tap would run below comfort, which ends a pause whatever is expected."""
    return bool(state.layers[-1].mean() < state.tank.comfort_c)


def tank_is_full(tank: Tank, hottest_c: float) -> bool:
    """Return whether a boost has reached `max_c`. The thermostat alone may pass its setpoint."""
    return hottest_c >= max(tank.max_c, tank.setpoint_c + OVERSHOOT_K / 2)


@dataclass(frozen=True)
class RoomsNow:
    """The rooms as they are, and what an activation would do to them."""

    building: Building
    indoor_c: float
    outdoor_c: float
    margin_k: float  # to the edge of the band that the activation drives them to
    full_kw: float

    def change_k(self, sign: int, seconds: float) -> float:
        """Return how far that much more of an activation would move them, once it is all felt."""
        if not self.building.is_known:
            return 0.0
        lift_k = self.indoor_c - self.outdoor_c  # This would hold them where they are.
        if sign > 0:
            heat_kw = self.full_kw * float(relative_cop(self.outdoor_c))
            lift_k = heat_kw / self.building.kw_per_k - lift_k
        return float(max(lift_k, 0) * self.building.peak_response * seconds / STEP_S)


def pump_must_return(hold: Hold, rooms: RoomsNow | None, least_s: float, allowed_s: float) -> bool:
    """Return whether the rooms are about to leave their band, or `allowed_s` more is too little.

    A compressor that has been switched stays so for `least_s`, so all of that must fit beforehand.
    """
    if 0 < hold.held_s < least_s:
        return False
    ahead_s = min(max(least_s - hold.held_s, ASKED_EVERY_S), hold.left_s)
    if ahead_s > allowed_s:
        return True
    # Radiators and floors take a while to follow, so the rooms drift on after the release.
    drifts_s = ahead_s if hold.is_promised else max(ahead_s, STEP_S)
    return rooms is not None and rooms.margin_k <= rooms.change_k(hold.sign, drifts_s)


def battery_is_spent(hold: Hold, battery: Battery, soc: float, target_kw: float | None) -> bool:
    """Return whether it would reach its reserve, or its ceiling, before it is asked again."""
    content_kwh, hours = soc * battery.capacity_kwh, hold.ahead_s / HOUR_S
    if hold.sign < 0:
        taken_kwh = abs(target_kw or battery.discharge_kw) * hours / battery.one_way
        return content_kwh - taken_kwh < battery.reserve_kwh
    given_kwh = (target_kw or battery.charge_kw) * hours * battery.one_way
    return content_kwh + given_kwh > battery.ceiling * battery.capacity_kwh


class CarGuard:
    """Keeps the stays of a car's last offer, and tries what it may still need against them."""

    def __init__(self, start_s: int, car: Car, stays: Stays | None) -> None:
        self._start_s, self._car = start_s, car
        self._stays = stays and (stays.shares, stays.there, stays.catch_up_kw.astype(np.float32))
        self._judged: tuple[tuple[int, float], float | None] | None = None

    def must_charge(self, hold: Hold, risk: float) -> bool:
        """Return whether it would leave unready too often if it waited until the next step."""
        step = _step(self._start_s, hold.now_s)
        key = step, self._car.stays.charged_kwh
        if not self._judged or self._judged[0] != key:
            self._judged = key, self._unready(step)
        if (unready := self._judged[1]) is None:
            return hold.held_s + hold.ahead_s > UNINFORMED_HOLD_S
        return unready > risk * (MOST_CAR_RISK if hold.is_promised else 1)

    def _unready(self, step: int) -> float | None:
        """Return that chance, or None if it was there at this time on too few past days."""
        if not self._stays:
            return None
        shares, there, catch_up_kw = self._stays
        rows = there[:, step]
        if rows.sum() < FEWEST_DAYS:
            return None
        most_kw = catch_up_kw[rows, step:].astype(float)
        longest = pauses_from_now(self._car, there[rows, step:], most_kw)
        return float(np.average(longest < 1, weights=shares[rows]))


def _step(start_s: int, now_s: float) -> int:
    """Return the scenarios' step for a time. Those of an old offer serve by the time of day."""
    step = max(int(now_s - start_s) // STEP_S, 0)
    return step if step < 2 * STEPS_PER_DAY else step % STEPS_PER_DAY
