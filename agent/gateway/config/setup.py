"""Everything that a running agent needs, checked before it touches anything."""

from dataclasses import dataclass
from pathlib import Path

from agent.common.mqtt.settings import Broker, UplinkSettings, load_uplink
from agent.gateway.config.devices import load_devices
from agent.gateway.config.feeds import Feed, load_feeds
from agent.gateway.config.file import ConfigFile, blaming
from agent.gateway.config.site import load_site
from agent.gateway.config.wiring import Wire, load_wiring
from agent.gateway.pipeline.description import Site
from drivers.device import Device


@dataclass(frozen=True)
class Setup:
    site: Site
    timezone: str
    data_dir: Path
    devices: dict[str, Device]
    wires: list[Wire]
    brokers: list[Broker]
    feeds: list[Feed]
    uplink: UplinkSettings | None


def load_setup(config: ConfigFile) -> Setup:
    site, devices = load_site(config), load_devices(config)
    with blaming(config.path):
        wires = load_wiring(site, devices)
    uplink, brokers = load_uplink(config)
    feeds = load_feeds(config, devices, brokers)
    return Setup(
        site, config.site.timezone, config.data_dir, devices, wires, brokers, feeds, uplink
    )
