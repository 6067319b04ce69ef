"""What the pipeline needs to know of any kind of asset."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from agent.common.contract.site import Direction
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.core.arrays import Floats, State
from forecasting.core.calendar import Calendar
from forecasting.core.model import Forecast, Kind
from forecasting.core.time import DAY_S, STEP_S
from forecasting.flexibility.guard import Hold
from forecasting.flexibility.hindsight import Hindsight, Past
from forecasting.flexibility.offer import Offer
from forecasting.flexibility.plan import Plan
from forecasting.flexibility.scenarios import Levels
from forecasting.rls.history import Window

STANDBY_ERROR_KW = 0.1  # an idle meter may read this far below zero
LARGEST_KW = 1000.0
LARGEST_KWH = 1e9

# What an activation did to a quarter hour. The controller is learnt only where it is None.
Influence = Literal["reduce", "increase", "rebound"] | None


@dataclass(frozen=True)
class Quantity:
    """The plausible range of a reading. Readings outside it are treated as missing."""

    lowest: float
    highest: float
    counts_kw: float = 0.0  # for a counter: the fastest that it can rise


@dataclass(frozen=True)
class SeriesPrior:
    """What a series' forecast starts from, and the range that it stays within."""

    usual: float
    lowest: float = 0.0
    highest: float = math.inf
    kind: Kind = "load"
    inputs: Mapping[str, str] = field(default_factory=dict)  # the site's series, by input
    follows_prices: bool = False


class Condition(Struct, frozen=True, array_like=True, gc=False):
    """An asset's state after a quarter hour, judged for one direction. None is unknown."""

    held: bool | None = None  # The household's limit in that direction was kept.
    recovered: bool | None = None  # It is as if there had been no activation.
    left: bool = False  # it went away, and cannot make up for what it was denied


class Surroundings(NamedTuple):
    """What an asset's controller may have followed in a closed quarter hour. NaN is unknown."""

    local_step: int  # quarter hours since 1970 by the local clock
    surplus_kw: float  # what the home would have exported without it; see `Asset.surplus_sign`
    price: float
    day_prices: Floats  # the 96 quarter hours from local midnight
    grid_kw: float = math.nan
    pv_kw: float = math.nan  # of the arrays behind the meter


@dataclass(frozen=True)
class Situation:
    """What an asset is told when it is asked for its forecasts and its offer."""

    now_s: float
    present: Mapping[str, float] | None  # the latest readings by quantity; None if too old
    forecasts: dict[str, Forecast]  # from its own models, by quantity
    demand: Forecast | None  # of the home and the assets that were forecast before it
    outdoor_c: Floats  # the weather forecast for the same steps; NaN where there is none
    rival: Forecast | None  # the power of an asset that shares its compressor
    plan: Plan
    levels: Levels
    prices: Floats  # for the same steps; NaN where there is none
    earlier_prices: Floats  # from local midnight until the first step
    surplus_parts: list[tuple[int, Forecast]]  # each with its sign
    history: Callable[[str], Window]  # gives the past of a series, and the calendar of the steps

    @property
    def start_s(self) -> int:
        """The start of the first step."""
        return int(self.now_s - self.now_s % STEP_S)

    def surplus_kw(self) -> Floats | None:
        """Return `Surroundings.surplus_kw` as scenarios x steps, or None if it is not measured.

        Each row is the same past day as in the paths of its own forecasts.
        """
        if not self.surplus_parts:
            return None
        return np.asarray(sum(sign * each.centred_paths() for sign, each in self.surplus_parts))

    def surplus_or_unknown_kw(self) -> Floats:
        """Return the scenarios of the surplus, which are NaN if it is not measured."""
        surplus_kw, shape = self.surplus_kw(), self.forecasts["power_kw"].paths.shape
        return np.broadcast_to(np.nan, shape) if surplus_kw is None else surplus_kw


@dataclass(frozen=True)
class RunningActivation:
    """What an asset is told when the guard asks whether its activation may go on."""

    now_s: float
    present: Mapping[str, float]  # the readings that are not stale, by quantity
    direction: Direction
    start_s: int
    end_s: int
    target_kw: float | None  # the power that it is set to, if the notice gave one
    hold: Hold


class AssetSettings(Struct, frozen=True, kw_only=True):
    kind: str
    device: str | None = None
    points: dict[str, str] = msgspec.field(default_factory=dict)

    def source(self, quantity: str) -> str | None:
        """Return the name of the device that a quantity is read from."""
        return self.points[quantity].partition(".")[0] if quantity in self.points else self.device


class LoadSettings(AssetSettings, frozen=True, kw_only=True):
    behind_meter: bool = True


class FlexibleSettings(LoadSettings, frozen=True, kw_only=True):
    confidence: Annotated[float, Meta(ge=0.5, le=0.99)] = 0.95
    follows_signal: bool = False


class Asset:
    Settings: ClassVar[type[AssetSettings]]
    # Counters that can stand in for power_kw, with their signs.
    counters: ClassVar[Mapping[str, int]] = {"energy_kwh": 1}
    # How far past the last offer its forecasts have to reach.
    overhang_steps: ClassVar[int] = 0
    # Lower ones are forecast first: a battery answers the others, and the grid takes what is left.
    forecast_order: ClassVar[int] = 0

    # How long after a hold's end it may still be noticed. The audit waits for that.
    aftermath_s: ClassVar[int] = 0

    # Derived quantities that `revised` goes on correcting, and for how long.
    revisable: ClassVar[tuple[str, ...]] = ()
    settles_s: ClassVar[int] = 0

    reads: dict[str, Quantity]
    forecasts: dict[str, SeriesPrior]
    load_sign: int  # the sign with which its power enters the home's inflexible load

    calendar = Calendar()  # the site sets its own

    def __init__(self, name: str, settings: Any) -> None:
        self.name = name
        self.settings = settings
        self.confidence: float = getattr(settings, "confidence", 0.95)

    def series(self, quantity: str) -> str:
        return f"{self.name}.{quantity}"

    @property
    def needs(self) -> list[tuple[str, ...]]:
        """Return the groups of readings without which it is stale. One of each group will do."""
        return [("power_kw", next(iter(self.counters)))]

    @property
    def reported_settings(self) -> dict[str, tuple[str, ...]]:
        """Return the settings that are left to its device, each with the readings that give it."""
        return {}

    @property
    def unknown_settings(self) -> list[str]:
        """Return those of them that the device has not told yet. Nothing is offered until then."""
        return []

    def surplus_sign(self, other: "Asset") -> int:
        """Return the sign with which another asset's power enters the surplus that this one sees.

        Those that are forecast later, such as a battery after a boiler, take what it leaves.
        """
        return other.load_sign * (other is not self and other.forecast_order <= self.forecast_order)

    def observe(self, time_s: float, readings: Mapping[str, float | None], hold_s: float) -> None:
        """Take in the site's checked readings, if it needs more than quarter-hour means."""

    def revised(self) -> dict[int, dict[str, float | None]]:
        """Return its latest estimates of the revisable quantities, by quarter hour's start."""
        return {}

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        """Learn from a quarter hour, and return the quantities that are worked out, not read."""
        return {}

    def conditions(
        self, start_s: int, quarter: Bin, power_kw: float | None
    ) -> tuple[Condition, Condition]:
        """Return its condition for `reduce` and `increase`. Call it after `derive`."""
        return Condition(), Condition()

    def target_kw(self, direction: Direction, power_kw: float) -> float | None:
        """Return the set point for a notice's `power_kw`, or None if it cannot be set to that."""
        return None

    def release_reason(self, activation: RunningActivation) -> Literal["comfort", "stale"] | None:
        """Return why the signal must let go now, if it must. It is asked about once a minute.

        All that it `needs` is present. It may answer `stale` for want of another reading.
        """
        return None

    def must_wait(self, activation: RunningActivation) -> bool:
        """Return whether it is too soon to switch it, so that the first lease has to wait."""
        return False

    def longest_rebound_s(self, duration_s: int) -> int:
        """Return how long a rebound can last after an activation of this length."""
        return DAY_S

    def controller_state(self) -> State:
        """Return what it has learnt of its controller, so that a late notice can roll it back."""
        return {}

    def restore_controller_state(self, state: State) -> None:
        pass

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], Offer | None]:
        """Return the forecasts to publish, and its offer if it is flexible."""
        return situation.forecasts, None

    def trace(self, quarter: Bin) -> dict[str, float | None]:
        """Return the few numbers of a quarter hour that `hindsight` needs. Call it after `derive`.

        The audit keeps them, with `power_kw` and the revisable quantities as last revised.
        """
        return {}

    def hindsight(self, past: Past) -> Hindsight | None:
        """Return what could have been done from each past start. It is asked about once a day."""
        return None

    def learnt(self) -> dict[str, float]:
        """Return what it has learnt of itself, for `status`. Each name ends in its unit."""
        return {}

    @property
    def identity(self) -> str:
        """Return what identifies the equipment. Saved state is restored only if it matches."""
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
