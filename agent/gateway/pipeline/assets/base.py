"""What the pipeline needs to know of any kind of asset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

import msgspec
from msgspec import Meta, Struct

from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.core.arrays import Floats, State
from forecasting.core.calendar import Calendar
from forecasting.core.model import Forecast, Kind
from forecasting.core.time import DAY_S
from forecasting.flexibility.offer import Offer
from forecasting.flexibility.plan import Plan

STANDBY_ERROR_KW = 0.1  # an idle meter may read this far below zero
LARGEST_KW = 1000.0
LARGEST_KWH = 1e9

# What an activation did to a quarter hour. With any, the asset's controller shows no habit in it.
Influence = Literal["reduce", "increase", "rebound"] | None


@dataclass(frozen=True)
class Quantity:
    """Readings outside the range are treated as missing."""

    lowest: float
    highest: float
    counts_kw: float = 0.0  # for a counter: the fastest that it can rise


@dataclass(frozen=True)
class SeriesPrior:
    """What a series' forecast starts from, and stays within."""

    usual: float
    lowest: float = 0.0
    highest: float = math.inf
    kind: Kind = "load"
    inputs: Mapping[str, str] = field(default_factory=dict)  # the model's name, and the site's
    follows_prices: bool = False


class Condition(Struct, frozen=True, array_like=True, gc=False):
    """How a quarter hour leaves an asset, if it was activated in one direction. None is unknown."""

    held: bool | None = None  # the household's limit on that side
    recovered: bool | None = None  # as if there had been no activation
    left: bool = False  # it went away, and cannot make up for what it was denied


@dataclass(frozen=True)
class Situation:
    now_s: float
    present: Mapping[str, float] | None  # the latest readings by quantity; None if too old
    forecasts: dict[str, Forecast]  # its models', by quantity
    demand: Forecast | None  # of the home and the assets that came before it in turn
    outdoor_c: Floats  # the weather forecast for the same steps; NaN where there is none
    rival: Forecast | None  # the power of an asset that shares its compressor
    plan: Plan


class AssetSettings(Struct, frozen=True, kw_only=True):
    kind: str
    device: str | None = None
    points: dict[str, str] = msgspec.field(default_factory=dict)

    def source(self, quantity: str) -> str | None:
        """The device that a quantity would come from."""
        return self.points[quantity].partition(".")[0] if quantity in self.points else self.device


class LoadSettings(AssetSettings, frozen=True, kw_only=True):
    behind_meter: bool = True


class FlexibleSettings(LoadSettings, frozen=True, kw_only=True):
    confidence: Annotated[float, Meta(ge=0.5, le=0.99)] = 0.95


class Asset:
    Settings: ClassVar[type[AssetSettings]]
    # Counters that can stand in for power_kw, with their signs.
    counters: ClassVar[Mapping[str, int]] = {"energy_kwh": 1}
    # How far past the last offer its forecasts have to reach.
    overhang_steps: ClassVar[int] = 0
    # A battery answers what the others do, and the grid takes what is left.
    forecast_order: ClassVar[int] = 0

    # Derived quantities that `revised` goes on correcting, and for how long.
    revisable: ClassVar[tuple[str, ...]] = ()
    settles_s: ClassVar[int] = 0

    reads: dict[str, Quantity]
    forecasts: dict[str, SeriesPrior]
    load_sign: int  # its power's part in the home's inflexible load

    calendar = Calendar()  # the site sets its own

    def __init__(self, name: str, settings: Any) -> None:
        self.name = name
        self.settings = settings
        self.confidence: float = getattr(settings, "confidence", 0.95)

    def series(self, quantity: str) -> str:
        return f"{self.name}.{quantity}"

    @property
    def needs(self) -> list[tuple[str, ...]]:
        """The readings without which it is stale. Of each group, any one will do."""
        return [("power_kw", next(iter(self.counters)))]

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        """The site's checked readings by series, for an asset that needs more than means."""

    def revised(self) -> dict[int, dict[str, float | None]]:
        """Its best values for the revisable quantities, by the start of each quarter hour."""
        return {}

    def derive(
        self, start_s: int, quarter: Bin, power_kw: float | None, influence: Influence
    ) -> dict[str, float | None]:
        """Quantities that are worked out, not read."""
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """For `reduce` and `increase`, of the quarter hour that `derive` has just had."""
        return Condition(), Condition()

    def longest_rebound_s(self, duration_s: int) -> int:
        """After an activation of this length."""
        return DAY_S

    def controller_state(self) -> State:
        """What it has learnt of its own controller, which an unannounced activation would spoil."""
        return {}

    def restore_controller_state(self, state: State) -> None:
        pass

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer | None]:
        """The forecasts to publish, and its offer if it is flexible."""
        return situation.forecasts, None

    def learnt(self) -> dict[str, float]:
        """For `status`: what it has found out about itself, each name ending in its unit."""
        return {}

    @property
    def identity(self) -> str:
        """Saved state is restored only while this stays the same."""
        return str(self.settings.kind)

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        pass

    def parts(self) -> dict[str, Part]:
        """Return what it saves, by name. Things that are learnt apart should be saved apart."""
        return {"state": Part.of(self)}


def load_quantities(highest_kw: float) -> dict[str, Quantity]:
    return {
        "power_kw": Quantity(-STANDBY_ERROR_KW, highest_kw),
        "energy_kwh": Quantity(0, LARGEST_KWH, counts_kw=highest_kw),
    }
