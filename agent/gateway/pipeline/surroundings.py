"""What a device's controller may follow: the local clock, prices and the home's surplus."""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np

from agent.gateway.pipeline.assets.base import Asset, Surroundings
from agent.gateway.pipeline.description import HOME_LOAD, Site
from agent.gateway.pipeline.inputs import Inputs
from forecasting.core.arrays import Floats
from forecasting.core.model import Forecast
from forecasting.core.time import STEP_S, STEPS_PER_DAY


def prices_from_midnight(
    site: Site, inputs: Inputs, now_s: float, steps: int
) -> tuple[int, Floats]:
    """Return the local step, and the prices from local midnight until `steps` from that one."""
    local_step = int(now_s + site.calendar.offset_s(now_s)) // STEP_S
    passed = local_step % STEPS_PER_DAY
    prices = inputs.prices(now_s, (int(now_s) // STEP_S - passed) * STEP_S, passed + steps)
    return local_step, _unknown_prices(passed + steps) if prices is None else prices


def surroundings(
    site: Site,
    assets: list[Asset],
    inputs: Inputs,
    start_s: int,
    values: Mapping[str, float | None],
) -> dict[str, Surroundings]:
    """Return each asset's surroundings in a quarter hour, given its measured means."""
    local_step, prices = prices_from_midnight(site, inputs, start_s, STEPS_PER_DAY)
    price = float(prices[local_step % STEPS_PER_DAY])
    if not _has_surplus(assets):
        around = Surroundings(local_step, math.nan, price, prices[:STEPS_PER_DAY])
        return {each.name: around for each in assets}
    has_grid = any(each.settings.kind == "grid" for each in assets)

    def surplus_kw(asset: Asset) -> float:
        # The meter has seen the others already, so only those that do not count are taken out.
        signs = {each: asset.surplus_sign(each) - has_grid * each.load_sign for each in assets}
        powers = [(sign, values[each.series("power_kw")]) for each, sign in signs.items() if sign]
        return sum(sign * (math.nan if kw is None else kw) for sign, kw in powers)

    def total_kw(kind: str) -> float:
        counted = (each for each in assets if each.settings.kind == kind and each.load_sign)
        powers = [values[each.series("power_kw")] for each in counted]
        return sum(math.nan if kw is None else kw for kw in powers) if powers else math.nan

    meters = total_kw("grid"), total_kw("pv")
    return {
        each.name: Surroundings(
            local_step, surplus_kw(each), price, prices[:STEPS_PER_DAY], *meters
        )
        for each in assets
    }


def surplus_parts(
    asset: Asset, assets: list[Asset], forecasts: Mapping[str, Forecast]
) -> list[tuple[int, Forecast]]:
    """Return the forecasts that add up to an asset's surplus, each with its sign."""
    signs = {each.series("power_kw"): asset.surplus_sign(each) for each in assets} | {HOME_LOAD: -1}
    parts = [(sign, forecasts[name]) for name, sign in signs.items() if sign and name in forecasts]
    return parts if _has_surplus(assets) else []


@cache
def _unknown_prices(steps: int) -> Floats:
    return np.broadcast_to(np.nan, steps)


def _has_surplus(assets: list[Asset]) -> bool:
    """Return whether there is a grid meter, or at least a PV array to stand in for one."""
    return any(each.load_sign > 0 for each in assets)
