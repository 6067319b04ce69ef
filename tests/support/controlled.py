"""Simulated homes whose asset, always called "it", obeys an aggregator's controller.

Each gives a row of readings for every five minutes. `forced` gives -1, 0 or 1 for a row's number.
"""

import json
from copy import deepcopy

import numpy as np

from agent.common.contract.site import Flexibility, Forecast
from agent.gateway.pipeline.pipeline import Pipeline
from benchmarks.homes.house import House
from tests.support.sites import BOILER, GRID, MONDAY, stamp
from tests.support.tank import showers, tank_rows

TICK_S, PER_HOUR, PER_DAY = 300, 12, 288
LOAD_KW = 0.4
ASSETS = {
    "boiler": BOILER.replace("assets.boiler", "assets.it"),
    "heat_pump": '[assets.it]\nkind = "heat_pump"\nmax_kw = 2.4\n',
    "battery": '[assets.it]\nkind = "battery"\ncapacity_kwh = 8\nmax_kw = 3\nefficiency = 1\n',
    "ev": '[assets.it]\nkind = "ev"\n',
}
ASSETS = {kind: GRID + table for kind, table in ASSETS.items()}
ASSETS["battery"] += '[assets.pv]\nkind = "pv"\n'


def boiler(days, forced):
    minutes = list(
        tank_rows(
            days * 1440,
            showers,
            setpoint=lambda minute: 75 if forced(minute // 5) > 0 else 60,
            allowed=lambda minute: forced(minute // 5) >= 0,
        )
    )
    for first in range(0, len(minutes), 5):
        row = {name.replace("boiler", "it"): value for name, value in minutes[first][0].items()}
        power_kw = np.mean([each["boiler.power_kw"] for each, _ in minutes[first : first + 5]])
        yield row | {"it.power_kw": float(power_kw)}


def heat_pump(days, forced, number=2):
    """By default one that modulates, with radiators."""
    house, dice = House(number, days), np.random.default_rng(0)
    state = house._states[:, 0]
    for tick in range(days * PER_DAY):
        indoor_c = round(state[0] + dice.normal(0, 0.04), 1)
        state = house._step(state, tick, forced(tick))
        outdoor_c = house.log["it.outdoor_c"][tick]
        row = {"it.power_kw": state[3], "it.indoor_c": indoor_c, "it.outdoor_c": outdoor_c}
        yield {name: float(value) for name, value in row.items()}


def battery(days, forced):
    content_kwh = 4.0
    for tick in range(days * PER_DAY):
        pv_kw = max(0.0, 3 - (tick % PER_DAY / PER_HOUR - 12) ** 2 / 6)
        wanted_kw = np.clip(3 * forced(tick) or pv_kw - LOAD_KW, -3, 3)
        limits = (0.4 - content_kwh) * PER_HOUR, (8 - content_kwh) * PER_HOUR
        power_kw = float(np.clip(wanted_kw, *limits))
        soc_pct = round(12.5 * content_kwh)
        yield {"it.power_kw": power_kw, "it.soc_pct": soc_pct, "pv.power_kw": pv_kw}
        content_kwh += power_kw / PER_HOUR


def ev(days, forced):
    """It is there from 18:00 to 07:00, wants 14 kWh, and waits for a timer at 22:00."""
    wanted_kwh = 0.0
    for tick in range(days * PER_DAY):
        hour = tick % PER_DAY / PER_HOUR
        wanted_kwh = 14.0 if hour == 18 else wanted_kwh
        is_there = not 7 <= hour < 18
        charges = is_there and (forced(tick) > 0 or (not forced(tick) and not 18 <= hour < 22))
        power_kw = min(7.0, wanted_kwh * PER_HOUR) * charges
        wanted_kwh -= power_kw / PER_HOUR
        yield {"it.power_kw": power_kw, "it.plugged": float(is_there)}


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
            self.pipeline.observe(self.now_s, log[self.tick], 900)
            if quarters := self.pipeline.advance(self.now_s):
                keep(quarters)
        return self

    def fork(self):
        return deepcopy(self)

    def outlook(self):
        """Forecasts by series, and the offer of "it"."""
        return {
            ".".join(each.topic.split("/")[4:]): each.payload
            for each in self.pipeline.outlook(self.now_s)
            if isinstance(each.payload, Forecast | Flexibility)
        }
