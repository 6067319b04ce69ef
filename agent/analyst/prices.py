"""Loads files of prices, and works out what a forecast's errors cost."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from agent.analyst.files.sheet import Hints
from agent.analyst.task import WATTS, Columns, Task, load_prices
from agent.common.errors import UserError
from forecasting.core.arrays import Floats
from forecasting.evaluation.costs import Profile, Valuation, daily_profile, resample

WATT_HOURS = {f"{unit}h".lower(): size for unit, size in WATTS.items()}
SIGNS = {"€": "EUR", "euro": "EUR", "£": "GBP", "$": "$", "kr": "kr"}
HUNDREDTHS = {"ct": "EUR", "eurct": "EUR", "p": "GBP", "pence": "GBP", "rp": "CHF"}
CODES = "aud bgn cad chf czk dkk eur gbp huf jpy nok nzd pln ron sek usd cent cents ore öre øre"


@dataclass(frozen=True)
class Pricing:
    currency: str
    files: dict[str, str]  # by market: "prices", "imbalance_prices"
    profile_from: str  # the market that gave the daily price profile
    floored: bool
    valuation: Valuation


@dataclass(frozen=True)
class Market:
    path: Path
    read: Columns

    def aligned_to(self, task: Task) -> Floats:
        series = task.series
        return resample(self.read.series, series.start_s, series.step_s, len(series.values))


def load_markets(files: dict[str, Path], hints: Hints) -> dict[str, Market]:
    markets = {name: Market(path, load_prices(path, hints.zone)) for name, path in files.items()}
    for market in markets.values():
        if market.read.unit in WATTS:
            cause = f"{market.path} has {market.read.name}, a power, where its prices should be"
            raise UserError(cause, "give a file with the time and a price")
    return markets


def with_error_costs(task: Task, markets: dict[str, Market]) -> Task:
    """Return the task with a daily price profile, for models that weigh errors by price."""
    if not markets:
        return task
    costs = tuple(_profile(task, markets)[1].prices.tolist())
    return replace(task, subject=replace(task.subject, error_costs=costs))


def value_errors(task: Task, markets: dict[str, Market], unit: str | None) -> Pricing:
    """Return what errors cost in each market. `unit` is for prices whose column names none."""
    if (size := WATT_HOURS.get(task.sum_unit.lower())) is None:
        cause = f"the errors of {task.column} cannot be priced, as it is not known to be a power"
        raise UserError(cause, "give its --unit")
    units = {name: _unit_of(market, unit) for name, market in markets.items()}
    currency, *others = sorted({currency for currency, _ in units.values()})
    if others:
        raise UserError(
            f"the prices are in both {currency} and {others[0]}", "convert one of the files"
        )
    per_step = {name: per_wh * size * task.step_weight for name, (_, per_wh) in units.items()}
    prices = {name: market.aligned_to(task) * per_step[name] for name, market in markets.items()}
    origin, profile = _profile(task, markets)
    files = {name: market.path.name for name, market in markets.items()}
    valuation = Valuation(prices, profile.prices * per_step[origin])
    return Pricing(currency, files, origin, profile.floored, valuation)


def parse_price_unit(text: str) -> tuple[str, float] | None:
    """Return the currency, and what a price of 1 means in that currency per watt-hour."""
    words = [w for w in re.findall(r"[^\W\d_]+|[€£$]", text.lower()) if w not in ("per", "pro")]
    money, energy = next((pair for pair in pairwise(words) if pair[1] in WATT_HOURS), ("", "wh"))
    per_wh = 1 / WATT_HOURS[energy]
    if money in HUNDREDTHS:
        return HUNDREDTHS[money], per_wh / 100
    if money in CODES.split():
        return money.upper(), per_wh
    return (SIGNS[money], per_wh) if money in SIGNS else None


def _unit_of(market: Market, given: str | None) -> tuple[str, float]:
    if found := parse_price_unit(market.read.name) or parse_price_unit(given or ""):
        return found
    cause = f"{market.path} does not say what unit {market.read.name} has"
    raise UserError(cause, "give --price-unit, such as EUR/MWh or ct/kWh")


def _profile(task: Task, markets: dict[str, Market]) -> tuple[str, Profile]:
    name = "imbalance_prices" if "imbalance_prices" in markets else "prices"
    profile = daily_profile(markets[name].read.series, task.calendar, task.series.step_s)
    if profile is None:
        cause = f"{markets[name].path} lacks some time of day, or has no price but zero"
        raise UserError(cause, "give a whole day of prices at least")
    return name, profile
