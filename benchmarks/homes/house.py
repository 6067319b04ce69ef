"""A house of air, emitter and walls, with sun, wind and occupants that the agent cannot see."""

import numpy as np

from benchmarks.homes.base import HOURS, PER_DAY, clock, spells, sunshine
from forecasting.core.arrays import Floats, Ints

SETPOINT_C, LOWEST_C, HIGHEST_C = 21.0, 19.5, 23.0
AFTERMATH, DAILY_BLOCK = PER_DAY // 6, PER_DAY // 4
NOTICEABLE_K_H = 0.1


class House:
    """The number chooses floor or radiators, on/off or modulating, and settings or defaults."""

    def __init__(
        self, number: int, days: int, outdoor_c: Floats | None = None, *, sensor: bool = True
    ) -> None:
        dice, hours = np.random.default_rng([1, number]), clock(days)
        has_floor, self._modulates, has_band = (bool(number >> bit & 1) for bit in range(3))
        self._loss = dice.uniform(0.12, 0.3)  # kW/K, which the other sizes follow
        self._capacity = self._loss * np.array(
            [dice.uniform(6, 14), 12 if has_floor else 0.8, dice.uniform(25, 110)]
        )
        self._emitter = self._loss * (4 if has_floor else 1.5)
        self._rated_kw = self._loss * dice.uniform(11, 14)
        made_up_c = 3 + 4 * spells(dice, days, 60) - 3 * np.cos((hours - 3) * np.pi / 12)
        self._outdoor_c = made_up_c if outdoor_c is None else outdoor_c
        self._wind = 1 + 0.2 * np.abs(spells(dice, days, 8))
        occupants = 0.25 + 0.4 * ((hours > 17) & (hours < 22)) + 0.1 * spells(dice, days, 1)
        self._gains_kw = occupants + self._loss * dice.uniform(4, 12) * sunshine(dice, days)
        setback_k = 0.0 if has_floor or has_band else dice.choice([0, 1.5])
        self._setpoint_c = SETPOINT_C - setback_k * ((hours < 5) | (hours >= 22))

        # Air, emitter and walls, and the electric power that has just been drawn.
        self._states = np.empty((4, len(hours) + 1))
        self._states[:, 0] = SETPOINT_C, 25, 19, 0
        for tick in range(len(hours)):
            self._states[:, tick + 1] = self._step(self._states[:, tick], tick, 0)
        air_c, self._power_kw = self._states[0, :-1], self._states[3, 1:]
        self.log = {"it.power_kw": self._power_kw, "it.outdoor_c": self._outdoor_c.round(1)}
        self.assets: dict[str, dict[str, object]] = {"it": {"kind": "heat_pump"}}
        if sensor:
            self.log["it.indoor_c"] = (air_c + dice.normal(0, 0.04, len(hours))).round(1)
        if has_band:
            self.assets["it"] |= {"comfort_c": LOWEST_C, "max_c": HIGHEST_C}
            self.assets["it"]["max_kw"] = self._rated_kw
            self._edges = {-1: np.full_like(air_c, LOWEST_C), 1: np.full_like(air_c, HIGHEST_C)}
        else:
            by_day = air_c.reshape(days, PER_DAY)
            usual = [by_day[max(day - 14, 0) : day + 1].mean(axis=0) for day in range(days)]
            self._edges = {sign: np.concatenate(usual) + sign for sign in (-1, 1)}

    def longest(self, sign: int, starts: Ints) -> Ints:
        low = np.zeros_like(starts)
        high = low + (PER_DAY if sign > 0 else DAILY_BLOCK) + 1
        allowed = self._discomfort(sign, starts, low, int(high[0])) + NOTICEABLE_K_H
        while (high - low > 1).any():
            middle = (low + high) // 2
            beyond = self._discomfort(sign, starts, middle, int(middle.max()))
            ends = middle + AFTERMATH - 1, np.arange(len(starts))
            fine = beyond[ends] <= allowed[ends]
            low, high = np.where(fine, middle, low), np.where(fine, high, middle)
        return low

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        usual_kw = float(self._power_kw[start : start + ticks].mean())
        return usual_kw if sign < 0 else self._rated_kw - usual_kw

    def _discomfort(self, sign: int, starts: Ints, holds: Ints, most: int) -> Floats:
        """Ticks x starts: the kelvin hours outside the band so far."""
        state, beyond = self._states[:, starts], []
        for tick in range(most + AFTERMATH):
            state = self._step(state, starts + tick, sign * (tick < holds))
            beyond.append(np.maximum(sign * (state[0] - self._edges[sign][starts + tick]), 0))
        return np.asarray(np.cumsum(beyond, axis=0) * HOURS)

    def _step(self, state: Floats, tick: Ints | int, forced: Ints | int) -> Floats:
        air_c, emitter_c, walls_c, power_kw = state
        outdoor_c, lacking_k = self._outdoor_c[tick], self._setpoint_c[tick] - air_c
        cop = 0.45 * (emitter_c + 278) / np.maximum(emitter_c + 12 - outdoor_c, 20)
        full_kw = self._rated_kw
        if self._modulates:
            curve_kw = self._loss * (18 - outdoor_c + 8 * lacking_k) / cop
            power_kw = np.minimum(curve_kw, full_kw) * (curve_kw > 0.15 * full_kw)
        else:
            power_kw = full_kw * (lacking_k > np.where(power_kw > 0, -0.25, 0.25))
        power_kw = np.where(forced == 0, power_kw, full_kw * (forced > 0))
        given_kw, stored_kw = (
            self._emitter * (emitter_c - air_c),
            4 * self._loss * (air_c - walls_c),
        )
        aired_kw = 0.55 * self._loss * self._wind[tick] * (air_c - outdoor_c)
        flows_kw = (
            given_kw + self._gains_kw[tick] - stored_kw - aired_kw,
            cop * power_kw - given_kw,
            stored_kw - 0.4 * self._loss * (walls_c - outdoor_c),
        )
        moved = [state[n] + flows_kw[n] * HOURS / self._capacity[n] for n in range(3)]
        return np.array([*moved, power_kw])
