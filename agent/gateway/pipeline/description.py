"""Describes a site as the pipeline sees it: a name, a calendar and assets, but no devices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.assets.base import Asset, AssetSettings, SeriesPrior
from agent.gateway.pipeline.assets.battery import Battery
from agent.gateway.pipeline.assets.grid import USUAL_HOME_KW, Grid
from forecasting.core.calendar import Calendar
from forecasting.core.model import Model

HOME_LOAD = "home.load_kw"


@dataclass(frozen=True)
class Site:
    id: str
    calendar: Calendar
    assets: dict[str, AssetSettings]
    models: Mapping[str, type[Model]] = field(default_factory=dict)  # where not the default

    def build_assets(self) -> list[Asset]:
        assets = [KINDS[settings.kind](name, settings) for name, settings in self.assets.items()]
        for asset in assets:
            asset.calendar = self.calendar
            if isinstance(asset, Grid):
                asset.has_battery = any(isinstance(a, Battery) and a.load_sign for a in assets)
        return assets

    def sharing_compressor(self, name: str) -> list[str]:
        """Return the heat pump that heats this tank, or the tank that this heat pump heats."""
        own = self.assets[name]
        return [
            other
            for other, settings in self.assets.items()
            if {own.kind, settings.kind} == {"boiler", "heat_pump"}
            and own.source("power_kw") is not None
            and own.source("power_kw") == settings.source("power_kw")
            and own.points.get("power_kw") == settings.points.get("power_kw")
        ]


def series_priors(assets: list[Asset]) -> dict[str, SeriesPrior]:
    """Return the prior of every series that is forecast."""
    found = {each.series(name): prior for each in assets for name, prior in each.forecasts.items()}
    if any(isinstance(each, Grid) for each in assets):
        found[HOME_LOAD] = SeriesPrior(USUAL_HOME_KW, lowest=-math.inf, follows_prices=True)
    return found
