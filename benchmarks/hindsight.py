"""Runs the demo's devices in random homes, and judges in hindsight what each could have offered."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from typing import Any

import msgspec
import numpy as np
from numpy.random import Generator

from agent.common.contract.site import Message, moment
from agent.demo.controllers import (
    boost_on_surplus,
    charge_from,
    follow_surplus,
    heating_curve,
    setpoint,
    thermostat,
)
from agent.demo.devices import (
    INCREASE,
    NORMAL,
    WATER_KWH_PER_LITRE_K,
    Battery,
    Car,
    Conditions,
    Controller,
    Device,
    House,
    Number,
    Tank,
)
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.replay import Input, replay
from benchmarks import habits
from benchmarks.habits import PER_DAY, START_S, Stay, hour_of_day, slow_noise
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, TICK_H, TICK_S

EVERY_S = 19 * HOUR_S  # Offers that are made this far apart meet every time of day.


class Trial(ABC):
    """A simulated home's log, and the truth about its flexible asset, which is called "it"."""

    assets: dict[str, dict[str, object]]
    log: dict[str, Floats]
    device: Device
    start_s = START_S
    prices: Floats | None = None  # by tick
    may_boost: Floats | None = None  # by tick, where a boost cannot override what bars the device

    @abstractmethod
    def longest(self, sign: int, starts: Ints, most: int = PER_DAY) -> Ints:
        """Return for how many ticks it could have reduced (-1) or increased (1) from each start."""

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        """Return the mean power that an activation moves, against the device left alone."""
        usual_kw = float(self.log["it.power_kw"][start : start + ticks].mean())
        fed = 1 if self.may_boost is None else float(self.may_boost[start : start + ticks].mean())
        return usual_kw if sign < 0 else fed * self.device.max_kw - usual_kw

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
        yield from replay(
            Site("site", Calendar(), assets), rows, TICK_S, EVERY_S, self.price_inputs()
        )

    def price_inputs(self) -> Iterator[Input]:
        """Yield each day's hourly prices at 13:00 of the day before."""
        days = [] if self.prices is None else self.prices[:: PER_DAY // 24].reshape(-1, 24).tolist()
        for day, prices in enumerate(days):
            start_s = START_S + day * DAY_S
            segment = {"start": moment(start_s), "step_s": HOUR_S, "day_ahead": prices}
            sent_s = start_s - 11 * HOUR_S
            payload = msgspec.json.encode({"issued": moment(sent_s), "segments": [segment]})
            yield Input(sent_s, "prices", payload)

    def _add_pv(self, pv_kw: Floats, load_kw: Floats | float = 0.3) -> Floats:
        """Give the home a grid meter, PV and a load, and return its surplus."""
        self.assets |= {"grid": {"kind": "grid"}, "pv": {"kind": "pv"}}
        self.log |= {"pv.power_kw": pv_kw, "grid.power_kw": load_kw - pv_kw}
        return -self.log["grid.power_kw"]

    def _log_power(self, power_kw: Floats) -> None:
        self.log["it.power_kw"] = power_kw
        if "grid.power_kw" in self.log:
            self.log["grid.power_kw"] = self.log["grid.power_kw"] + power_kw

    def _record(
        self, state: list[str], commands: Callable[[int], int] = lambda _: NORMAL, **inputs: Floats
    ) -> Floats:
        """Run the device through the inputs, keep its state before each tick, and return its kW."""
        self._inputs, states, powers = inputs, [], []
        for tick in range(min(map(len, inputs.values()))):
            states.append([getattr(self.device, name) for name in state])
            powers.append(self.device.step(self.conditions(tick), commands(tick)))
        columns = zip(state, zip(*states, strict=True), strict=True)
        self._states = {name: np.array(column).T for name, column in columns}
        return np.array(powers, dtype=float)

    def _fed_ticks(self, starts: Ints, most: int) -> Ints:
        """Return for how many ticks from each start a boost gets power."""
        if self.may_boost is None:
            return np.full_like(starts, most)
        bars = np.append(np.flatnonzero(self.may_boost == 0), 2**30)
        return np.asarray(np.minimum(bars[bars.searchsorted(starts)] - starts, most))

    def conditions(self, tick: Ints | int) -> Conditions:
        inputs = {name: values[tick] for name, values in self._inputs.items()}
        return Conditions(tick * TICK_S, TICK_H, **inputs)

    def _rewind(self, starts: Ints) -> Any:
        """Return a copy of the device that is in its recorded state at all the starts at once."""
        device = copy(self.device)
        vars(device).update({name: values[..., starts] for name, values in self._states.items()})
        return device


def _bisect(starts: Ints, most: Ints | int, is_fine: Callable[[Ints, Ints], Flags]) -> Ints:
    """Return the longest hold from each start, up to `most` ticks, for which `is_fine` is true."""
    low = np.zeros_like(starts)
    high = low + most + 1
    tried = high - 1  # Many starts allow the longest hold, and are settled in the first round.
    while (left := np.flatnonzero(high - low > 1)).size:
        fine = is_fine(starts[left], tried[left])
        low[left[fine]], high[left[~fine]] = tried[left[fine]], tried[left[~fine]]
        tried = (low + high) // 2
    return low


class TankTrial(Trial):
    """A household and its water heater. Neighbours share busy days, late mornings and trips.

    Under "timer" it is fed only at night, which no boost overrides. Under "surplus" a diverter
    gives it spare solar power, and a timer tops it up. Under "price" it heats in the cheapest
    hours. A "cylinder" has a heat pump with two periods a day, and a hotter run each week.
    """

    RUNS = ("thermostat", "timer", "surplus", "price", "cylinder")
    PROBES = (0.15, 0.5, 0.85)
    COOLING_H, NOTICEABLE_KWH = 160, 0.05
    device: Tank

    def __init__(
        self,
        number: int,
        days: int,
        town: int = 0,
        sharing: float = habits.USUAL_SHARING,
        *,
        run: str = "thermostat",
        draw_kwh: Floats | None = None,
        heights: tuple[float, ...] = PROBES,
    ) -> None:
        random, shared = np.random.default_rng([4, town, number]), np.random.default_rng([5, town])
        volume_l, heater_kw = 10 * int(random.integers(16, 30)), round(random.uniform(1.8, 3.3), 1)
        busy = np.exp(0.2 * sharing * slow_noise(shared, days, 24))
        if draw_kwh is None:
            draw_kwh = busy * habits.draws_kwh(random, shared, sharing, days) * volume_l / 200
        self.device = tank = Tank(
            thermostat(setpoint(Tank.SETPOINT_C), random.uniform(4, 8)),
            heater_kw,
            volume_l=volume_l,
            loss_w_per_k=1000 * volume_l * WATER_KWH_PER_LITRE_K / self.COOLING_H,
        )
        awake = (hour_of_day(days) > 6.5) & (hour_of_day(days) < 23)
        load_kw = busy * (0.15 + awake * (0.15 + 1.5 * (slow_noise(random, days, 0.6) > 1.3)))
        self.log = {"grid.power_kw": load_kw}
        self.assets = {"grid": {"kind": "grid"}, "it": {"kind": "boiler"}}
        inputs = self._control(run, random, days) | {"draw_kw": np.minimum(draw_kwh, 2) / TICK_H}
        state = ["water_c", "power_kw", "drawn_kwh"]
        self._log_power(self._record(state, lambda _: NORMAL, **inputs))
        self.true_draw_kw = np.append(self._states.pop("drawn_kwh")[1:], tank.drawn_kwh) / TICK_H
        self._aftermath = PER_DAY // 6 if run == "thermostat" else PER_DAY
        water_c = self._states["water_c"]
        for probe, height in enumerate(heights, 1):
            self.log[f"it.tank_{probe}_c"] = water_c[int(height * len(water_c))].round(1)
        self.assets["it"] |= {
            "volume_l": volume_l,
            "heater_kw": tank.max_kw,
            "sensor_heights": heights,
            "setpoint_c": tank.SETPOINT_C,
            "max_c": tank.MAX_C,
            "boost_overrides": self.may_boost is None,
        }

    def _control(self, run: str, random: Generator, days: int) -> dict[str, Floats]:
        """Set the tank up to be run in that way, and return the inputs that this needs."""
        tank, hours = self.device, hour_of_day(days)
        if run == "timer":
            from_h, fed_h = random.integers(42, 48) / 2, int(random.integers(6, 9))
            self.may_boost = habits.period(days, from_h, fed_h)
            return {"allowed": self.may_boost}
        if run == "price":
            self.prices = habits.prices(random, days)
            return {"allowed": habits.is_cheap(self.prices, int(random.integers(5, 9)))}
        if run == "surplus":
            pv_kw = random.uniform(2.5, 5) * habits.sunshine(random, days)
            tops_up = habits.period(days, random.integers(32, 38) / 2, 2)
            tank.controller = _divert(tank.controller, tops_up, random.uniform(66, 72))
            return {"surplus_kw": self._add_pv(pv_kw, self.log["grid.power_kw"])}
        if run == "cylinder":
            tank.SETPOINT_C, tank.MAX_C, tank.max_kw = 52, 68, round(tank.max_kw / 2.5, 1)
            tank.cop, self.assets["it"]["cop"] = lambda water_c: 4.6 - 0.04 * water_c, 3.0
            morning, afternoon = (random.integers(*span) / 2 for span in ((7, 11), (26, 33)))
            allowed = habits.period(days, morning, 2.5) + habits.period(days, afternoon, 3)
            weekday = np.arange(len(hours)) // PER_DAY % 7 == random.integers(7)
            wanted_c = tank.SETPOINT_C + 12 * weekday * habits.period(days, afternoon, 3)
            tank.controller = thermostat(lambda local_s: wanted_c[local_s // TICK_S], 5)
            return {"allowed": allowed}
        return {}

    def longest(self, sign: int, starts: Ints, most: int = PER_DAY) -> Ints:
        """Count until the tank is at its limit, or until a tap would run colder, then or later."""
        if sign < 0:
            return _bisect(starts, most, self._goes_unnoticed)
        tank, ticks = self._rewind(starts), np.zeros_like(starts)
        for tick in range(most):
            tank.step(self.conditions(starts + tick), INCREASE)
            ticks += (ticks == tick) & (tank.water_c[-1] <= tank.MAX_C)
            if (ticks <= tick).all():
                break
        return np.minimum(ticks, self._fed_ticks(starts, most))

    def _goes_unnoticed(self, starts: Ints, holds: Ints) -> Flags:
        """Return whether the taps lack no more heat after each pause than they did without it."""
        tank, lacking_kwh = self._rewind(starts), np.zeros(len(starts))
        for tick in range(int(holds.max()) + self._aftermath):
            tank.step(now := self.conditions(starts + tick), -1 * (tick < holds))
            usual_c = np.minimum(self._states["water_c"][-1, starts + tick + 1], tank.TAP_C)
            share = np.maximum(usual_c - tank.water_c[-1], 0) / (tank.TAP_C - tank.cold_c)
            lacking_kwh += share * now.draw_kw * TICK_H * (tick < holds + self._aftermath)
        return lacking_kwh <= self.NOTICEABLE_KWH


def _divert(usual: Controller, tops_up: Floats, until_c: float) -> Controller:
    """Take the surplus while below `until_c`, and follow `usual` in the ticks of `tops_up`."""

    def control(tank: Tank, now: Conditions) -> Number:
        spare_kw = follow_surplus(tank, now) * (tank.sensed_c < until_c)
        return np.maximum(spare_kw, usual(tank, now) * tops_up[now.local_s // TICK_S])

    return control


class HouseTrial(Trial):
    """A house with sun, wind and occupants that the agent cannot see.

    The number chooses floor or radiators, on/off or modulating, and settings or defaults.
    Under "block" a utility bars it three times a day, under "price" it runs only in the cheaper
    hours, under "surplus" it stores spare solar power, and under "off" it rests for four days.
    """

    RUNS = ("thermostat", "block", "price", "surplus", "off")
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
        run: str = "thermostat",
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
        sun = habits.sunshine(random, days) if sun is None else sun
        gains_kw += sunny_kw * sun
        wanted = setpoint(self.SETPOINT_C, 0 if has_floor or has_band else random.choice([0, 1.5]))
        controller = heating_curve(wanted) if modulates else thermostat(wanted, 0.25, 0.25)
        self.log, self.assets = {}, {"it": {"kind": "heat_pump"}}
        inputs = {"outdoor_c": outdoor_c, "wind": wind, "gains_kw": gains_kw}
        inputs["allowed"] = np.ones(len(hours))
        if run == "block":
            inputs["allowed"] *= (hours < 6) | ((hours - random.integers(12, 17) / 2) % 6 >= 1.5)
        elif run == "price":
            self.prices = habits.prices(random, days)
            inputs["allowed"] = habits.is_cheap(self.prices, int(random.integers(14, 19)))
        elif run == "surplus":
            inputs["surplus_kw"] = self._add_pv(2.2 * max_kw * sun)
            controller = boost_on_surplus(controller, max_kw, self.SETPOINT_C + 1.5)
        elif run == "off":
            inputs["allowed"][len(hours) * 3 // 5 :][: 4 * PER_DAY] = 0
        self.may_boost = inputs["allowed"]
        sizes = {"loss_kw_per_k": loss, "air_h": air_h, "walls_h": walls_h}
        self.device = House(controller, max_kw, has_floor_heating=has_floor, **sizes)
        state = ["sensed_c", "emitter_c", "walls_c", "power_kw"]
        self._log_power(self._record(state, commands, **inputs))
        air_c = self._states["sensed_c"]
        self.log["it.outdoor_c"] = outdoor_c.round(1)
        if sensor:
            self.log["it.indoor_c"] = (air_c + random.normal(0, 0.04, len(hours))).round(1)
        if has_band:
            band = {"comfort_c": self.LOWEST_C, "max_c": self.HIGHEST_C}
            self.assets["it"] |= band | {"max_kw": max_kw}
            self.edges_c = {-1: 0 * air_c + self.LOWEST_C, 1: 0 * air_c + self.HIGHEST_C}
        else:  # The band reaches 1 K from what the last two weeks had at that time of day.
            by_day = air_c.reshape(days, PER_DAY)
            usual = [by_day[max(day - 14, 0) : day + 1].mean(axis=0) for day in range(days)]
            self.edges_c = {sign: np.concatenate(usual) + sign for sign in (-1, 1)}

    def longest(self, sign: int, starts: Ints, most: int = PER_DAY) -> Ints:
        """Bisect for the longest hold that adds no noticeable discomfort, then or afterwards."""
        limit = self._fed_ticks(starts, most) if sign > 0 else min(most, self.DAILY_BLOCK)
        return _bisect(starts, limit, partial(self._goes_unnoticed, sign))

    def _goes_unnoticed(self, sign: int, starts: Ints, holds: Ints) -> Flags:
        """Return whether each hold adds few enough kelvin hours outside the band."""
        house, added_k_h = self._rewind(starts), np.zeros(len(starts))
        for tick in range(int(holds.max()) + self.AFTERMATH):
            house.step(self.conditions(starts + tick), sign * (tick < holds))
            airs_c = np.array([house.sensed_c, self._states["sensed_c"][starts + tick + 1]])
            beyond_k, usual_k = np.maximum(sign * (airs_c - self.edges_c[sign][starts + tick]), 0)
            added_k_h += (beyond_k - usual_k) * TICK_H * (tick < holds + self.AFTERMATH)
        return added_k_h <= self.NOTICEABLE_K_H


class BatteryTrial(Trial):
    """A battery beside PV. The agent is told neither its wear nor its floor.

    Under "timer" it also charges from the grid each night, and under "price" in the cheapest hours.
    """

    RUNS = ("self-consumption", "timer", "price")

    def __init__(self, number: int, days: int, sun: Floats | None = None, run: str = "") -> None:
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
        if run == "timer":
            night = habits.period(days, random.integers(0, 5) / 2, int(random.integers(3, 6)))
            self.device.controller = _charge_from_grid(night, random.uniform(0.55, 0.9))
        elif run == "price":
            self.prices = habits.prices(random, days)
            cheap = habits.is_cheap(self.prices, int(random.integers(2, 5)))
            self.device.controller = _charge_from_grid(cheap, 1.0)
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

    def longest(self, sign: int, starts: Ints, most: int = PER_DAY) -> Ints:
        """Count for as long as the battery keeps up its full power."""
        battery, ticks = self._rewind(starts), np.zeros_like(starts)
        for tick in range(most):
            power_kw = battery.step(Conditions(0, TICK_H), sign)
            ticks += (ticks == tick) & (sign * power_kw >= 0.98 * battery.max_kw)
        return ticks

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        return super().moved_kw(sign, start, ticks) + (sign < 0) * self.device.max_kw


def _charge_from_grid(charges: Floats, level: float) -> Controller:
    """Charge to `level` and keep it in the ticks of `charges`, and follow the surplus otherwise."""

    def control(battery: Battery, now: Conditions) -> Number:
        usual_kw = follow_surplus(battery, now)
        if not charges[now.local_s // TICK_S]:
            return usual_kw
        return np.maximum(usual_kw, battery.max_kw * (battery.soc < level))

    return control


class CarTrial(Trial):
    """A car and its stays at home. Unless `run` is given, every third one waits for a timer.

    Under "two-cars" a third of the stays are a slower car's. Under "full" it needs nothing for
    five days.
    """

    RUNS = ("at-once", "timer", "price", "surplus", "two-cars", "full")
    NOTICEABLE_KWH, LEAST_KW = 0.1, 1.4

    def __init__(self, number: int, days: int, stays: list[Stay], run: str = "") -> None:
        random, count = np.random.default_rng([6, number]), days * PER_DAY
        run, rate_kw = run or self.RUNS[number % 3 == 2], (3.6, 7.2, 11.0)[number // 2 % 3]
        self.device = car = Car(charge_from(0), rate_kw)
        self.log, self.assets = {}, {"it": {"kind": "ev"}}
        allowed = np.ones(count)
        if run == "price":
            self.prices = habits.prices(random, days)
            allowed = habits.is_cheap(self.prices, 8, day_start_h=16)
        elif run == "surplus":
            surplus_kw = self._add_pv(random.uniform(7, 11) * habits.sunshine(random, days))
            allowed = np.minimum(surplus_kw / rate_kw, 1) * (surplus_kw > self.LEAST_KW)
        elif run != "at-once":
            allowed = np.where((hour_of_day(days) - 23) % 24 < 13, 1.0, 0.0)
        power_kw, wanted_kwh, max_kw, self._unmet_kwh = np.zeros((4, count))
        self._leaves, self._inputs = np.arange(count), {"allowed": allowed}
        self._states = {"wanted_kwh": wanted_kwh, "max_kw": max_kw}
        for first, last, kwh in stays:
            car.max_kw = rate_kw / (2 if run == "two-cars" and random.random() < 1 / 3 else 1)
            car.wanted_kwh = kwh * (run != "full" or not 0 <= first / PER_DAY - days * 0.6 < 5)
            for tick in range(first, min(last, count)):
                wanted_kwh[tick], max_kw[tick], self._leaves[tick] = (
                    car.wanted_kwh,
                    car.max_kw,
                    last,
                )
                power_kw[tick] = car.step(self.conditions(tick))
            self._unmet_kwh[first:last] = car.wanted_kwh
        self._log_power(power_kw)
        self.log["it.plugged"] = (self._leaves > np.arange(count)).astype(float)

    def longest(self, sign: int, starts: Ints, most: int = PER_DAY) -> Ints:
        """Count a pause while the car can still catch up, and a boost while it takes full power."""
        limit = np.minimum(self._leaves[starts] - starts, most)
        if sign < 0:
            return _bisect(starts, limit, self._catches_up)
        car, ticks = self._rewind(starts), np.zeros_like(starts)
        for _ in range(most):
            ticks += car.step(Conditions(0, TICK_H), INCREASE) >= 0.9 * car.max_kw
        return np.asarray(np.minimum(ticks, limit))

    def _catches_up(self, starts: Ints, holds: Ints) -> Flags:
        """Return whether the car leaves as full after each pause as it did without it."""
        car, staying = self._rewind(starts), self._leaves[starts] - starts
        for tick in range(min(int(staying.max()), 2 * PER_DAY)):
            car.step(self.conditions(starts + tick), -1 * ((tick < holds) | (tick >= staying)))
        return np.asarray(car.wanted_kwh <= self._unmet_kwh[starts] + self.NOTICEABLE_KWH)

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        usual_kw = super().moved_kw(-1, start, ticks)
        full_kw = float(self._states["max_kw"][start : start + ticks].mean())
        return usual_kw if sign < 0 else full_kw - usual_kw
