"""The town's homes as they run: a device whose relay follows a real pipeline's signal."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Any, Self

import msgspec
import numpy as np

from agent.common.contract.site import Message, Signal
from agent.demo.controllers import boost_on_surplus
from agent.demo.devices import INCREASE, NORMAL, REDUCE, Conditions, Tank
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import Pipeline
from benchmarks import habits
from benchmarks.habits import PER_DAY, START_S, USUAL_SHARING
from benchmarks.hindsight import BatteryTrial, CarTrial, HouseTrial, TankTrial, Trial
from forecasting.core.arrays import Floats
from forecasting.core.calendar import Calendar
from forecasting.core.time import STEP_S, TICK_H, TICK_S

COMMANDS = {"reduce": REDUCE, "normal": NORMAL, "increase": INCREASE}


class LiveHome(ABC):
    """A trial gives the home's weather and habits. Its device is run anew, under commands."""

    asset: str
    runs: Sequence[str]  # the ways in which such an asset is run
    noticeable = 0.0  # So much more discomfort than without the activation is noticed.
    aftermath = PER_DAY // 6  # For so many ticks afterwards, discomfort still counts.

    def __init__(self, town: int, number: int, days: int) -> None:
        random = np.random.default_rng([6, town])
        self.sun, self.outdoor_c = habits.sunshine(random, days), habits.winter_c(random, days)
        self.prices = habits.prices(random, days)
        self.name, self.run = f"{self.asset}-{number}", self.runs[number % len(self.runs)]
        self.inputs: dict[str, Floats] = {}  # They replace the trial's conditions of that name.
        self.trial = trial = self._trial(town, number, days)
        self.device: Any = trial.device
        trial.assets["it"]["follows_signal"] = True
        assets = {
            self.asset if name == "it" else name: msgspec.convert(
                table, KINDS[str(table["kind"])].Settings
            )
            for name, table in trial.assets.items()
        }
        self.pipeline = Pipeline(Site(self.name, Calendar(), assets), START_S)
        self.tick = 0
        self.command: float = NORMAL  # A share of a command sets a battery's power.
        self._price_inputs = tuple(trial.price_inputs())

    def fork(self, *, with_agent: bool = True) -> Self:
        """Return a copy that goes its own way from here."""
        twin = copy(self)
        twin.device = copy(self.device)
        if with_agent:
            twin.pipeline = deepcopy(self.pipeline)
        return twin

    def read(self) -> list[Message]:
        """Show the agent the home's state, and return the final measurements that this closes."""
        now_s, pipeline = START_S + self.tick * TICK_S, self.pipeline
        while self._price_inputs and self._price_inputs[0].time_s <= now_s:
            pipeline.inputs.receive(now_s, "prices", self._price_inputs[0].payload)
            self._price_inputs = self._price_inputs[1:]
        self._observe(self._readings())
        return [pipeline.measurement(each) for each in pipeline.advance(now_s) if each.final]

    def follow(self) -> list[Message]:
        """Set the relay by the signals that are due, and return them."""
        signals = self.pipeline.signals(START_S + self.tick * TICK_S)
        for each in signals:
            assert isinstance(each.payload, Signal)
            self.command = COMMANDS[each.payload.state]
            if each.payload.target_kw:
                self.command = each.payload.target_kw / self.device.max_kw
        return signals

    def live(self) -> None:
        """Run the device for a tick, and show the agent its power."""
        log, tick = self.trial.log, self.tick
        power_kw = float(self.device.step(self._conditions(), self.command))
        others: dict[str, float] = {
            name: log[name][tick] for name in ("grid.power_kw", "pv.power_kw") if name in log
        }
        if others:
            others["grid.power_kw"] += power_kw - log["it.power_kw"][tick]
        self._observe({"power_kw": power_kw}, others)
        self.tick += 1

    def course(self, commands: Sequence[float], ticks: int) -> tuple[Floats, float]:
        """Return the powers and the discomfort that would follow from commands, and then none."""
        home, powers_kw, discomfort = self.fork(with_agent=False), [], 0.0
        for step in range(ticks):
            now = home._conditions()
            powers_kw.append(home.device.step(now, commands[step] if step < len(commands) else 0))
            discomfort += home._discomfort(now)
            home.tick += 1
        return np.array(powers_kw, float), discomfort

    def _observe(self, own: dict[str, float], others: dict[str, float] | None = None) -> None:
        readings = {f"{self.asset}.{name}": value for name, value in own.items()} | (others or {})
        values = {series: float(value) for series, value in readings.items()}
        self.pipeline.observe(START_S + self.tick * TICK_S, values, STEP_S)

    def _conditions(self) -> Conditions:
        now = self.trial.conditions(self.tick)
        for name, values in self.inputs.items():
            setattr(now, name, values[self.tick])
        return now

    @abstractmethod
    def _trial(self, town: int, number: int, days: int) -> Trial: ...

    @abstractmethod
    def _readings(self) -> dict[str, float]: ...

    def _discomfort(self, now: Conditions) -> float:
        return 0.0


class LiveTank(LiveHome):
    """Its discomfort is in kelvin: of a tap that runs cool, or of water well above its limit."""

    asset, runs = "boiler", ("thermostat", "timer", "thermostat", "price", "surplus")
    SCALDING_C = Tank.MAX_C + 2

    def _trial(self, town: int, number: int, days: int) -> Trial:
        trial = TankTrial(number, days, town, USUAL_SHARING)
        trial.assets["it"]["boost_overrides"] = True
        if self.run == "surplus":
            pv_kw = 2.5 * trial.device.max_kw * self.sun
            trial.assets["pv"], trial.log["pv.power_kw"] = {"kind": "pv"}, pv_kw
            trial.log["grid.power_kw"] -= pv_kw
            self.inputs["surplus_kw"] = trial.log["it.power_kw"] - trial.log["grid.power_kw"]
            device = trial.device
            device.controller = boost_on_surplus(device.controller, device.max_kw, Tank.MAX_C - 5)
            return trial
        del trial.assets["grid"], trial.log["grid.power_kw"]  # Its forecast would only cost time.
        if self.run == "timer":
            self.inputs["allowed"] = ((habits.hour_of_day(days) - 22) % 24 < 8).astype(float)
        elif self.run == "price":
            trial.prices, self.inputs["allowed"] = self.prices, habits.is_cheap(self.prices, 8)
        return trial

    def _readings(self) -> dict[str, float]:
        return dict(self.device.probes_c(TankTrial.PROBES))

    def _discomfort(self, now: Conditions) -> float:
        top_c = self.device.water_c.item(-1)
        return float(
            max(Tank.TAP_C - top_c, 0) * (now.draw_kw > 0) + max(top_c - self.SCALDING_C, 0)
        )


class LiveHouse(LiveHome):
    """Its discomfort is in kelvin hours outside the rooms' band."""

    asset, runs = "heat_pump", ("thermostat", "block", "thermostat", "price", "surplus")
    noticeable = HouseTrial.NOTICEABLE_K_H

    def _trial(self, town: int, number: int, days: int) -> Trial:
        kind = 3 * number + 1000 * town  # Its bits choose the heating, so that few homes have all.
        trial = HouseTrial(kind, days, self.outdoor_c, sun=self.sun, run=self.run)
        trial.assets["it"]["boost_overrides"] = True
        self._edges_c = trial.edges_c
        return trial

    def _readings(self) -> dict[str, float]:
        outdoor_c = self.trial.log["it.outdoor_c"][self.tick]
        return {"indoor_c": round(self.device.sensed_c, 1), "outdoor_c": outdoor_c}

    def _discomfort(self, now: Conditions) -> float:
        beyond = (s * (self.device.sensed_c - each[self.tick]) for s, each in self._edges_c.items())
        return float(max(0, *beyond) * TICK_H)


class LiveBattery(LiveHome):
    """Nobody notices a battery, since it keeps its own reserve."""

    asset, runs = "battery", ("self-consumption", "self-consumption", "price")

    def _trial(self, town: int, number: int, days: int) -> Trial:
        trial = BatteryTrial(1000 * town + number, days, self.sun)
        if self.run == "price":
            surplus_kw = trial.log["it.power_kw"] - trial.log["grid.power_kw"]
            trial.prices, is_cheap = self.prices, habits.is_cheap(self.prices, 3) > 0
            self.inputs["surplus_kw"] = np.where(is_cheap, trial.device.max_kw, surplus_kw)
        return trial

    def _readings(self) -> dict[str, float]:
        return {"soc_pct": round(100 * self.device.soc)}


class LiveCar(LiveHome):
    """Its discomfort is the kWh that it lacks when it leaves."""

    asset, runs = "car", ("at-once", "timer", "price")
    noticeable, aftermath = CarTrial.NOTICEABLE_KWH, 2 * PER_DAY // 3

    def _trial(self, town: int, number: int, days: int) -> Trial:
        stays = habits.commuter(1000 * town + number, days)
        self._arrivals = {first: kwh for first, _, kwh in stays}
        return CarTrial(number, days, stays, self.run)

    def _conditions(self) -> Conditions:
        self.device.plugged = bool(self.trial.log["it.plugged"][self.tick])
        self.device.wanted_kwh = self._arrivals.get(self.tick, self.device.wanted_kwh)
        return super()._conditions()

    def _readings(self) -> dict[str, float]:
        return {"plugged": self.trial.log["it.plugged"][self.tick]}

    def _discomfort(self, now: Conditions) -> float:
        leaves = self.device.plugged and not self.trial.log["it.plugged"][self.tick + 1]
        return float(self.device.wanted_kwh) if leaves else 0.0


def live_town(town: int, homes: int, days: int) -> list[LiveHome]:
    """Return homes of which half have a boiler, a fifth each a battery or a heat pump, and cars."""
    pattern = (LiveBattery, LiveHouse, LiveCar, LiveBattery, LiveHouse)
    kinds = [pattern[n // 2 % len(pattern)] if n % 2 else LiveTank for n in range(homes)]
    return [kind(town, kinds[:n].count(kind), days) for n, kind in enumerate(kinds)]
