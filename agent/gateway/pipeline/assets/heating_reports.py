"""What a heat pump or a heater reports of itself, so that it need not be guessed."""

from typing import NamedTuple

from agent.gateway.pipeline.assets.base import Asset, Quantity
from agent.gateway.pipeline.quarters import Bin

REPORTS = dict.fromkeys(("backup_heater", "defrost", "legionella", "blocked"), Quantity(0, 1))
REPORTS["backup_kw"] = Quantity(0, 100)
BLOCK_STEPS = 8  # A block that has begun is taken to go on for two hours, the usual longest.


class Reports(NamedTuple):
    """A quarter hour's reports. None is one that the device does not make."""

    has_backup: bool
    backup_kw: float | None
    defrost: float  # as a share of the quarter hour, like the next two
    legionella: float
    blocked: float | None

    @classmethod
    def of(cls, asset: Asset, quarter: Bin) -> "Reports":
        backup, defrost, legionella, blocked, backup_kw = (
            quarter.mean(asset.series(name)) for name in REPORTS
        )
        return cls(bool(backup or backup_kw), backup_kw, defrost or 0.0, legionella or 0.0, blocked)

    @property
    def is_blocked(self) -> bool:
        return (self.blocked or 0.0) >= 0.5
