"""Simulated homes under one sky, and all that their agents publish."""

import json
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np

from agent.common.contract.site import Measurement
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.replay import replay
from benchmarks.homes import battery, house
from benchmarks.homes.base import START_S, TICK_S, Home, clock, spells, sunshine
from benchmarks.homes.boiler import USUAL_SHARING, Household
from benchmarks.homes.car import Car, commuter
from forecasting.core.calendar import Calendar
from forecasting.core.time import HOUR_S

ASSETS = ("boiler", "heat_pump", "battery", "car")
EVERY_S = 19 * HOUR_S

Post = tuple[float, str, str]  # when, the topic below the site's name, and the payload


def home_in(town: int, asset: str, number: int, days: int, sharing: float = USUAL_SHARING) -> Home:
    dice, seed = np.random.default_rng([6, town]), 1000 * town + number
    sun = sunshine(dice, days)
    outdoor_c = 3 + 4 * spells(dice, days, 60) - 3 * np.cos((clock(days) - 3) * np.pi / 12)
    # Left alone, these two would each make up a sun of their own.
    if asset == "heat_pump":
        with mock.patch.object(house, "sunshine", return_value=sun):
            return house.House(seed, days, outdoor_c)
    if asset == "battery":
        with mock.patch.object(battery, "sunshine", return_value=sun):
            return battery.SolarBattery(seed, days)
    if asset == "car":
        return Car(seed, days, commuter(seed, days))
    return Household(number, days, town, sharing)


def posts(home: Home, asset: str, kept: Path | None = None) -> list[Post]:
    """`kept` is a file that saves running the agent a second time."""
    if kept and kept.exists():
        return msgspec.json.decode(kept.read_bytes(), type=list[Post])
    found = list(_replayed(home, asset))
    if kept:
        kept.write_text(json.dumps(found))
    return found


def _replayed(home: Home, asset: str) -> Iterator[Post]:
    assets = {
        asset if name == "it" else name: msgspec.convert(table, KINDS[str(table["kind"])].Settings)
        for name, table in home.assets.items()
    }
    names = [name.replace("it.", f"{asset}.") for name in home.log]
    rows = (
        (START_S + tick * TICK_S, dict(zip(names, row, strict=True)))
        for tick, row in enumerate(np.array(list(home.log.values())).T.tolist())
    )
    now_s = float(START_S)
    for message in replay(Site("site", Calendar(), assets), rows, TICK_S, EVERY_S):
        payload = message.payload
        if isinstance(payload, Measurement):
            now_s = max(now_s, payload.start.timestamp() + payload.step_s)
            if not payload.final:
                continue
        elif issued := getattr(payload, "issued", None):
            now_s = max(now_s, issued.timestamp())
        yield now_s, message.topic.split("/", 3)[3], message.encoded().decode()
