"""Loads and checks all that a running agent needs, before it opens any port or store."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct, structs

from agent.common.errors import ConfigError
from agent.common.mqtt.settings import (
    Broker,
    MqttSettings,
    build_brokers,
    read_secret,
)
from agent.gateway.config.devices import load_devices
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.layout import AssetLayout, Layout
from agent.gateway.config.site import load_site
from agent.gateway.config.wiring import Wire, load_wiring
from agent.gateway.pipeline.description import Site
from drivers.device import Device, FeedLink
from drivers.settings import convert, prefix_errors
from drivers.topics import TopicPoint


class UplinkSettings(MqttSettings, frozen=True):
    """The site's [mqtt] or [local_mqtt] table, with keys that a device's broker does not have."""

    measurements: bool = True
    metered: bool = False
    home_assistant: bool = False
    discovery_prefix: str = "homeassistant"
    s2: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[\w-]{1,64}(/[\w-]{1,64}){0,7}", self.discovery_prefix, re.ASCII):
            remedy = "use letters, digits, - and _, with / between levels"
            raise ConfigError(f"discovery_prefix {self.discovery_prefix!r} is not a topic", remedy)
        if self.s2 and self.metered:
            raise ConfigError("s2 sends more than a metered link allows", "drop one of the two")


@dataclass(frozen=True)
class Feed:
    """A device that reports over MQTT, with its topics and its brokers."""

    device: Device
    points: dict[str, TopicPoint]
    brokers: list[Broker]


def _feed(config: ConfigFile, device: Device, brokers: list[Broker]) -> Feed:
    where, table = f"devices.{device.name}", config.tables.devices[device.name]
    if "broker" in table:
        settings = convert(table["broker"], MqttSettings, f"{where}.broker")
        with prefix_errors(f"{where}.broker"):
            brokers = build_brokers(settings, config.folder)
    if not brokers:
        raise ConfigError(f"{where} has no broker", "add [mqtt], or give it broker.url")
    points = {
        name: convert(
            {"topic": each} if isinstance(each, str) else each, TopicPoint, f"{where}.points.{name}"
        )
        for name, each in table.get("points", {}).items()
    }
    return Feed(device, device.profile.topics or points, brokers)


FREE_URL = "https://api.open-meteo.com/v1/forecast"
CUSTOMER_URL = "https://customer-api.open-meteo.com/v1/forecast"


class WeatherSettings(Struct, frozen=True):
    latitude: Annotated[float, Meta(ge=-90, le=90)]
    longitude: Annotated[float, Meta(ge=-180, le=180)]
    api_key_file: str | None = None
    url: str | None = None

    def __post_init__(self) -> None:
        if self.url is not None and (
            not self.url.startswith(("http://", "https://")) or "?" in self.url
        ):
            raise ConfigError("url is not a plain web address", f"give one such as {FREE_URL}")


@dataclass(frozen=True)
class WeatherSource:
    url: str
    latitude: float
    longitude: float
    key: str | None = field(default=None, repr=False)


def load_weather(config: ConfigFile) -> WeatherSource | None:
    if config.tables.weather is None:
        return None
    with prefix_errors(config.path):
        settings = convert(config.tables.weather, WeatherSettings, "weather")
        key_file = settings.api_key_file
        key = read_secret(config.folder / key_file, "api_key_file") if key_file else None
    url = settings.url or (CUSTOMER_URL if key else FREE_URL)
    return WeatherSource(url, settings.latitude, settings.longitude, key)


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
    # These two are the household's own broker.
    local_uplink: UplinkSettings | None = None
    local_brokers: list[Broker] = field(default_factory=list)
    checksum: int = 0

    def layout(self) -> Layout:
        assets = [
            AssetLayout(
                name=asset.name,
                settings=structs.asdict(asset.settings),
                reads={name: (each.lowest, each.highest) for name, each in asset.reads.items()},
                needs=asset.needs,
                reported_settings=asset.reported_settings,
                load_sign=asset.load_sign,
            )
            for asset in self.site.build_assets()
        ]
        return Layout(assets, self.wires, bool(self.brokers or self.local_brokers), self.checksum)


def load_setup(config: ConfigFile) -> Setup:
    site, devices = load_site(config), load_devices(config)
    with prefix_errors(config.path):
        wires = load_wiring(site, devices)
    uplink, brokers = load_uplink(config)
    local_uplink, local_brokers = load_uplink(config, "local_mqtt")
    unpolled = [device for device in devices.values() if isinstance(device.link, FeedLink)]
    with prefix_errors(config.path):
        if shared := set(map(str, brokers)) & set(map(str, local_brokers)):
            cause = f"mqtt and local_mqtt both name {min(shared)}"
            raise ConfigError(cause, "with one broker, keep only [mqtt]")
        feeds = [_feed(config, device, local_brokers or brokers) for device in unpolled]
    return Setup(
        *(site, config.site.timezone, config.data_dir, devices, wires, brokers, feeds, uplink),
        *(local_uplink, local_brokers),
        checksum=config.checksum,
    )


def load_uplink(
    config: ConfigFile, name: str = "mqtt"
) -> tuple[UplinkSettings | None, list[Broker]]:
    if (table := getattr(config.tables, name)) is None:
        return None, []
    with prefix_errors(config.path):
        settings = convert(table, UplinkSettings, name)
        return settings, build_brokers(settings, config.folder)
