"""Every topic under flexcast/v1, and the type of its payload."""

from dataclasses import dataclass
from typing import Literal
from uuid import UUID

from msgspec import Struct

from agent.common.contract import site
from agent.common.contract.inputs import INPUTS
from agent.common.contract.pool import (
    Order,
    OrderCancellation,
    OrderStatus,
    PoolFlexibility,
    PoolForecast,
    PoolStatus,
)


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


def _input(name: str, summary: str) -> Channel:
    return Channel(f"input/{name}", INPUTS[name], summary, retained=None)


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
    "input-weather": _input("weather", "A weather forecast."),
    "input-pv": _input("pv", "A forecast of solar production."),
    "input-prices": _input("prices", "Prices per kWh."),
    "input-activation": _input("activation", "An offer is being taken, or is called off."),
    "input-opt-out": _input("opt_out", "The household wants to be left alone."),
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
    "pool-input-order": Channel(
        "input/order",
        (Order, OrderCancellation),
        "The pool is to move a power, or that is called off.",
        retained=None,
        is_pool=True,
    ),
    "pool-order": Channel(
        "order/{id}",
        (OrderStatus,),
        "How an order stands. An empty message removes it.",
        is_pool=True,
    ),
}
