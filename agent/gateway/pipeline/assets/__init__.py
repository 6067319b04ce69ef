"""The kinds of asset, one in each file. Each joins readings and settings to its models."""

from agent.gateway.pipeline.assets.base import Asset
from agent.gateway.pipeline.assets.battery import Battery
from agent.gateway.pipeline.assets.boiler import Boiler
from agent.gateway.pipeline.assets.ev import Ev
from agent.gateway.pipeline.assets.grid import Grid
from agent.gateway.pipeline.assets.heat_pump import HeatPump
from agent.gateway.pipeline.assets.pv import Pv

KINDS: dict[str, type[Asset]] = {
    "grid": Grid,
    "boiler": Boiler,
    "heat_pump": HeatPump,
    "pv": Pv,
    "battery": Battery,
    "ev": Ev,
}
