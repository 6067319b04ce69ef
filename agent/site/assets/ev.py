"""A car at its wallbox."""

from typing import Annotated

from msgspec import Meta

from agent.site.assets.base import Asset, Guess, LoadSettings, Quantity, load_quantities

USUAL_KW = 0.3
HIGHEST_KW = 150.0


class EvSettings(LoadSettings, frozen=True, kw_only=True):
    max_kw: Annotated[float, Meta(ge=1, le=HIGHEST_KW)] | None = None


class Ev(Asset):
    Settings = EvSettings

    def __init__(self, name: str, settings: EvSettings) -> None:
        super().__init__(name, settings)
        self.reads = load_quantities(HIGHEST_KW) | {"plugged": Quantity(0, 1)}
        self.forecasts = {"plugged": Guess(0.5, highest=1), "power_kw": Guess(USUAL_KW)}
        self.load_sign = -settings.behind_meter

    @property
    def needs(self) -> list[tuple[str, ...]]:
        return [*super().needs, ("plugged",)]
