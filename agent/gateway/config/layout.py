"""A site's assets and wiring as plain values, so that `status` can judge them without numpy."""

from typing import Any

from msgspec import Struct

from agent.gateway.config.wiring import Wire


class AssetLayout(Struct, frozen=True):
    """What an asset is set to, and what it reads. `Asset` explains the last three."""

    name: str
    settings: dict[str, Any]
    reads: dict[str, tuple[float, float]]  # the plausible range of each quantity
    needs: list[tuple[str, ...]]
    reported_settings: dict[str, tuple[str, ...]]
    load_sign: int

    @property
    def kind(self) -> str:
        return str(self.settings["kind"])

    def series(self, quantity: str) -> str:
        return f"{self.name}.{quantity}"


class Layout(Struct, frozen=True):
    assets: list[AssetLayout]
    wires: list[Wire]
    has_broker: bool
    checksum: int  # of the file's settings
