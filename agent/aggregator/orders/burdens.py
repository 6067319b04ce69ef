"""How much each asset has been called on lately, so that the least burdened can go first."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from msgspec import Struct, field

from agent.aggregator.orders.state import Turn
from agent.aggregator.sites import AssetKey
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S

HALF_LIFE_S = 14 * DAY_S
NEGLIGIBLE_H = 0.001


class Burdens(Struct):
    """The fading hours of orders that are over, by `site/asset`. The fields are stored keys."""

    version: Literal[1]
    as_of_s: float = 0.0
    hours: dict[str, float] = field(default_factory=dict)

    def add(self, turns: Iterable[Turn], now_s: float) -> None:
        hours = self._with(turns, now_s)
        self.hours = {name: round(h, 4) for name, h in hours.items() if h > NEGLIGIBLE_H}
        self.as_of_s = now_s

    def of(self, keys: Sequence[AssetKey], open_turns: Iterable[Turn], now_s: float) -> Floats:
        hours = self._with(open_turns, now_s)
        return np.array([hours.get("/".join(key), 0.0) for key in keys])

    def _with(self, turns: Iterable[Turn], now_s: float) -> dict[str, float]:
        fading = 0.5 ** (max(now_s - self.as_of_s, 0) / HALF_LIFE_S)
        hours = {name: fading * each for name, each in self.hours.items()}
        for turn in turns:
            # One that drops out counts in full, or the least reliable would always be asked first.
            end_s, name = turn.planned_end_s if turn.dropped else turn.end_s, "/".join(turn.key)
            hours[name] = hours.get(name, 0.0) + (end_s - turn.start_s) / HOUR_S
        return hours
