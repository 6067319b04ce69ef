"""Checks what sites and pools send, and packs it small. Only keys that are used are required."""

import struct
from dataclasses import dataclass
from typing import Annotated, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct

from agent.common.contract import site as messages
from agent.common.contract.site import Curve, Instant, Quality
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_S

LARGEST_BYTES = 256 * 1024
ROUNDING = 0.002
# Rows of a packed forecast, and of a packed offer.
MEAN, QUANTILES, ENERGIES = 0, slice(1, 6), slice(6, 9)
BASELINE, REDUCE, INCREASE = 0, slice(1, 4), slice(4, 7)

T = TypeVar("T")
_CURVE = struct.Struct(f"={HORIZON_STEPS}f")


class Rejected(Exception):
    """Says what is wrong with a payload."""


class Problem(Struct):
    subject: str = ""
    message: str = ""


class Status(Struct):
    state: Literal["online", "degraded", "offline"]
    problems: list[Problem] = []


class Measurement(Struct):
    start: Instant
    values: dict[str, float | None]
    step_s: Literal[900] = 900
    final: bool = False


class Record(Struct):
    steps: float = 0
    rmse: float = 0
    cover90: float = 1
    persistence_rmse: float = float("inf")


class Score(Struct):
    series: dict[str, Record | None] = {}


class Outlook(Struct):
    issued: Instant
    expires: Instant
    start: Instant
    step_s: Literal[900]
    quality: Quality


class Energies(Struct):
    q05: Curve
    q50: Curve
    q95: Curve


class Quantiles(Energies):
    q25: Curve
    q75: Curve


class Forecast(Outlook):
    mean: Curve
    quantiles: Quantiles
    unit: str | None = None
    energy_kwh: Energies | None = None


class Shift(Struct):
    hold_s: Curve
    power_kw: Curve
    firm_kw: Curve


class Flexibility(Outlook):
    baseline_kw: Curve
    reduce: Shift
    increase: Shift
    confidence: Annotated[float, Meta(gt=0, le=1)] = 0.95
    excludes: Annotated[list[str], Meta(max_length=16)] = []


@dataclass(slots=True)
class Held:
    """A forecast or an offer, as it is kept."""

    issued_s: float
    expires_s: float
    start_s: int
    quality: Quality
    rows: Floats
    confidence: float = 1.0
    excludes: tuple[str, ...] = ()
    sites: int = 1  # this and the next are for a pool's
    is_learnt: bool = False

    def counts_at(self, now_s: float) -> bool:
        return now_s < self.expires_s and self.quality != "stale"

    def late_at(self, now_s: float) -> int:
        """By how many steps a pool starts after it."""
        return int(now_s - self.start_s) // STEP_S


def decoded(payload: bytes, kind: type[T]) -> T:
    if len(payload) > LARGEST_BYTES:
        raise Rejected("it is over 256 KiB")
    try:
        return msgspec.json.decode(payload, type=kind)
    except (ValueError, RecursionError) as error:
        raise Rejected(str(error)[:120]) from None


def held(outlook: Outlook | messages.Outlook, rows: Floats, now_s: float) -> Held:
    issued_s, start_s = outlook.issued.timestamp(), outlook.start.timestamp()
    if start_s % STEP_S:
        raise Rejected("its start is not on a quarter hour")
    if max(issued_s, start_s) > now_s + HOUR_S:
        raise Rejected("it comes from the future, so a clock is wrong")
    expires_s = min(outlook.expires.timestamp(), start_s + DAY_S)
    return Held(issued_s, expires_s, int(start_s), outlook.quality, rows)


def read_forecast(payload: bytes, quantity: str, now_s: float, most_kw: float) -> Held:
    forecast, is_power = decoded(payload, Forecast), quantity.endswith("_kw")
    if forecast.unit not in (None, unit := "kW" if is_power else "probability"):
        raise Rejected(f"its unit is not {unit}")
    each, energy = forecast.quantiles, forecast.energy_kwh
    curves = [forecast.mean, each.q05, each.q25, each.q50, each.q75, each.q95]
    rows = _packed(curves + ([energy.q05, energy.q50, energy.q95] if energy else []))
    _check_size(rows[:6], most_kw if is_power else 1 + ROUNDING)
    if energy:
        _check_size(rows[ENERGIES], most_kw * HORIZON_STEPS * STEP_S / HOUR_S)
    else:  # as if its steps erred as one, which is the widest that the band can be
        rows = np.vstack([rows, rows[1:6:2].cumsum(axis=1) * (STEP_S / HOUR_S)])
    rises = rows[2:] - rows[1:-1]
    rises[4] = 0  # from the last quantile to the first energy
    if rises.min() < -ROUNDING:
        raise Rejected("its quantiles are out of order")
    return held(forecast, rows, now_s)


def read_offer(payload: bytes, now_s: float, most_kw: float) -> Held:
    offer = decoded(payload, Flexibility)
    shifts = ((each.hold_s, each.power_kw, each.firm_kw) for each in (offer.reduce, offer.increase))
    rows = _packed([offer.baseline_kw, *(curve for shift in shifts for curve in shift)])
    _check_size(rows[[0, 2, 3, 5, 6]], most_kw)
    if rows[1:].min() < 0 or rows[1::3].max() > DAY_S:
        raise Rejected("a hold is over a day, or a hold or a power is negative")
    if (rows[3::3] - rows[2::3]).max() > ROUNDING:
        raise Rejected("its firm_kw is above its power_kw")
    found = held(offer, rows, now_s)
    found.confidence, found.excludes = offer.confidence, tuple(offer.excludes)
    return found


def _packed(curves: list[list[float]]) -> Floats:
    """In single precision. This takes a third of the time that numpy does to read lists."""
    try:
        data = b"".join([_CURVE.pack(*curve) for curve in curves])
    except OverflowError:
        raise Rejected("it holds an absurd value") from None
    return np.ndarray((len(curves), HORIZON_STEPS), np.float32, data)


def _check_size(rows: Floats, most: float) -> None:
    if (largest := np.abs(rows).max()) > most:
        raise Rejected(f"it holds {largest:.4g}, where the limit is {most:.4g}")
