"""What `status` shows: asked of a running agent, or read from the file that it left."""

import os
from datetime import datetime
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from agent.site.messages import (
    Flexibility,
    Forecast,
    Message,
    Quality,
    Score,
    SeriesScore,
    Status,
    Window,
)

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
    learnt: dict[str, dict[str, float]] = msgspec.field(default_factory=dict)
    disk_free_mb: int | None = None


def add_outlook(report: Report, outlook: list[Message]) -> Report:
    forecasts, windows, score = {}, {}, {}
    for message in outlook:
        payload, name = message.payload, ".".join(message.topic.split("/")[4:])
        if isinstance(payload, Forecast):
            forecasts[name] = ForecastReport(
                payload.start, payload.quality, payload.unit, payload.mean
            )
        elif isinstance(payload, Flexibility):
            windows[name] = payload.windows
        elif isinstance(payload, Score):
            score = payload.series
    return msgspec.structs.replace(report, forecasts=forecasts, windows=windows, score=score)


def write_report(folder: Path, report: Report) -> None:
    draft = folder / f"{FILE_NAME}.new"
    with draft.open("wb") as file:
        file.write(msgspec.json.encode(report))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / FILE_NAME)


def read_report(folder: Path) -> Report | None:
    try:
        return msgspec.json.decode((folder / FILE_NAME).read_bytes(), type=Report)
    except (OSError, msgspec.DecodeError):
        return None
