"""One activation, from its notice until the asset is its old self again."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

from agent.common.contract.site import Direction

Period = tuple[int, int]
Stage = Literal["scheduled", "running", "rebound", "done", "cancelled"]


class Booking(Struct, eq=False):
    id: str
    asset: str
    direction: Direction
    start_s: int
    end_s: int
    late: bool
    issued_s: float | None
    versions: list[int]  # the fingerprints of its notices
    baseline: int | None = None  # its number among the asset's
    cancelled: bool = False
    reported: Literal["no", "first", "final"] = "no"
    calm_s: int | None = None  # when its rebound was over
    delivered_kwh: float | None = None
    comfort_held: bool | None = None

    @property
    def sign(self) -> int:
        return 1 if self.direction == "increase" else -1

    @property
    def takes_place(self) -> bool:
        return self.start_s < self.end_s

    def runs_in(self, from_s: float, to_s: float) -> bool:
        return max(from_s, self.start_s) < min(to_s, self.end_s)

    def disturbs(self, from_s: float, to_s: float) -> bool:
        has_begun = self.takes_place and self.start_s < to_s
        return has_begun and (self.calm_s is None or from_s < self.calm_s)

    def stage(self, now_s: float) -> Stage:
        if not self.takes_place:
            return "cancelled"
        if self.reported == "final":
            return "done"
        return (
            "scheduled" if now_s < self.start_s else "running" if now_s < self.end_s else "rebound"
        )

    def periods(self, later: Iterable["Booking"]) -> list[Period]:
        """Its time, less what later notices have taken over."""
        left = [(self.start_s, self.end_s)] * self.takes_place
        for other in later:
            if other.runs_in(self.start_s, self.end_s):
                parts = (((a, min(b, other.start_s)), (max(a, other.end_s), b)) for a, b in left)
                left = [(a, b) for both in parts for a, b in both if a < b]
        return left
