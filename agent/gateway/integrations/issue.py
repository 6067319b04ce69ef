"""One round of forecasts and offers, which every translation starts from."""

from collections.abc import Iterable
from dataclasses import dataclass

from agent.common.contract.site import Flexibility, Forecast, Message, Outlook
from agent.gateway.pipeline.description import Site


@dataclass(frozen=True)
class Issue:
    site: Site
    forecasts: dict[str, Forecast]  # by series
    offers: dict[str, Flexibility]  # by asset

    @classmethod
    def of(cls, site: Site, messages: Iterable[Message]) -> "Issue":
        named = [(".".join(each.topic.split("/")[4:]), each.payload) for each in messages]
        return cls(
            site,
            {name: each for name, each in named if isinstance(each, Forecast)},
            {name: each for name, each in named if isinstance(each, Flexibility)},
        )

    @property
    def first(self) -> Outlook:
        """Its times are those of all the forecasts."""
        return next(iter(self.forecasts.values()))

    def kind(self, asset: str) -> str:
        return self.site.assets[asset].kind if asset in self.site.assets else asset

    def powers(self) -> dict[str, Forecast]:
        """Of electricity, by asset. The inflexible load is `home`."""
        return {
            series.partition(".")[0]: forecast
            for series, forecast in self.forecasts.items()
            if series.endswith((".power_kw", ".load_kw"))
        }
