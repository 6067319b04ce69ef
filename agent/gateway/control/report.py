"""The report that `status` shows. A running agent sends it, and leaves it in a file."""

from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from agent.common.contract.site import (
    Direction,
    Flexibility,
    Forecast,
    Message,
    OfferScores,
    Problem,
    Quality,
    ReleaseReason,
    Score,
    SeriesScore,
    Status,
    Window,
)
from agent.common.data_folder import write_whole

FILE_NAME = "status.json"


class DeviceReport(Struct):
    state: Literal["waiting", "up", "shaky", "down", "unknown"]
    values: dict[str, float | None]
    profile: str
    address: str
    last_reply: datetime | None
    error: str | None
    remedy: str | None


class BrokerReport(Struct):
    state: Literal["connecting", "connected", "lost", "unknown"]
    url: str
    waiting: int


class ForecastReport(Struct):
    start: datetime
    quality: Quality
    unit: str
    mean: list[float]


class InputReport(Struct):
    until: datetime | None
    error: str | None


class ActivationReport(Struct):
    id: str
    asset: str
    direction: Direction
    start: datetime
    end: datetime
    state: Literal["scheduled", "running", "rebound", "done", "cancelled"]
    delivered_kwh: float | None
    comfort_held: bool | None
    release_reason: ReleaseReason | None = None


class RefusedNotice(Struct):
    time: datetime
    id: str | None
    error: str


class ControllerReport(Struct):
    """How an asset is found to be run."""

    name: str
    description: str
    certainty: float


class Episode(Struct):
    """A problem in the history, with when it first began, last began and ended."""

    subject: str
    message: str
    first: datetime
    last: datetime
    ended: datetime | None = None
    count: int = 1


class Report(Status):
    site: str
    timezone: str
    time: datetime | None = None
    devices: dict[str, DeviceReport] = msgspec.field(default_factory=dict)
    broker: BrokerReport | None = None
    forecasts: dict[str, ForecastReport] = msgspec.field(default_factory=dict)
    windows: dict[str, list[Window]] = msgspec.field(default_factory=dict)
    score: dict[str, SeriesScore | None] = msgspec.field(default_factory=dict)
    inputs: dict[str, InputReport] = msgspec.field(default_factory=dict)
    activations: list[ActivationReport] = msgspec.field(default_factory=list)
    refused_notices: list[RefusedNotice] = msgspec.field(default_factory=list)
    learnt: dict[str, dict[str, float]] = msgspec.field(default_factory=dict)
    controllers: dict[str, ControllerReport] = msgspec.field(default_factory=dict)
    offers: dict[str, OfferScores] = msgspec.field(default_factory=dict)
    disk_free_mb: int | None = None
    clock_synchronised: bool | None = None
    history: list[Episode] = msgspec.field(default_factory=list)
    local_broker: BrokerReport | None = None
    opted_out: dict[str, datetime] = msgspec.field(default_factory=dict)
    notes: list[Problem] = msgspec.field(default_factory=list)  # `status` adds these.


def subject_of(topic: str) -> str:
    """Return the series of a forecast's topic, or the asset of an offer's."""
    return ".".join(topic.split("/")[4:])


def add_outlook(report: Report, outlook: list[Message]) -> Report:
    forecasts, windows = {}, {}
    for message in outlook:
        payload, name = message.payload, subject_of(message.topic)
        if isinstance(payload, Forecast):
            forecasts[name] = ForecastReport(
                payload.start, payload.quality, payload.unit, payload.mean
            )
        elif isinstance(payload, Flexibility):
            windows[name] = payload.windows
        elif isinstance(payload, Score):
            report = msgspec.structs.replace(report, score=payload.series, offers=payload.offers)
    return msgspec.structs.replace(report, forecasts=forecasts, windows=windows)


def write_report(folder: Path, report: Report) -> None:
    write_whole(folder / FILE_NAME, msgspec.json.encode(report))


def read_report(folder: Path) -> Report | None:
    try:
        return msgspec.json.decode((folder / FILE_NAME).read_bytes(), type=Report)
    except (OSError, msgspec.DecodeError, UnicodeError):
        return None
