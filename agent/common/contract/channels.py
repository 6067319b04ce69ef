"""Every topic under flexcast/v1, and the type of its payload."""

from dataclasses import dataclass
from typing import Literal
from uuid import UUID

from msgspec import Struct

from agent.common.contract import site
from agent.common.contract.inputs import Activation, Cancellation, OptOut, Price, Pv, Weather
from agent.common.contract.pool import PoolFlexibility, PoolForecast, PoolStatus


class S2Message(Struct):
    """The keys that all S2 messages have. S2's own schemas give the rest."""

    message_type: Literal[
        "PowerForecast", "FRBC.SystemDescription", "FRBC.UsageForecast", "FRBC.LeakageBehaviour"
    ]
    message_id: UUID


class S2StorageStatus(Struct):
    message_type: Literal["FRBC.StorageStatus"]
    message_id: UUID
    present_fill_level: float


@dataclass(frozen=True)
class Channel:
    levels: str  # those that follow the site's id or the pool's name
    kinds: tuple[type[Struct], ...]  # A payload has one of these types.
    summary: str
    retained: bool | None = True  # None leaves it to the sender.
    is_pool: bool = False
    qos: int = 1

    @property
    def address(self) -> str:
        return site.topic("pool/{pool}" if self.is_pool else "{site}", self.levels)

    @property
    def is_input(self) -> bool:
        return self.levels.startswith("input/")


CHANNELS = {
    "status": Channel("status", (site.SiteStatus,), "How the gateway is. Also its last will."),
    "measurement": Channel(
        "measurement", (site.Measurement,), "One quarter hour of every series.", retained=False
    ),
    "forecast": Channel(
        "forecast/{asset}/{quantity}", (site.Forecast,), "The next 48 hours of one series."
    ),
    "flexibility": Channel(
        "flexibility/{asset}", (site.Flexibility,), "What an asset can move in the next 48 hours."
    ),
    "score": Channel("score", (site.Score,), "How past forecasts fared."),
    "receipt": Channel("receipt", (site.Receipt,), "The answer to a notice.", retained=False),
    "signal": Channel(
        "signal/{asset}", (site.Signal,), "A lease for the asset's relay.", retained=False, qos=0
    ),
    "delivery": Channel(
        "delivery/{asset}", (site.Delivery,), "What an activation delivered.", retained=False
    ),
    "input-weather": Channel("input/weather", (Weather,), "A weather forecast.", retained=None),
    "input-pv": Channel("input/pv", (Pv,), "A forecast of solar production.", retained=None),
    "input-prices": Channel("input/prices", (Price,), "Prices per kWh.", retained=None),
    "input-activation": Channel(
        "input/activation",
        (Activation, Cancellation),
        "An offer is being taken, or is called off.",
        retained=None,
    ),
    "input-opt-out": Channel(
        "input/opt_out", (OptOut,), "The household wants to be left alone.", retained=None
    ),
    "s2-storage-status": Channel(
        "s2/{asset}/storage_status", (S2StorageStatus,), "A store's kWh, in S2.", retained=False
    ),
    "s2": Channel("s2/{asset}/{message}", (S2Message,), "Forecasts and stores, in S2."),
    "pool-status": Channel(
        "status", (PoolStatus,), "How a pool is. Also its last will.", is_pool=True
    ),
    "pool-forecast": Channel(
        "forecast/{asset}/{quantity}",
        (PoolForecast,),
        "One series, summed over the sites. An empty message removes it.",
        is_pool=True,
    ),
    "pool-flexibility": Channel(
        "flexibility", (PoolFlexibility,), "What the pool can move.", is_pool=True
    ),
}
