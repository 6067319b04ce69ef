"""Simulated homes that share a town's weather, and all that their agents publish."""

import json
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from agent.common.contract.site import Measurement
from benchmarks.habits import START_S, USUAL_SHARING, commuter, sunshine, winter_c
from benchmarks.hindsight import BatteryTrial, CarTrial, HouseTrial, TankTrial, Trial

ASSETS = ("boiler", "heat_pump", "battery", "car")

Post = tuple[float, str, str]  # A message's time, its topic below the site's name, and its payload.


def home_in(town: int, asset: str, number: int, days: int, sharing: float = USUAL_SHARING) -> Trial:
    """Return one of the town's homes that has that kind of asset."""
    random, seed = np.random.default_rng([6, town]), 1000 * town + number
    sun = sunshine(random, days)
    if asset == "heat_pump":
        return HouseTrial(seed, days, winter_c(random, days), sun=sun)
    if asset == "battery":
        return BatteryTrial(seed, days, sun)
    if asset == "car":
        return CarTrial(seed, days, commuter(seed, days))
    return TankTrial(number, days, town, sharing)


def posts(home: Trial, asset: str, cache: Path | None = None) -> list[Post]:
    """Return what the home's agent publishes. A `cache` file saves running it a second time."""
    if cache and cache.exists():
        return msgspec.json.decode(cache.read_bytes(), type=list[Post])
    found = list(_replay(home, asset))
    if cache:
        cache.write_text(json.dumps(found))
    return found


def _replay(home: Trial, asset: str) -> Iterator[Post]:
    now_s = float(START_S)
    for message in home.messages(asset):
        payload = message.payload
        if isinstance(payload, Measurement):
            now_s = max(now_s, payload.start.timestamp() + payload.step_s)
            if not payload.final:
                continue
        elif issued := getattr(payload, "issued", None):
            now_s = max(now_s, issued.timestamp())
        yield now_s, message.topic.split("/", 3)[3], message.encoded().decode()
