"""The meter at the grid connection. Import is positive."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from agent.gateway.pipeline.assets.base import (
    LARGEST_KW,
    LARGEST_KWH,
    Asset,
    AssetSettings,
    Influence,
    Quantity,
    SeriesPrior,
    Situation,
    Surroundings,
)
from agent.gateway.pipeline.parts import Part
from agent.gateway.pipeline.quarters import Bin
from forecasting.core.bands import FEWEST_PATHS, BandCalibration
from forecasting.core.model import Forecast

USUAL_HOME_KW = 0.4


class Grid(Asset):
    Settings = AssetSettings
    forecast_order = 2
    counters: ClassVar[Mapping[str, int]] = {"import_kwh": 1, "export_kwh": -1}

    def __init__(self, name: str, settings: AssetSettings) -> None:
        super().__init__(name, settings)
        counter = Quantity(0, LARGEST_KWH, counts_kw=LARGEST_KW)
        self.reads = {
            "power_kw": Quantity(-LARGEST_KW, LARGEST_KW),
            "import_kwh": counter,
            "export_kwh": counter,
        }
        self.forecasts = {
            "power_kw": SeriesPrior(USUAL_HOME_KW, lowest=-math.inf, follows_prices=True)
        }
        self.load_sign = 1
        self.has_battery = False  # the site says
        self._bands = BandCalibration()

    def derive(
        self,
        start_s: int,
        quarter: Bin,
        power_kw: float | None,
        influence: Influence,
        around: Surroundings,
    ) -> dict[str, float | None]:
        self._bands.learn(start_s, power_kw)
        return {}

    def forecast_and_offer(self, situation: Situation) -> tuple[dict[str, Forecast], None]:
        """Return the sum of the home's parts as the mean, with the bands of its own model.

        A battery holds the grid at zero until it is full or empty, and only the scenarios know
        when that is. So the bands are theirs where the home has one.
        """
        own, demand = situation.forecasts["power_kw"], situation.demand
        assert demand is not None
        imports_only = min(own.quantiles.min(), demand.mean.min()) >= 0
        agreed = own.shift_to(demand.mean)
        if self.has_battery and np.count_nonzero(own.path_weights) >= FEWEST_PATHS:
            agreed = self._bands.calibrate(situation.start_s, demand)
        return {"power_kw": agreed.clip(0 if imports_only else -math.inf, math.inf)}, None

    def parts(self) -> dict[str, Part]:
        bands = {"bands": Part.of(self._bands), "band samples": Part.of(self._bands.samples)}
        return super().parts() | bands
