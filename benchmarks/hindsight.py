"""Runs the demo's devices in random homes, and judges in hindsight what each could have offered."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import msgspec
import numpy as np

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
    Device,
    House,
    Tank,
)
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.replay import Input, replay
from benchmarks import habits
from benchmarks.habits import PER_DAY, START_S, Stay, hour_of_day, slow_noise
from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, TICK_H, TICK_S

EVERY_S = 19 * HOUR_S  # Offers that are made this far apart meet every time of day.


class Trial(ABC):
    """A simulated home's log, and the truth about its flexible asset, which is called "it"."""

    assets: dict[str, dict[str, object]]
    log: dict[str, Floats]
    device: Device
    prices: Floats | None = None  # by tick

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

    def _add_pv(self, pv_kw: Floats) -> Floats:
        """Give the home a grid meter, PV and a steady load, and return its surplus."""
        self.assets |= {"grid": {"kind": "grid"}, "pv": {"kind": "pv"}}
        self.log |= {"pv.power_kw": pv_kw, "grid.power_kw": 0.3 - pv_kw}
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

    def conditions(self, tick: Ints | int) -> Conditions:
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
            tank.step(now := self.conditions(starts + tick), sign)
            top_c, usual_c = tank.water_c[-1], self._states["water_c"][-1, starts + tick + 1]
            is_warm = top_c >= np.minimum(Tank.TAP_C, usual_c)
            ticks += (ticks == tick) & (top_c <= Tank.MAX_C) & (is_warm | (now.draw_kw == 0))
        return ticks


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
        barred = np.append(np.flatnonzero(self._inputs["allowed"] == 0), 2**30)
        return low if sign < 0 else np.minimum(low, barred[barred.searchsorted(starts)] - starts)

    def _discomfort(self, sign: int, starts: Ints, holds: Ints, most: int) -> Floats:
        """Return the kelvin hours outside the band so far, by tick and then by start."""
        house, beyond = self._rewind(starts), []
        for tick in range(most + self.AFTERMATH):
            house.step(self.conditions(starts + tick), sign * (tick < holds))
            beyond.append(
                np.maximum(sign * (house.sensed_c - self.edges_c[sign][starts + tick]), 0)
            )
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

    def longest(self, sign: int, starts: Ints) -> Ints:
        """Count a pause while the car can still catch up, and a boost while it takes full power."""
        staying = self._leaves[starts] - starts
        low, high = np.zeros_like(starts), np.minimum(staying, PER_DAY) + 1
        if sign > 0:
            car = self._rewind(starts)
            for _ in range(PER_DAY):
                low += car.step(Conditions(0, TICK_H), INCREASE) >= 0.9 * car.max_kw
            return np.asarray(np.minimum(low, staying))
        while (high - low > 1).any():
            car, middle = self._rewind(starts), (low + high) // 2
            for tick in range(min(int(staying.max()), 2 * PER_DAY)):
                is_barred = (tick < middle) | (tick >= staying)
                car.step(self.conditions(starts + tick), -1 * is_barred)
            fine = car.wanted_kwh <= self._unmet_kwh[starts] + self.NOTICEABLE_KWH
            low, high = np.where(fine, middle, low), np.where(fine, high, middle)
        return low

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        usual_kw = super().moved_kw(-1, start, ticks)
        full_kw = float(self._states["max_kw"][start : start + ticks].mean())
        return usual_kw if sign < 0 else full_kw - usual_kw
