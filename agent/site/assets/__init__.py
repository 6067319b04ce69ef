"""The kinds of asset, one per file."""

from agent.site.assets.base import Asset
from agent.site.assets.battery import Battery
from agent.site.assets.boiler import Boiler
from agent.site.assets.ev import Ev
from agent.site.assets.grid import Grid
from agent.site.assets.heat_pump import HeatPump
from agent.site.assets.pv import Pv

KINDS: dict[str, type[Asset]] = {
    "grid": Grid,
    "boiler": Boiler,
    "heat_pump": HeatPump,
    "pv": Pv,
    "battery": Battery,
    "ev": Ev,
}
