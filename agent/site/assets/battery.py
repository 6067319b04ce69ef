"""A home battery that runs for self-consumption. Charging is positive."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

from msgspec import Meta

from agent.site.assets.base import LARGEST_KW, Asset, Guess, LoadSettings, Quantity


class BatterySettings(LoadSettings, frozen=True, kw_only=True):
    capacity_kwh: Annotated[float, Meta(ge=0.1, le=1000)]
    max_kw: Annotated[float, Meta(ge=0.1, le=LARGEST_KW)]
    reserve_pct: Annotated[float, Meta(ge=0, le=90)] = 5.0
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.9


class Battery(Asset):
    Settings = BatterySettings
    counters: ClassVar[Mapping[str, int]] = {}

    def __init__(self, name: str, settings: BatterySettings) -> None:
        super().__init__(name, settings)
        limit_kw = settings.max_kw
        self.reads = {
            "power_kw": Quantity(-3 * limit_kw, 3 * limit_kw),
            "soc_pct": Quantity(0, 100),
        }
        self.forecasts = {"power_kw": Guess(0.0, -limit_kw, limit_kw)}
        self.load_sign = -settings.behind_meter

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [("power_kw",), ("soc_pct",)]
