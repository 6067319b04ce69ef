"""The payloads that a site publishes, as docs/mqtt.md describes them."""

from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from agent import __version__
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_S

Quality = Literal["prior", "learning", "good", "stale"]
Direction = Literal["reduce", "increase"]
ReleaseReason = Literal["comfort", "stale", "opt_out"]
Instant = Annotated[datetime, Meta(tz=True)]
Step = Annotated[int, Meta(ge=STEP_S, le=STEP_S)]
Share = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(ge=0)]
EACH_STEP = Meta(min_length=HORIZON_STEPS, max_length=HORIZON_STEPS)
Curve = Annotated[list[float], EACH_STEP]
Holds = Annotated[list[Annotated[int, Meta(ge=0, le=DAY_S)]], EACH_STEP]
QUANTILE_NAMES, ENERGY_NAMES = ("q05", "q25", "q50", "q75", "q95"), ("q05", "q50", "q95")
Quantiles = Annotated[dict[str, Curve], Meta(extra_json_schema={"required": [*QUANTILE_NAMES]})]
Energies = Annotated[dict[str, Curve], Meta(extra_json_schema={"required": [*ENERGY_NAMES]})]


class Problem(Struct, frozen=True):
    subject: str
    message: str
    remedy: str


class Status(Struct):
    state: Literal["online", "degraded", "offline"]
    version: str
    problems: list[Problem]


class SiteStatus(Status, omit_defaults=True):
    opted_out: dict[str, Instant] = msgspec.field(default_factory=dict)  # until when, by asset


class Measurement(Struct):
    start: Instant
    step_s: Step
    values: dict[str, float | None]
    revision: Count
    final: bool


class Outlook(Struct):
    """The keys that all forecasts and offers share."""

    issued: Instant
    expires: Instant
    start: Instant
    step_s: Step
    quality: Quality


class Forecast(Outlook, omit_defaults=True):
    unit: Literal["kW", "probability"]
    model: str
    mean: Curve
    quantiles: Quantiles
    energy_kwh: Energies | None = None
    uninfluenced: Curve | None = None
    response: Curve | None = None
    kind: str | None = None  # of its asset, or "home"


class Shift(Struct):
    hold_s: Holds
    power_kw: Curve
    firm_kw: Curve


class Window(Struct):
    direction: Direction
    start: Instant
    end: Instant
    power_kw: float
    shift_kwh: float
    rebound_kwh: float
    recovered_by: Instant
    value: float | None = None
    firm_kw: float | None = None  # Releases up to 0.1.0 leave it out.


class Storage(Struct):
    capacity_kwh: float
    content_kwh: float | None
    min_kwh: float
    loss_kw: float
    max_power_kw: float
    efficiency: float
    usage_kw: Curve


class Flexibility(Outlook):
    confidence: Share
    baseline_kw: Curve
    reduce: Shift
    increase: Shift
    windows: list[Window]
    storage: Storage | None
    excludes: list[str]
    basis: Literal["measured", "configured"]
    activations: list[str] = msgspec.field(default_factory=list)
    follows_signal: bool = False
    kind: str | None = None  # Release 0.1.0 sent neither of these.
    controller: str = "unknown"


class Receipt(Struct):
    """The answer to a notice."""

    issued: Instant
    id: str | None
    state: Literal["accepted", "refused"]
    offered_s: Count
    reason: str | None


class Signal(Struct, omit_defaults=True):
    """A lease on an asset. Whoever follows it goes back to normal at `until`."""

    issued: Instant
    state: Literal["normal", Direction]
    until: Instant
    lease_s: Annotated[int, Meta(ge=0, le=300)]
    id: str
    power_kw: float | None
    target_kw: float | None = None
    reason: Literal["ended", "cancelled", ReleaseReason] | None = None


class Delivery(Struct):
    """What an activation delivered, against the baseline that was frozen at its notice."""

    id: str
    asset: str
    direction: Direction
    start: Instant
    end: Instant
    issued: Instant
    final: bool
    cancelled: bool
    late: bool
    baseline_issued: Instant | None
    coverage: Share
    baseline_kwh: float | None
    measured_kwh: float | None
    delivered_kwh: float | None
    rebound_kwh: float | None
    rebound_end: Instant | None
    comfort_held: bool | None
    steps_start: Instant
    step_s: Step
    baseline_kw: list[float | None]
    measured_kw: list[float | None]
    baseline_quality: Quality | None = None
    released: Instant | None = None
    reason: ReleaseReason | None = None
    target_kw: float | None = None


class SeriesScore(Struct):
    steps: Count
    rmse: float
    mae: float
    bias: float
    cover90: Share
    persistence_rmse: float


class OfferScore(Struct, frozen=True):
    """How a sample of one direction's published offers has fared in hindsight."""

    tried: Count
    hold_kept: Share | None
    firm_kept: Share | None


class OfferScores(Struct, frozen=True):
    reduce: OfferScore
    increase: OfferScore


class Score(Struct):
    issued: Instant
    series: dict[str, SeriesScore | None]
    offers: dict[str, OfferScores] = msgspec.field(default_factory=dict)  # by asset


class Message(Struct):
    topic: str
    payload: Status | Measurement | Forecast | Flexibility | Receipt | Signal | Delivery | Score

    @property
    def retained(self) -> bool:
        return not isinstance(self.payload, Measurement | Receipt | Signal | Delivery)

    def encoded(self) -> bytes:
        # The bytes are copied, because the encoder's buffer is larger than what it holds.
        return bytes(memoryview(msgspec.json.encode(self.payload)))


def topic(site: str, *levels: str) -> str:
    return "/".join(("flexcast", "v1", site, *levels))


def moment(time_s: float) -> datetime:
    """Return a Unix time as a UTC datetime in whole seconds."""
    return datetime.fromtimestamp(int(time_s), UTC)


def status(
    site: str, problems: list[Problem], opted_out: dict[str, datetime] | None = None
) -> Message:
    state: Literal["online", "degraded"] = "degraded" if problems else "online"
    return Message(topic(site, "status"), SiteStatus(state, __version__, problems, opted_out or {}))


def offline_status(site: str) -> Message:
    return Message(topic(site, "status"), Status("offline", __version__, []))
