"""A home battery that runs for self-consumption. Charging is positive."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

from msgspec import Meta

from agent.site.assets.base import LARGEST_KW, Asset, Guess, LoadSettings, Quantity, Situation
from agent.site.messages import STEP_S
from forecasting import battery
from forecasting.arrays import HOUR_S
from forecasting.flexibility.offer import Offer
from forecasting.models.base import Forecast


class BatterySettings(LoadSettings, frozen=True, kw_only=True):
    capacity_kwh: Annotated[float, Meta(ge=0.1, le=1000)]
    max_kw: Annotated[float, Meta(ge=0.1, le=LARGEST_KW)]
    reserve_pct: Annotated[float, Meta(ge=0, le=90)] = 5.0
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.9


class Battery(Asset):
    Settings = BatterySettings
    turn = 1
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
        reserve_kwh = settings.capacity_kwh * settings.reserve_pct / 100
        self._battery = battery.Battery(
            settings.capacity_kwh, limit_kw, reserve_kwh, settings.efficiency
        )

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [("power_kw",), ("soc_pct",)]

    def look_ahead(self, situation: Situation) -> tuple[dict[str, Forecast], Offer | None]:
        """Without its charge, or a demand for it to follow, only its own habit is left."""
        present, demand = situation.present, situation.demand
        if present is None or demand is None or not self.load_sign:
            return situation.forecasts, None
        content_kwh = self._battery.capacity_kwh * present["soc_pct"] / 100
        power, _ = battery.follow(
            self._battery, content_kwh, demand.centred_paths(), STEP_S / HOUR_S
        )
        return {"power_kw": Forecast.of_paths(power, demand.shares)}, None
