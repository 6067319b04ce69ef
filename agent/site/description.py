"""A site as the pipeline sees it: a name, a calendar and assets, but no devices."""

from dataclasses import dataclass

from agent.site.assets import KINDS
from agent.site.assets.base import Asset, AssetSettings
from forecasting.calendar import Calendar


@dataclass(frozen=True)
class Site:
    id: str
    calendar: Calendar
    assets: dict[str, AssetSettings]

    def build_assets(self) -> list[Asset]:
        assets = [KINDS[settings.kind](name, settings) for name, settings in self.assets.items()]
        for asset in assets:
            asset.calendar = self.calendar
        return assets

    def sharing_compressor(self, name: str) -> list[str]:
        """The heat pump that heats this tank, or the tank that this heat pump heats."""
        own = self.assets[name]
        return [
            other
            for other, settings in self.assets.items()
            if {own.kind, settings.kind} == {"boiler", "heat_pump"}
            and own.source("power_kw") is not None
            and own.source("power_kw") == settings.source("power_kw")
            and own.points.get("power_kw") == settings.points.get("power_kw")
        ]
