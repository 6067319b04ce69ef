"""The payloads that a pool publishes and takes, as docs/fleet.md and docs/orders.md say."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from agent.common.contract.names import NAME
from agent.common.contract.site import (
    EACH_STEP,
    Count,
    Curve,
    Direction,
    Energies,
    Instant,
    Outlook,
    Quantiles,
    Share,
    Status,
)
from forecasting.core.time import HORIZON_STEPS, STEP_S

MOST_ORDER_KW = 10_000_000
OrderId = Annotated[str, Meta(pattern=f"^{NAME.pattern}$")]
BaselineMethod = Literal["bl01", "bl01_adjusted", "caiso_10_in_10"]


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


class Block(Struct, frozen=True):
    """A product of the market, and the power that the pool reaches in its every quarter hour."""

    direction: Direction
    start: Instant
    end: Instant
    firm_kw: Annotated[float, Meta(ge=0)]


class PoolFlexibility(Outlook):
    sites: Count
    confidence: Share
    baseline_kw: Curve
    reduce: list[PoolShift]
    increase: list[PoolShift]
    blocks: Annotated[list[Block], Meta(max_length=2 * HORIZON_STEPS)] = field(default_factory=list)


class Order(Struct, frozen=True, omit_defaults=True):
    """A trader's request that the pool moves a power."""

    id: OrderId
    direction: Direction
    start: Instant
    end: Instant
    power_kw: Annotated[float, Meta(gt=0, le=MOST_ORDER_KW)]
    baselines: Annotated[tuple[BaselineMethod, ...], Meta(max_length=3)] = ()


class OrderCancellation(Struct, frozen=True):
    id: OrderId
    cancelled: Annotated[bool, Meta(extra_json_schema={"const": True})]


class MarketSettlement(Struct):
    """What an order delivered at the sites' meters, against one of a market's baselines."""

    delivered_kw: list[float]
    floored_kw: list[float]
    measured_share: Share


class OrderStatus(Struct):
    """How an order stands. Its lists run by quarter hour from `start`."""

    id: OrderId
    received: Instant
    state: Literal["accepted", "refused", "running", "cancelled", "settled"]
    reason: str | None = None
    direction: Direction | None = None  # These four are unknown if the order cannot be read.
    start: Instant | None = None
    end: Instant | None = None
    power_kw: float | None = None
    possible_kw: float | None = None
    assets: Count = 0
    dropped: Count = 0
    step_s: int = STEP_S
    planned_kw: list[float] = field(default_factory=list)
    firm_kw: list[float] = field(default_factory=list)
    delivered_kw: list[float | None] = field(default_factory=list)
    rebound_kwh: float | None = None
    measured_share: Share | None = None
    baselines: dict[BaselineMethod, MarketSettlement] = field(default_factory=dict)
    final: bool = False
