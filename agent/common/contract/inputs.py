"""The payloads that others send to a site, under `input/`."""

from typing import Annotated

from msgspec import Meta, Struct

from agent.common.contract.site import Direction, Instant
from forecasting.core.time import DAY_S

Identifier = Annotated[str, Meta(min_length=1, max_length=128)]
Prices = list[Annotated[float, Meta(ge=-1e6, le=1e6)] | None] | None


class Segment(Struct, kw_only=True):
    start: Instant
    step_s: Annotated[int, Meta(ge=60, le=DAY_S)]


class WeatherSegment(Segment, kw_only=True):
    outdoor_c: list[Annotated[float, Meta(ge=-60, le=60)] | None] | None = None
    irradiance_w_m2: list[Annotated[float, Meta(ge=0, le=1600)] | None] | None = None


class PvSegment(Segment, kw_only=True):
    power_kw: list[Annotated[float, Meta(ge=0, le=1000)] | None]


class PriceSegment(Segment, kw_only=True):
    tariff: Prices = None
    day_ahead: Prices = None
    intraday: Prices = None
    balancing: Prices = None


class Weather(Struct):
    issued: Instant
    segments: Annotated[list[WeatherSegment], Meta(max_length=1000)]


class Pv(Struct):
    issued: Instant
    segments: Annotated[list[PvSegment], Meta(max_length=1000)]
    asset: str | None = None


class Price(Struct):
    issued: Instant
    segments: Annotated[list[PriceSegment], Meta(max_length=1000)]


class Activation(Struct, frozen=True):
    """A notice that the aggregator's controller takes an offer."""

    id: Identifier
    asset: str
    direction: Direction
    start: Instant
    end: Instant
    issued: Instant | None = None
    power_kw: Annotated[float, Meta(gt=0, le=1000)] | None = None


class Cancellation(Struct, frozen=True):
    """A notice that calls an activation off, or ends it early."""

    id: Identifier
    cancelled: Annotated[bool, Meta(extra_json_schema={"const": True})]
    issued: Instant | None = None


class OptOut(Struct, frozen=True):
    """The household's wish to be left alone. An `until` in the past ends it."""

    issued: Instant
    until: Instant
    asset: str | None = None


# The types of payload that a site takes, by the topic's last level.
INPUTS: dict[str, tuple[type[Struct], ...]] = {
    "weather": (Weather,),
    "pv": (Pv,),
    "prices": (Price,),
    "activation": (Activation, Cancellation),
    "opt_out": (OptOut,),
}
