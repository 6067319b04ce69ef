"""Decodes and checks what sites and pools send, and packs it into small arrays."""

import math
import struct
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from types import GenericAlias
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct

from agent.aggregator.compression import Curves, expand
from agent.common.contract import site
from agent.common.contract.pool import Block
from agent.common.contract.site import ENERGY_NAMES, QUANTILE_NAMES, Quality
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HORIZON_STEPS, HOUR_S, STEP_H, STEP_S
from forecasting.pool.turns import SINGLE

LARGEST_BYTES = 256 * 1024
ROUNDING = 0.002
MOST_ACTIVATIONS = 256
ABSURD = "it holds an absurd value"
# These are the rows of a packed forecast, and of a packed offer.
MEAN, QUANTILES, ENERGIES = 0, slice(1, 6), slice(6, 9)
BASELINE, REDUCE, INCREASE = 0, slice(1, 4), slice(4, 7)
HOLDS, POWERS, FIRM_POWERS = (slice(first, None, 3) for first in (1, 2, 3))  # of both directions
_IN_KW = np.delete(np.arange(INCREASE.stop), HOLDS)

T = TypeVar("T")
S = TypeVar("S", bound=Struct)
# A tuple of a fixed length is the quickest to decode, and `struct` the quickest to pack it.
_Curve: Any = GenericAlias(tuple, (float,) * HORIZON_STEPS)
_CURVE = struct.Struct(f"{HORIZON_STEPS}f")
# A gateway rounds its holds to seconds, and all else to thousandths.
_PER_UNIT = 1000
FORECAST_SCALE: Floats = np.full((ENERGIES.stop, HORIZON_STEPS), _PER_UNIT, SINGLE)
OFFER_SCALE: Floats = np.full((INCREASE.stop, HORIZON_STEPS), _PER_UNIT, SINGLE)
OFFER_SCALE[HOLDS] = 1


class Rejected(Exception):
    """A payload cannot be used. The message says why."""


def _subset(kind: type[S], required: str, defaults: dict[str, Any], **types: object) -> type[S]:
    """Return a type of the contract with only the named keys. `types` overrides a key's type.

    A site of another make then needs only the keys that a pool uses, and no others are decoded.
    """
    known = {field.name: field.type for field in msgspec.structs.fields(kind)}
    keys = [(key,) for key in required.split()] + list(defaults.items())
    fields: list[Any] = [(key, types.get(key, known[key]), *default) for key, *default in keys]
    return msgspec.defstruct(kind.__name__, fields)  # type: ignore[return-value]


_OUTLOOK = " ".join(site.Outlook.__struct_fields__)
_Problem: Any = _subset(site.Problem, "", {"subject": "", "message": ""})
_NO_FAULT = {"steps": 0, "rmse": 0, "cover90": 1, "persistence_rmse": float("inf")}
_SeriesScore: Any = _subset(site.SeriesScore, "", _NO_FAULT, steps=float)
_Shift = _subset(
    site.Shift, "hold_s power_kw firm_kw", {}, hold_s=_Curve, power_kw=_Curve, firm_kw=_Curve
)
Status = _subset(
    site.SiteStatus,
    "state",
    {"problems": [], "opted_out": {}},
    problems=list[_Problem],
    opted_out=Annotated[dict[str, site.Instant], Meta(max_length=64)],
)
Measurement = _subset(site.Measurement, "start values", {"step_s": STEP_S, "final": False})
Score = _subset(site.Score, "", {"series": {}}, series=dict[str, _SeriesScore | None])
_OfferScore: Any = _subset(site.OfferScore, "tried", {"hold_kept": None, "firm_kept": None})
_ByAsset = Annotated[
    dict[str, dict[site.Direction, _OfferScore | None] | None], Meta(max_length=64)
]
OfferScores: Any = _subset(site.Score, "", {"offers": {}}, offers=_ByAsset)
Forecast = _subset(
    site.Forecast,
    f"{_OUTLOOK} mean quantiles",
    {"unit": None, "energy_kwh": None, "kind": None},
    unit=str | None,
    mean=_Curve,
    quantiles=dict[str, _Curve],
    energy_kwh=dict[str, _Curve] | None,
)
Flexibility = _subset(
    site.Flexibility,
    f"{_OUTLOOK} baseline_kw reduce increase",
    {"confidence": 0.95, "excludes": [], "kind": None, "follows_signal": False, "activations": []},
    baseline_kw=_Curve,
    reduce=_Shift,
    increase=_Shift,
    confidence=Annotated[float, Meta(gt=0, le=1)],
    excludes=Annotated[list[str], Meta(max_length=16)],
)
Receipt = _subset(
    site.Receipt, "id state", {"offered_s": None, "reason": None}, offered_s=float | None
)
Signal = _subset(site.Signal, "id state", {"reason": None, "power_kw": None}, reason=str | None)
_DELIVERED = ("delivered_kwh", "rebound_kwh", "released", "reason", "steps_start")
_Powers = Annotated[list[float | None], Meta(max_length=2 * HORIZON_STEPS)]
Delivery = _subset(
    site.Delivery,
    "id start end final",
    dict.fromkeys(_DELIVERED) | {"coverage": 1.0, "baseline_kw": [], "measured_kw": []},
    reason=str | None,
    steps_start=site.Instant | None,
    baseline_kw=_Powers,
    measured_kw=_Powers,
)


@dataclass(slots=True)
class PackedOutlook:
    """A forecast or an offer as the pool keeps it."""

    issued_s: float
    expires_s: float
    start_s: int
    quality: Quality
    curves: Curves
    confidence: float = 1.0
    excludes: tuple[str, ...] = ()
    kind: str | None = None  # of its asset
    follows_signal: bool = False
    activations: tuple[str, ...] = ()
    largest_kw: float = 0.0  # of an offer's powers
    sites: int = 1  # This and the rest matter only in a pool of pools.
    is_learnt: bool = False
    blocks: Sequence[Block] = ()

    @property
    def rows(self) -> Floats:
        """Its curves as the rows of one array. For many outlooks, `expand` is far quicker."""
        return np.asarray(expand([self.curves])[0])

    def is_usable(self, now_s: float) -> bool:
        return now_s < self.expires_s and self.quality != "stale"

    def steps_passed(self, now_s: float) -> int:
        return int(now_s - self.start_s) // STEP_S


def decode(payload: bytes, kind: type[T]) -> T:
    if len(payload) > LARGEST_BYTES:
        raise Rejected("it is over 256 KiB")
    try:
        return _decoder(kind).decode(payload)  # type: ignore[arg-type, no-any-return]
    except (ValueError, RecursionError) as error:
        raise Rejected(str(error)[:120]) from None


@cache
def _decoder(kind: type) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind)


def pack_outlook(outlook: site.Outlook, curves: Curves, now_s: float) -> PackedOutlook:
    """Check the times of a forecast or an offer, and return them with its curves."""
    issued_s, start_s = outlook.issued.timestamp(), outlook.start.timestamp()
    if start_s % STEP_S:
        raise Rejected("its start is not on a quarter hour")
    if max(issued_s, start_s) > now_s + HOUR_S:
        raise Rejected("it comes from the future, so a clock is wrong")
    expires_s = min(outlook.expires.timestamp(), start_s + DAY_S)
    return PackedOutlook(issued_s, expires_s, int(start_s), outlook.quality, curves)


def read_forecast(payload: bytes, quantity: str, now_s: float, most_kw: float) -> PackedOutlook:
    forecast, is_power = decode(payload, Forecast), quantity.endswith("_kw")
    if forecast.unit not in (None, unit := "kW" if is_power else "probability"):
        raise Rejected(f"its unit is not {unit}")
    energy = forecast.energy_kwh
    try:
        curves = [forecast.mean, *(forecast.quantiles[name] for name in QUANTILE_NAMES)]
        rows = _pack(curves + ([] if energy is None else [energy[n] for n in ENERGY_NAMES]))
    except KeyError as error:
        raise Rejected(f"its quantile {error} is missing") from None
    _check_size(rows[: ENERGIES.start], most_kw if is_power else 1 + ROUNDING)
    if energy:
        _check_size(rows[ENERGIES], most_kw * HORIZON_STEPS * STEP_H)
    else:  # Assume that all steps err together, which gives the widest possible band.
        rows = np.vstack([rows, np.round(rows[1:6:2].cumsum(axis=1) * STEP_H, 3)])
    rises = rows[2:] - rows[1:-1]
    rises[4] = 0  # The first energy need not lie above the last quantile.
    if _least(rises) < -ROUNDING:
        raise Rejected("its quantiles are out of order")
    found = pack_outlook(forecast, rows, now_s)
    found.kind = _shared(forecast.kind)
    return found


def read_offer(payload: bytes, now_s: float, most_kw: float) -> PackedOutlook:
    offer = decode(payload, Flexibility)
    shifts = ((each.hold_s, each.power_kw, each.firm_kw) for each in (offer.reduce, offer.increase))
    rows = _pack([offer.baseline_kw, *(curve for shift in shifts for curve in shift)])
    largest_kw = _check_size(rows.take(_IN_KW, axis=0), most_kw)
    if _least(rows[1:]) < 0 or _largest(rows[HOLDS]) > DAY_S:
        raise Rejected("a hold is over a day, or a hold or a power is negative")
    if _largest(rows[FIRM_POWERS] - rows[POWERS]) > ROUNDING:
        raise Rejected("its firm_kw is above its power_kw")
    found = pack_outlook(offer, rows, now_s)
    found.confidence, found.excludes = offer.confidence, tuple(offer.excludes)
    found.kind, found.follows_signal = _shared(offer.kind), offer.follows_signal
    found.largest_kw = largest_kw
    found.activations = tuple(each[:128] for each in offer.activations[-MOST_ACTIVATIONS:])
    return found


def _shared(kind: str | None) -> str | None:
    """Return a kind as a string that all sites share, which saves memory."""
    return sys.intern(kind[:32]) if kind else None


def _pack(curves: Sequence[Sequence[float]]) -> Floats:
    """Return curves in single precision."""
    try:
        data = b"".join([_CURVE.pack(*curve) for curve in curves])
    except OverflowError:  # Some versions of Python raise this, and others pack an infinity.
        raise Rejected(ABSURD) from None
    return np.ndarray((len(curves), HORIZON_STEPS), np.float32, data)


def _check_size(rows: Floats, most: float) -> float:
    """Return the largest magnitude, unless it is over the limit."""
    if (largest := _largest(np.abs(rows))) > most:
        reason = f"it holds {largest:.4g}, where the limit is {most:.4g}"
        raise Rejected(reason if math.isfinite(largest) else ABSURD)
    return largest


# On arrays this small, `argmax` and `argmin` take a third of the time of `max` and `min`.
def _largest(values: Floats) -> float:
    return values.item(values.argmax())


def _least(values: Floats) -> float:
    return values.item(values.argmin())
