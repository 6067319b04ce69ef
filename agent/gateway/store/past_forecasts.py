"""Keeps each day's first forecasts for a week, so that a report can show how they fared."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from agent.common.contract.site import Forecast
from agent.common.data_folder import write_whole
from forecasting.core.time import STEPS_PER_DAY

FOLDER_NAME = "forecasts"
KEPT_DAYS = 8
KEPT_STEPS = STEPS_PER_DAY + 4  # One day of the year has 25 hours.


class PastForecast(Struct, array_like=True):
    """The start of a published forecast, with the edges of its 90% band."""

    start_s: int
    mean: list[float]
    low: list[float]
    high: list[float]

    @classmethod
    def of(cls, forecast: Forecast, steps: int = KEPT_STEPS) -> "PastForecast":
        curves = forecast.mean, forecast.quantiles["q05"], forecast.quantiles["q95"]
        return cls(int(forecast.start.timestamp()), *(each[:steps] for each in curves))


def keep_first(data_dir: Path, day: int, forecasts: Mapping[str, Forecast]) -> None:
    """Write these forecasts, by series, unless the day has some. `day` counts from 1970."""
    folder = data_dir / FOLDER_NAME
    with suppress(OSError):  # The store reports a failing disk.
        if not (path := _path(folder, day)).exists():
            folder.mkdir(exist_ok=True)
            kept = {series: PastForecast.of(each) for series, each in forecasts.items()}
            write_whole(path, msgspec.json.encode(kept))
            for old in set(folder.iterdir()) - {_path(folder, day - n) for n in range(KEPT_DAYS)}:
                old.unlink()


def read_past(data_dir: Path) -> Iterator[tuple[str, PastForecast]]:
    """Yield each series with a forecast of it, the oldest first. A damaged day is passed over."""
    for path in sorted((data_dir / FOLDER_NAME).glob("*.v1.json")):
        with suppress(OSError, msgspec.DecodeError, UnicodeError):
            yield from msgspec.json.decode(path.read_bytes(), type=dict[str, PastForecast]).items()


def _path(folder: Path, day: int) -> Path:
    return folder / f"{day:06}.v1.json"
