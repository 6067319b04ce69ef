"""Holds a site's current forecasts and offers, which every integration starts from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from msgspec.structs import asdict, replace

from agent.common.contract.site import Flexibility, Forecast, Message, Outlook, Storage
from agent.common.errors import UserError
from agent.gateway.pipeline.description import Site
from forecasting.core.time import HORIZON_STEPS, STEP_H

USABLE_POWER_SHARE = 0.95  # Planning with less than full power leaves room for rounding.

Json = dict[str, object]


@dataclass(frozen=True)
class SiteOutlook:
    site: Site
    forecasts: dict[str, Forecast]  # by series
    offers: dict[str, Flexibility]  # by asset

    @classmethod
    def of(cls, site: Site, messages: Iterable[Message]) -> "SiteOutlook":
        named = [(".".join(each.topic.split("/")[4:]), each.payload) for each in messages]
        return cls(
            site,
            {name: each for name, each in named if isinstance(each, Forecast)},
            {name: each for name, each in named if isinstance(each, Flexibility)},
        )

    @property
    def first(self) -> Outlook:
        """Return one of the forecasts, for the times that all of them share."""
        return next(iter(self.forecasts.values()))

    def kind(self, asset: str) -> str:
        return self.site.assets[asset].kind if asset in self.site.assets else asset

    def powers(self) -> dict[str, Forecast]:
        """Return the forecasts of electric power by asset, with the inflexible load as `home`."""
        return {
            series.partition(".")[0]: forecast
            for series, forecast in self.forecasts.items()
            if series.endswith((".power_kw", ".load_kw"))
        }


class FeasibleStorage(Storage):
    """A storage whose bounds can always be kept.

    An optimiser that is given impossible bounds returns no schedule at all, and a schedule is
    needed most when a tank has run cold.
    """

    content_kwh: float
    floor_kwh: list[float]  # the least content at the end of each step
    stay_steps: int  # for how many steps it can take power


def feasible_storage(outlook: SiteOutlook, asset: str) -> FeasibleStorage:
    """Describe an asset for an optimiser. An unknown content counts as the least, for comfort."""
    offer, kind = outlook.offers[asset], outlook.kind(asset)
    store = offer.storage
    if store is None or store.max_power_kw <= 0:
        raise UserError(
            f"the state of {asset} is not known, or not learnt yet",
            "see flexcast status, or choose another --asset",
        )
    if kind == "ev" and store.content_kwh is None:
        raise UserError(f"{asset} is not plugged in", "export it when it is")
    content_kwh = store.min_kwh if store.content_kwh is None else store.content_kwh
    one_way = math.sqrt(store.efficiency) if kind == "battery" else store.efficiency
    gain_kwh = (USABLE_POWER_SHARE * store.max_power_kw * one_way - store.loss_kw) * STEP_H
    # The optimiser decides a battery's usage, and a car's usage comes after this stay.
    wanted_kw = store.usage_kw if kind in ("boiler", "heat_pump") else [0.0] * HORIZON_STEPS
    usage_kw, reach_kwh, level_kwh = [], [], content_kwh
    for each_kw in wanted_kw:
        usage_kw.append(max(min(each_kw, (level_kwh + gain_kwh) / STEP_H), 0.0))
        level_kwh = min(level_kwh + gain_kwh - usage_kw[-1] * STEP_H, store.capacity_kwh)
        reach_kwh.append(max(level_kwh, 0.0))
    floor_kwh, stay_steps = [min(store.min_kwh, each) for each in reach_kwh], HORIZON_STEPS
    if kind == "ev":
        plugged = outlook.forecasts[f"{asset}.plugged"].mean
        may_leave = next((n for n, p in enumerate(plugged) if p < offer.confidence), HORIZON_STEPS)
        stay_steps = max(may_leave, reach_kwh.index(reach_kwh[-1]) + 1)
        floor_kwh[stay_steps - 1 :] = reach_kwh[stay_steps - 1 :]
    known = asdict(replace(store, content_kwh=content_kwh, usage_kw=usage_kw))
    return FeasibleStorage(**known, floor_kwh=floor_kwh, stay_steps=stay_steps)
