"""Learns how the sites' forecast errors correlate, and keeps that in the pool's data folder."""

import struct
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec
import numpy as np

from agent.aggregator.compression import expand
from agent.aggregator.incoming import MEAN, QUANTILES, PackedOutlook
from agent.common.contract.site import Measurement
from agent.common.data_folder import write_whole
from agent.common.errors import UserError
from forecasting.core.time import HORIZON_STEPS, HOUR_S, STEP_S
from forecasting.pool.correlation import Correlation, Step
from forecasting.pool.spread import shape_of

OPEN_S = 12 * HOUR_S  # how long a quarter hour waits for its measurements
MOST_SERIES = 1024
MOST_WAITING = 12  # sites
# A pool begins to follow about so many forecasts each quarter hour, which spreads the work over
# the rounds. Even the largest pool allowed then gets through all of them within 48 hours.
MOST_BEGUN = 4096
LARGEST_BYTES = 300 * MOST_SERIES
# Half precision keeps three digits, which is ample for a correlation of errors.
MEAN_AND_SD, LARGEST_HALF = struct.Struct("=2e"), float(np.finfo(np.float16).max)


@dataclass(slots=True)
class _TrackedForecast:
    """A forecast that is followed to its end, so that errors of every lead time count."""

    steps: bytes  # each a MEAN_AND_SD
    next_s: int  # the first quarter hour that is still to be compared
    end_s: int

    def mean_and_sd(self, time_s: int) -> tuple[float, ...]:
        step = HORIZON_STEPS - (self.end_s - time_s) // STEP_S
        return MEAN_AND_SD.unpack_from(self.steps, step * MEAN_AND_SD.size)


@dataclass
class _Quarter:
    steps: dict[str, Step] = field(default_factory=dict)  # by series
    begun: int = 0  # how many forecasts are followed from it on


class _Waiting(NamedTuple):
    start_s: int
    values: Mapping[str, float | None]
    steps: dict[str, Step]  # of its quarter hour, by series
    to_track: dict[str, PackedOutlook]


class CorrelationLearner:
    """Compares measurements with forecasts in batches, because numpy is slow on one site's."""

    def __init__(self) -> None:
        self._correlations: dict[str, Correlation] = {}
        self._tracked: dict[str, dict[str, _TrackedForecast]] = {}  # by site and series
        self._open: dict[int, _Quarter] = {}
        self._waiting: dict[str, _Waiting] = {}  # by site

    @property
    def correlations(self) -> dict[str, Correlation]:
        """What all measurements so far have shown, by series."""
        self._learn_waiting()
        return self._correlations

    def learn(
        self,
        site: str,
        measurement: Measurement,
        outlooks: Mapping[str, PackedOutlook],
        now_s: float,
    ) -> None:
        """Compare a site's final measurement with its forecasts, once for each quarter hour."""
        start_s = int(measurement.start.timestamp())
        if not measurement.final or start_s % STEP_S or not 0 <= now_s - start_s <= OPEN_S:
            return
        if site in self._waiting or len(self._waiting) >= MOST_WAITING:
            self._learn_waiting()
        if start_s not in self._open:
            self._open = {s: each for s, each in self._open.items() if now_s - s <= OPEN_S}
            self._open[start_s] = _Quarter()
        quarter, tracked = self._open[start_s], self._tracked.setdefault(site, {})
        has_room = quarter.begun < MOST_BEGUN
        to_track = _next_to_track(measurement, tracked, outlooks, now_s) if has_room else {}
        quarter.begun += len(to_track)
        self._waiting[site] = _Waiting(start_s, measurement.values, quarter.steps, to_track)

    def forget(self, site: str) -> None:
        self._learn_waiting()
        self._tracked.pop(site, None)

    def _learn_waiting(self) -> None:
        waiting, self._waiting = self._waiting, {}
        new = _track([forecast for each in waiting.values() for forecast in each.to_track.values()])
        for site, (start_s, values, steps, to_track) in waiting.items():
            tracked = self._tracked[site]
            tracked |= {series: next(new) for series in to_track}
            for series, value in values.items():
                followed = tracked.get(series)
                if value is None or not followed or not followed.next_s <= start_s < followed.end_s:
                    continue
                if series in self._correlations or len(self._correlations) < MOST_SERIES:
                    mean, sd = followed.mean_and_sd(start_s)
                    followed.next_s = start_s + STEP_S
                    correlation = self._correlations.setdefault(series, Correlation())
                    correlation.learn(steps.setdefault(series, Step()), value - mean, sd)


def _next_to_track(
    measurement: Measurement,
    tracked: Mapping[str, _TrackedForecast],
    outlooks: Mapping[str, PackedOutlook],
    now_s: float,
) -> dict[str, PackedOutlook]:
    """Return the newest forecasts of those measured series for which none is being followed."""
    start_s, found = measurement.start.timestamp(), {}
    for series in measurement.values:
        if series not in tracked or tracked[series].end_s <= start_s:
            forecast = outlooks.get("forecast/" + series.replace(".", "/"))
            if forecast and forecast.is_usable(now_s) and forecast.quality != "prior":
                found[sys.intern(series)] = forecast
    return found


def _track(forecasts: Sequence[PackedOutlook]) -> Iterator[_TrackedForecast]:
    """Yield the forecasts as they are followed. Nothing is computed until one is asked for."""
    rows = expand([each.curves for each in forecasts])
    pairs = np.stack([rows[:, MEAN], shape_of(rows[:, MEAN], rows[:, QUANTILES]).sd], axis=-1)
    halves = pairs.clip(-LARGEST_HALF, LARGEST_HALF).astype(np.float16)
    for forecast, steps in zip(forecasts, halves, strict=True):
        end_s = forecast.start_s + HORIZON_STEPS * STEP_S
        yield _TrackedForecast(steps.tobytes(), forecast.start_s, end_s)


class _Saved(msgspec.Struct):
    version: Literal[1]
    series: dict[str, Correlation]


def path_in(folder: Path, pool: str) -> Path:
    return folder / f"pool-{pool}.json"


def load(path: Path) -> dict[str, Correlation]:
    try:
        with path.open("rb") as file:
            series = msgspec.json.decode(file.read(LARGEST_BYTES), type=_Saved).series
        if not all(0 <= each.steps < 10**9 for each in series.values()):
            raise ValueError
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "check --data-dir") from None
    except (ValueError, RecursionError):
        cause = f"{path} is damaged, or of a later version"
        raise UserError(cause, "remove it to start again from the prior correlations") from None
    return series


def save(path: Path, correlations: dict[str, Correlation]) -> None:
    try:
        path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
        write_whole(path, msgspec.json.encode(_Saved(1, correlations)))
    except OSError as error:
        cause = f"cannot keep what was learnt in {path}: {error.strerror}"
        raise UserError(cause, "give --data-dir a folder that this user may write to") from None
