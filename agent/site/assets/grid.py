"""The meter at the grid connection. Import is positive."""

import math
from collections.abc import Mapping
from typing import ClassVar

from agent.site.assets.base import LARGEST_KW, LARGEST_KWH, Asset, AssetSettings, Guess, Quantity

USUAL_HOME_KW = 0.4


class Grid(Asset):
    Settings = AssetSettings
    counters: ClassVar[Mapping[str, int]] = {"import_kwh": 1, "export_kwh": -1}

    def __init__(self, name: str, settings: AssetSettings) -> None:
        super().__init__(name, settings)
        counter = Quantity(0, LARGEST_KWH, counts_kw=LARGEST_KW)
        self.reads = {
            "power_kw": Quantity(-LARGEST_KW, LARGEST_KW),
            "import_kwh": counter,
            "export_kwh": counter,
        }
        self.forecasts = {"power_kw": Guess(USUAL_HOME_KW, lowest=-math.inf)}
        self.load_sign = 1
