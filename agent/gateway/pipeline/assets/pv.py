"""A solar array. Production is positive."""

from typing import Annotated

from msgspec import Meta

from agent.gateway.pipeline.assets.base import (
    LARGEST_KW,
    Asset,
    LoadSettings,
    SeriesPrior,
    load_quantities,
)
from forecasting.core.model import IRRADIANCE, OUTSIDE_PV

USUAL_PEAK_KW = 5.0
YIELD_SHARE = 0.12  # of the peak power, as a mean over the year


class PvSettings(LoadSettings, frozen=True, kw_only=True):
    peak_kw: Annotated[float, Meta(ge=0.1, le=LARGEST_KW)] | None = None


class Pv(Asset):
    Settings = PvSettings

    def __init__(self, name: str, settings: PvSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(LARGEST_KW)
        usual_kw = YIELD_SHARE * (settings.peak_kw or USUAL_PEAK_KW)
        inputs = {IRRADIANCE: "weather.irradiance_w_m2", OUTSIDE_PV: f"pv.{name}"}
        self.forecasts = {"power_kw": SeriesPrior(usual_kw, kind="pv", inputs=inputs)}
        self.load_sign = int(settings.behind_meter)
