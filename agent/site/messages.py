"""What the agent publishes. These types are the contract that docs/mqtt.md describes."""

from datetime import UTC, datetime
from typing import Literal

import msgspec
from msgspec import Struct

from agent import __version__

STEP_S = 900
STEPS = 192

Quality = Literal["prior", "learning", "good", "stale"]
Direction = Literal["reduce", "increase"]


class Problem(Struct, frozen=True):
    subject: str
    message: str
    remedy: str


class Status(Struct):
    state: Literal["online", "degraded", "offline"]
    version: str
    problems: list[Problem]


class Measurement(Struct):
    start: datetime
    step_s: int
    values: dict[str, float | None]
    revision: int
    final: bool


class Outlook(Struct):
    issued: datetime
    expires: datetime
    start: datetime
    step_s: int
    quality: Quality


class Forecast(Outlook, omit_defaults=True):
    unit: str
    model: str
    mean: list[float]
    quantiles: dict[str, list[float]]
    energy_kwh: dict[str, list[float]] | None = None
    uninfluenced: list[float] | None = None
    response: list[float] | None = None


class Shift(Struct):
    hold_s: list[int]
    power_kw: list[float]
    firm_kw: list[float]


class Window(Struct):
    direction: Direction
    start: datetime
    end: datetime
    power_kw: float
    shift_kwh: float
    rebound_kwh: float
    recovered_by: datetime
    value: float | None = None


class Storage(Struct):
    capacity_kwh: float
    content_kwh: float | None
    min_kwh: float
    loss_kw: float
    max_power_kw: float
    efficiency: float
    usage_kw: list[float]


class Flexibility(Outlook):
    confidence: float
    baseline_kw: list[float]
    reduce: Shift
    increase: Shift
    windows: list[Window]
    storage: Storage | None
    excludes: list[str]
    basis: Literal["measured", "configured"]


class Delivery(Struct):
    id: str
    asset: str
    direction: Direction
    start: datetime
    end: datetime
    issued: datetime
    final: bool
    cancelled: bool
    late: bool
    baseline_issued: datetime | None
    baseline_kwh: float | None
    measured_kwh: float | None
    delivered_kwh: float | None
    rebound_kwh: float | None
    rebound_end: datetime | None
    comfort_held: bool | None
    steps_start: datetime
    step_s: int
    baseline_kw: list[float | None]
    measured_kw: list[float | None]


class SeriesScore(Struct):
    steps: int
    rmse: float
    mae: float
    bias: float
    cover90: float
    persistence_rmse: float


class Score(Struct):
    issued: datetime
    series: dict[str, SeriesScore | None]


class Message(Struct):
    topic: str
    payload: Status | Measurement | Forecast | Flexibility | Delivery | Score

    @property
    def retained(self) -> bool:
        return not isinstance(self.payload, Measurement | Delivery)

    def encoded(self) -> bytes:
        return msgspec.json.encode(self.payload)


def topic(site: str, *levels: str) -> str:
    return "/".join(("flexcast", "v1", site, *levels))


def moment(time_s: float) -> datetime:
    return datetime.fromtimestamp(int(time_s), UTC)


def status(site: str, problems: list[Problem]) -> Message:
    state: Literal["online", "degraded"] = "degraded" if problems else "online"
    return Message(topic(site, "status"), Status(state, __version__, problems))


def farewell(site: str) -> Message:
    return Message(topic(site, "status"), Status("offline", __version__, []))
