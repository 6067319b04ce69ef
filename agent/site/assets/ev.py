"""A car at its wallbox."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta

from agent.site.assets.base import Asset, Guess, LoadSettings, Quantity, Situation, load_quantities
from forecasting.flexibility.offer import Offer
from forecasting.models.base import Forecast

USUAL_KW = 0.3
USUAL_CHARGER_KW = 3.7
HIGHEST_KW = 150.0


class EvSettings(LoadSettings, frozen=True, kw_only=True):
    max_kw: Annotated[float, Meta(ge=1, le=HIGHEST_KW)] | None = None


class Ev(Asset):
    Settings = EvSettings

    def __init__(self, name: str, settings: EvSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {"plugged": Quantity(0, 1)}
        self.forecasts = {
            "plugged": Guess(0.5, highest=1, kind="ev"),
            "power_kw": Guess(USUAL_KW, kind="charging"),
        }
        self.load_sign = -settings.behind_meter

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [*super().needs, ("plugged",)]

    def look_ahead(self, situation: Situation) -> tuple[dict[str, Forecast], Offer | None]:
        plugged, power = situation.forecasts["plugged"], situation.forecasts["power_kw"]
        max_kw = self.settings.max_kw or max(
            float(power.paths.max(where=power.path_weights[:, None] > 0, initial=0)),
            USUAL_CHARGER_KW,
        )
        # A car that is away cannot charge.
        possible = power.moved_to(np.minimum(power.mean, plugged.mean * max_kw))
        quantiles = np.minimum(power.quantiles, plugged.quantiles * max_kw)
        power = replace(possible, quantiles=quantiles, paths=power.paths).within(0, max_kw)
        return {"plugged": plugged, "power_kw": power}, None
