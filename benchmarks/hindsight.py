"""Runs the demo's devices in random homes, and judges in hindsight what each could have offered."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import msgspec
import numpy as np

from agent.common.contract.site import Message
from agent.demo.controllers import charge_from, follow_surplus, heating_curve, setpoint, thermostat
from agent.demo.devices import (
    INCREASE,
    NORMAL,
    WATER_KWH_PER_LITRE_K,
    Battery,
    Car,
    Conditions,
    Device,
    House,
    Tank,
)
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.replay import replay
from benchmarks import habits
from benchmarks.habits import PER_DAY, START_S, Stay, hour_of_day, slow_noise
from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S, TICK_H, TICK_S

EVERY_S = 19 * HOUR_S  # Offers that are made this far apart meet every time of day.


class Trial(ABC):
    """A simulated home's log, and the truth about its flexible asset, which is called "it"."""

    assets: dict[str, dict[str, object]]
    log: dict[str, Floats]
    device: Device

    @abstractmethod
    def longest(self, sign: int, starts: Ints) -> Ints:
        """Return for how many ticks it could have reduced (-1) or increased (1) from each start."""

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        """Return the mean power that an activation moves, against the device left alone."""
        usual_kw = float(self.log["it.power_kw"][start : start + ticks].mean())
        return usual_kw if sign < 0 else self.device.max_kw - usual_kw

    def messages(self, asset: str = "it", **settings: object) -> Iterator[Message]:
        """Yield what an agent publishes for the log, with that name and settings for the asset."""
        tables = {asset if name == "it" else name: table for name, table in self.assets.items()}
        assets = {
            name: msgspec.convert(table, KINDS[str(table["kind"])].Settings)
            for name, table in (tables | {asset: tables[asset] | settings}).items()
        }
        names = [name.replace("it.", f"{asset}.") for name in self.log]
        rows = (
            (START_S + tick * TICK_S, dict(zip(names, row, strict=True)))
            for tick, row in enumerate(np.array(list(self.log.values())).T.tolist())
        )
        yield from replay(Site("site", Calendar(), assets), rows, TICK_S, EVERY_S)

    def _record(
        self, state: list[str], commands: Callable[[int], int] = lambda _: NORMAL, **inputs: Floats
    ) -> Floats:
        """Run the device through the inputs, keep its state before each tick, and return its kW."""
        self._inputs, states, powers = inputs, [], []
        for tick in range(min(map(len, inputs.values()))):
            states.append([getattr(self.device, name) for name in state])
            powers.append(self.device.step(self._conditions(tick), commands(tick)))
        columns = zip(state, zip(*states, strict=True), strict=True)
        self._states = {name: np.array(column).T for name, column in columns}
        return np.array(powers, dtype=float)

    def _conditions(self, tick: Ints | int) -> Conditions:
        inputs = {name: values[tick] for name, values in self._inputs.items()}
        return Conditions(tick * TICK_S, TICK_H, **inputs)

    def _rewind(self, starts: Ints) -> Any:
        """Return a copy of the device that is in its recorded state at all the starts at once."""
        device = copy(self.device)
        vars(device).update({name: values[..., starts] for name, values in self._states.items()})
        return device


class TankTrial(Trial):
    """A household and its water heater. Neighbours share busy days, late mornings and trips."""

    PROBES, COOLING_H = (0.15, 0.5, 0.85), 160

    def __init__(self, number: int, days: int, town: int, sharing: float) -> None:
        random, shared = np.random.default_rng([4, town, number]), np.random.default_rng([5, town])
        volume_l, heater_kw = int(random.choice([150, 200, 300])), float(random.choice([2, 3]))
        busy = np.exp(0.2 * sharing * slow_noise(shared, days, 24))
        draw_kwh = busy * habits.draws_kwh(random, shared, sharing, days) * volume_l / 200
        controller = thermostat(setpoint(Tank.SETPOINT_C), random.uniform(4, 8))
        loss = 1000 * volume_l * WATER_KWH_PER_LITRE_K / self.COOLING_H
        self.device = Tank(controller, heater_kw, volume_l=volume_l, loss_w_per_k=loss)
        power_kw = self._record(["water_c", "power_kw"], draw_kw=np.minimum(draw_kwh, 2) / TICK_H)
        awake = (hour_of_day(days) > 6.5) & (hour_of_day(days) < 23)
        load_kw = busy * (0.15 + awake * (0.15 + 1.5 * (slow_noise(random, days, 0.6) > 1.3)))
        self.log = {"grid.power_kw": load_kw + power_kw, "it.power_kw": power_kw}
        water_c = self._states["water_c"]
        for probe, height in enumerate(self.PROBES, 1):
            self.log[f"it.tank_{probe}_c"] = water_c[int(height * len(water_c))].round(1)
        plate = {"volume_l": volume_l, "heater_kw": heater_kw, "sensor_heights": self.PROBES}
        limits = {"setpoint_c": Tank.SETPOINT_C, "max_c": Tank.MAX_C}
        self.assets = {"grid": {"kind": "grid"}, "it": {"kind": "boiler", **plate, **limits}}

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Count until the tank is at its limit, or a tap runs cold that would have run warm."""
        tank, ticks = self._rewind(starts), np.zeros_like(starts)
        for tick in range(PER_DAY):
            tank.step(now := self._conditions(starts + tick), sign)
            top_c, usual_c = tank.water_c[-1], self._states["water_c"][-1, starts + tick + 1]
            is_warm = top_c >= np.minimum(Tank.TAP_C, usual_c)
            ticks += (ticks == tick) & (top_c <= Tank.MAX_C) & (is_warm | (now.draw_kw == 0))
        return ticks


class HouseTrial(Trial):
    """A house with sun, wind and occupants that the agent cannot see.

    The number chooses floor or radiators, on/off or modulating, and settings or defaults.
    """

    SETPOINT_C, LOWEST_C, HIGHEST_C, NOTICEABLE_K_H = 21.0, 19.5, 23.0, 0.1
    AFTERMATH, DAILY_BLOCK = PER_DAY // 6, PER_DAY // 4

    def __init__(
        self,
        number: int,
        days: int,
        outdoor_c: Floats | None = None,
        *,
        sun: Floats | None = None,
        sensor: bool = True,
        commands: Callable[[int], int] = lambda _: NORMAL,
    ) -> None:
        random, hours = np.random.default_rng([1, number]), hour_of_day(days)
        has_floor, modulates, has_band = (bool(number >> bit & 1) for bit in range(3))
        loss, air_h, walls_h, sizing = random.uniform([0.12, 6, 25, 11], [0.3, 14, 110, 14])
        made_up_c, max_kw = habits.winter_c(random, days), float(loss * sizing)
        outdoor_c = made_up_c if outdoor_c is None else outdoor_c
        wind = 1 + 0.2 * np.abs(slow_noise(random, days, 8))
        gains_kw = 0.25 + 0.4 * ((hours > 17) & (hours < 22)) + 0.1 * slow_noise(random, days, 1)
        sunny_kw = loss * random.uniform(4, 12)
        gains_kw += sunny_kw * (habits.sunshine(random, days) if sun is None else sun)
        wanted = setpoint(self.SETPOINT_C, 0 if has_floor or has_band else random.choice([0, 1.5]))
        controller = heating_curve(wanted) if modulates else thermostat(wanted, 0.25, 0.25)
        sizes = {"loss_kw_per_k": loss, "air_h": air_h, "walls_h": walls_h}
        self.device = House(controller, max_kw, has_floor_heating=has_floor, **sizes)
        state = ["sensed_c", "emitter_c", "walls_c", "power_kw"]
        power_kw = self._record(state, commands, outdoor_c=outdoor_c, wind=wind, gains_kw=gains_kw)
        air_c = self._states["sensed_c"]
        self.log = {"it.power_kw": power_kw, "it.outdoor_c": outdoor_c.round(1)}
        self.assets = {"it": {"kind": "heat_pump"}}
        if sensor:
            self.log["it.indoor_c"] = (air_c + random.normal(0, 0.04, len(hours))).round(1)
        if has_band:
            band = {"comfort_c": self.LOWEST_C, "max_c": self.HIGHEST_C}
            self.assets["it"] |= band | {"max_kw": max_kw}
            self._edges = {-1: 0 * air_c + self.LOWEST_C, 1: 0 * air_c + self.HIGHEST_C}
        else:  # The band reaches 1 K from what the last two weeks had at that time of day.
            by_day = air_c.reshape(days, PER_DAY)
            usual = [by_day[max(day - 14, 0) : day + 1].mean(axis=0) for day in range(days)]
            self._edges = {sign: np.concatenate(usual) + sign for sign in (-1, 1)}

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Bisect for the longest hold that adds no noticeable discomfort, then or afterwards."""
        low = np.zeros_like(starts)
        high = low + (PER_DAY if sign > 0 else self.DAILY_BLOCK) + 1
        allowed = self._discomfort(sign, starts, low, int(high[0])) + self.NOTICEABLE_K_H
        while (high - low > 1).any():
            middle = (low + high) // 2
            beyond = self._discomfort(sign, starts, middle, int(middle.max()))
            ends = middle + self.AFTERMATH - 1, np.arange(len(starts))
            fine = beyond[ends] <= allowed[ends]
            low, high = np.where(fine, middle, low), np.where(fine, high, middle)
        return low

    def _discomfort(self, sign: int, starts: Ints, holds: Ints, most: int) -> Floats:
        """Return the kelvin hours outside the band so far, by tick and then by start."""
        house, beyond = self._rewind(starts), []
        for tick in range(most + self.AFTERMATH):
            house.step(self._conditions(starts + tick), sign * (tick < holds))
            beyond.append(np.maximum(sign * (house.sensed_c - self._edges[sign][starts + tick]), 0))
        return np.asarray(np.cumsum(beyond, axis=0) * TICK_H)


class BatteryTrial(Trial):
    """A battery beside PV. The agent is told neither its wear nor its floor."""

    def __init__(self, number: int, days: int, sun: Floats | None = None) -> None:
        random, hours = np.random.default_rng([2, number]), hour_of_day(days)
        rated_kwh = round(random.uniform(5, 14), 1)
        self.device = Battery(
            follow_surplus,
            max_kw=round(rated_kwh * random.uniform(0.3, 0.6), 1),
            capacity_kwh=rated_kwh * random.uniform(0.82, 1),
            floor=random.choice([0.05, 0.1, 0.15]),
            taper_from=random.uniform(0.93, 0.98),
        )
        awake = (hours > 6.5) & (hours < 23)
        busy = (slow_noise(random, days, 0.6) > np.where(abs(hours - 19) < 1.5, 0.3, 1.5)) & awake
        load_kw = random.uniform(0.6, 1.3) * (0.2 + 0.2 * awake + 2 * busy)
        load_kw *= np.exp(0.2 * slow_noise(random, days, 30) + random.normal(0, 0.1, len(hours)))
        peak_kw = rated_kwh * random.uniform(0.3, 0.8)
        pv_kw = peak_kw * (habits.sunshine(random, days) if sun is None else sun)
        power_kw = self._record(["soc"], surplus_kw=pv_kw - load_kw)
        self.log = {
            "grid.power_kw": load_kw + power_kw - pv_kw,
            "pv.power_kw": pv_kw,
            "it.power_kw": power_kw,
            "it.soc_pct": (100 * self._states["soc"]).round(),
        }
        self.assets = {
            "grid": {"kind": "grid"},
            "pv": {"kind": "pv"},
            "it": {"kind": "battery", "capacity_kwh": rated_kwh, "max_kw": self.device.max_kw},
        }

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Count for as long as the battery keeps up its full power."""
        battery, ticks = self._rewind(starts), np.zeros_like(starts)
        for tick in range(PER_DAY):
            power_kw = battery.step(Conditions(0, TICK_H), sign)
            ticks += (ticks == tick) & (sign * power_kw >= 0.98 * battery.max_kw)
        return ticks

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        return super().moved_kw(sign, start, ticks) + (sign < 0) * self.device.max_kw


class CarTrial(Trial):
    """A car and its stays at home. Every third one waits for a timer at 23:00."""

    NOTICEABLE_KWH = 0.1

    def __init__(self, number: int, days: int, stays: list[Stay]) -> None:
        controller, count = charge_from(23 if number % 3 == 2 else 0), days * PER_DAY
        self.device = car = Car(controller, (3.6, 7.2, 11.0)[number // 2 % 3])
        power_kw, wanted_kwh, self._unmet_kwh = np.zeros((3, count))
        self._leaves, self._states = np.arange(count), {"wanted_kwh": wanted_kwh}
        for first, last, kwh in stays:
            car.arrived_s, car.wanted_kwh = first * TICK_S, kwh
            for tick in range(first, min(last, count)):
                wanted_kwh[tick], self._leaves[tick] = car.wanted_kwh, last
                power_kw[tick] = car.step(Conditions(tick * TICK_S, TICK_H))
            self._unmet_kwh[first:last] = car.wanted_kwh
        plugged = (self._leaves > np.arange(count)).astype(float)
        self.log = {"it.power_kw": power_kw, "it.plugged": plugged}
        self.assets = {"it": {"kind": "ev"}}

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Count a pause while the car can still catch up, and a boost while it takes full power."""
        car, staying = self._rewind(starts), self._leaves[starts] - starts
        allowed_kwh = self._unmet_kwh[starts] + self.NOTICEABLE_KWH
        at_full, needed = np.zeros((2, len(starts)), dtype=np.int64)
        for _ in range(2 * PER_DAY):
            needed += car.wanted_kwh > allowed_kwh
            at_full += car.step(Conditions(0, TICK_H), INCREASE) >= 0.9 * car.max_kw
        return np.clip(staying - needed if sign < 0 else np.minimum(staying, at_full), 0, PER_DAY)

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        away = 1 - float(self.log["it.plugged"][start : start + ticks].mean())
        return super().moved_kw(sign, start, ticks) - (sign > 0) * away * self.device.max_kw
