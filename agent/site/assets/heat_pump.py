"""A heat pump that heats rooms. A tank that it also heats is a boiler of its own."""

from agent.site.assets.base import Asset, Guess, LoadSettings, Quantity, load_quantities
from forecasting.models.base import OUTDOOR

USUAL_KW = 0.6
HIGHEST_KW = 100.0


class HeatPump(Asset):
    Settings = LoadSettings

    def __init__(self, name: str, settings: LoadSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {
            "heat_kw": Quantity(-5 * HIGHEST_KW, 5 * HIGHEST_KW),
            "outdoor_c": Quantity(-60, 60),
            "indoor_c": Quantity(-10, 50),
            "hot_water": Quantity(0, 1),
        }
        self.forecasts = {
            "power_kw": Guess(USUAL_KW, kind="heat-pump", inputs={OUTDOOR: "weather.outdoor_c"})
        }
        self.load_sign = -settings.behind_meter
