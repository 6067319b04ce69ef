"""What a pool publishes. These types are the contract that docs/fleet.md describes."""

from typing import Literal

from msgspec import Struct

from agent.site.messages import Outlook, Status


class Counts(Struct):
    sites: int = 0
    online: int = 0
    degraded: int = 0
    offline: int = 0
    stale: int = 0
    badly_forecast: int = 0
    rejected: int = 0


class PoolStatus(Status, omit_defaults=True):
    counts: Counts | None = None  # the last will has none


class Spread(Struct):
    """Sums over the sites, from which a pool of pools works out its own bands."""

    sd: list[float]
    common: list[float]
    own: list[float]
    skew: list[float]
    offsets: dict[str, list[float]]


class PoolForecast(Outlook, omit_defaults=True):
    unit: str
    model: str
    sites: int
    correlation: float
    correlation_basis: Literal["prior", "learnt"]
    mean: list[float]
    quantiles: dict[str, list[float]]
    spread: Spread
    energy_kwh: dict[str, list[float]] | None = None
    energy_spread: Spread | None = None


class PoolShift(Struct):
    duration_s: int
    assets: list[int]
    power_kw: list[float]
    firm_kw: list[float]
    sites_firm_kw: list[float]
    common_kw: list[float]
    own_kw: list[float]


class PoolFlexibility(Outlook):
    sites: int
    confidence: float
    baseline_kw: list[float]
    reduce: list[PoolShift]
    increase: list[PoolShift]
