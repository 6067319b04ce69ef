"""The payloads that a pool publishes, as docs/fleet.md describes them."""

from typing import Annotated, Literal

from msgspec import Struct, field

from agent.common.contract.site import (
    EACH_STEP,
    Count,
    Curve,
    Energies,
    Outlook,
    Quantiles,
    Share,
    Status,
)
from forecasting.core.time import HORIZON_STEPS


class Counts(Struct):
    sites: Count = 0
    online: Count = 0
    degraded: Count = 0
    offline: Count = 0
    stale: Count = 0
    badly_forecast: Count = 0
    rejected: Count = 0
    offers_fail: Count = 0


class PoolStatus(Status, omit_defaults=True):
    counts: Counts | None = None  # The last will has no counts.


class Spread(Struct):
    """Sums over the sites, from which a pool of pools works out its own bands."""

    sd: Curve
    common: Curve
    own: Curve
    skew: Curve
    offsets: dict[str, Curve]


class PoolForecast(Outlook, omit_defaults=True):
    unit: Literal["kW", "count"]
    model: str
    sites: Count
    correlation: Share
    correlation_basis: Literal["prior", "learnt"]
    mean: Curve
    quantiles: Quantiles
    spread: Spread
    energy_kwh: Energies | None = None
    energy_spread: Spread | None = None


class PoolShift(Struct):
    duration_s: Count
    assets: Annotated[list[Count], EACH_STEP]
    power_kw: Curve
    firm_kw: Curve
    sites_firm_kw: Curve
    span_kw: Curve
    common_kw: Curve
    own_kw: Curve
    unproven_kw: Curve = field(default_factory=lambda: [0.0] * HORIZON_STEPS)


class PoolFlexibility(Outlook):
    sites: Count
    confidence: Share
    baseline_kw: Curve
    reduce: list[PoolShift]
    increase: list[PoolShift]
