"""Logs of the demo's devices under simple habits, and a pipeline to feed them to.

`rows` gives readings of an asset called "it" for every five minutes, and `forced` gives its
command (-1, 0 or 1) for a row's number.
"""

import json
from copy import deepcopy

import numpy as np

from agent.common.contract.site import Flexibility, Forecast
from agent.demo import controllers
from agent.demo.devices import NORMAL, WATER_KWH_PER_LITRE_K, Battery, Car, Conditions, Tank
from agent.gateway.pipeline.pipeline import Pipeline
from benchmarks.hindsight import HouseTrial
from forecasting.core.time import STEP_S, TICK_H, TICK_S
from tests.support.sites import BOILER, GRID, MONDAY, stamp

PER_HOUR, PER_DAY = 12, 288
LOAD_KW = 0.4
ASSETS = {
    "boiler": BOILER.replace("assets.boiler", "assets.it"),
    "heat_pump": '[assets.it]\nkind = "heat_pump"\nmax_kw = 2.4\n',
    "battery": '[assets.it]\nkind = "battery"\ncapacity_kwh = 8\nmax_kw = 3\nefficiency = 1\n',
    "ev": '[assets.it]\nkind = "ev"\n',
}
ASSETS = {kind: GRID + table for kind, table in ASSETS.items()}
ASSETS["battery"] += '[assets.pv]\nkind = "pv"\n'


def tank_rows(
    minutes,
    taps,
    heights=(0.25, 0.75),
    *,
    setpoint=lambda _: 60,
    band=5,
    allowed=lambda _: 1,
    gain=lambda _: 0.0,
    command=lambda _: NORMAL,
    heater_kw=3.0,
    **physics,
):
    """Yield each minute's readings and true draw in kWh. `taps` gives litres by minute."""
    thermostat = controllers.thermostat(lambda local_s: setpoint(local_s // 60), band)
    physics = {"layers": 200, "mixing_layers": 2, "cold_c": 10, "loss_w_per_k": 1.5} | physics
    tank = Tank(
        lambda tank, now: thermostat(tank, now) * allowed(now.local_s // 60), heater_kw, **physics
    )
    for minute in range(minutes):
        shown = tank.probes_c(heights) or {
            "stored_kwh": float((tank.water_c - tank.cold_c).sum() * WATER_KWH_PER_LITRE_K)
        }
        now = Conditions(60 * minute, 1 / 60, gains_kw=gain(minute), draw_l=taps(minute))
        shown["power_kw"] = float(tank.step(now, command(minute)))
        yield {f"boiler.{name}": value for name, value in shown.items()}, tank.drawn_kwh


def showers(minute):
    """Return the litres of showers at 07:20 and 19:20 UTC, whose cold reaches the lower probe."""
    return 8 * (440 <= minute % 720 < 448)


def boiler(days, forced):
    minutes = list(tank_rows(days * 1440, showers, command=lambda minute: forced(minute // 5)))
    for first in range(0, len(minutes), 5):
        row = {name.replace("boiler", "it"): value for name, value in minutes[first][0].items()}
        power_kw = np.mean([each["boiler.power_kw"] for each, _ in minutes[first : first + 5]])
        yield row | {"it.power_kw": float(power_kw)}


def heat_pump(days, forced, number=2):
    """Yield the readings of a heat pump, by default one that modulates and feeds radiators."""
    log = HouseTrial(number, days, commands=forced).log
    for tick in range(days * PER_DAY):
        yield {name: float(values[tick]) for name, values in log.items()}


def battery(days, forced):
    """Yield the readings of a battery without losses or taper, under a sun that never fails."""
    it = Battery(
        controllers.follow_surplus, 3.0, capacity_kwh=8, floor=0.05, taper_from=0.999, losses=0
    )
    for tick in range(days * PER_DAY):
        pv_kw, soc_pct = max(0.0, 3 - (tick % PER_DAY / PER_HOUR - 12) ** 2 / 6), 100 * it.soc
        now = Conditions(tick * TICK_S, TICK_H, surplus_kw=pv_kw - LOAD_KW)
        power_kw = float(it.step(now, forced(tick)))
        yield {"it.power_kw": power_kw, "it.soc_pct": round(soc_pct), "pv.power_kw": pv_kw}


def ev(days, forced):
    """Yield the readings of a car that stays from 18:00 to 07:00, and charges 14 kWh from 22:00."""
    car = Car(controllers.charge_from(22), 7.0, taper_kwh=0.01)
    for tick in range(days * PER_DAY):
        hour = tick % PER_DAY / PER_HOUR
        if hour == 18:
            car.arrived_s, car.wanted_kwh = tick * TICK_S, 14.0
        car.plugged = not 7 <= hour < 18
        power_kw = float(car.step(Conditions(tick * TICK_S, TICK_H), forced(tick)))
        yield {"it.power_kw": power_kw, "it.plugged": float(car.plugged)}


def rows(kind, days, forced=lambda _: 0, **options):
    found = list(globals()[kind](days, forced, **options))
    for tick, row in enumerate(found):
        load_kw = LOAD_KW + tick * 7 % 5 / 1000
        row["grid.power_kw"] = load_kw + row["it.power_kw"] - row.get("pv.power_kw", 0)
    return found


def notice(start_s, end_s, name="a", direction="reduce", asset="it", **more):
    times = {"start": stamp(start_s), "end": stamp(end_s)}
    return json.dumps({"id": name, "asset": asset, "direction": direction} | times | more).encode()


class Run:
    """A pipeline, and how far it has been fed."""

    def __init__(self, place):
        self.pipeline, self.tick = Pipeline(place, MONDAY), 0

    @property
    def now_s(self):
        return MONDAY + self.tick * TICK_S

    def until(self, log, tick, keep=lambda quarters: None):
        for self.tick in range(self.tick, tick + 1):  # noqa: B020
            self.pipeline.observe(self.now_s, log[self.tick], STEP_S)
            if quarters := self.pipeline.advance(self.now_s):
                keep(quarters)
        return self

    def fork(self):
        return deepcopy(self)

    def outlook(self):
        """Return the forecasts by series, and the offer of "it"."""
        return {
            ".".join(each.topic.split("/")[4:]): each.payload
            for each in self.pipeline.outlook(self.now_s)
            if isinstance(each.payload, Forecast | Flexibility)
        }
