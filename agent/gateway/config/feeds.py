"""The topics and the broker of each device with the profile `mqtt`."""

from collections.abc import Mapping
from dataclasses import dataclass

from agent.common.errors import ConfigError
from agent.common.mqtt.settings import Broker, MqttSettings, build_brokers
from agent.gateway.config.file import ConfigFile, blaming
from drivers.device import Device, FeedLink
from drivers.settings import convert
from drivers.topics import TopicPoint


@dataclass(frozen=True)
class Feed:
    device: Device
    points: dict[str, TopicPoint]
    brokers: list[Broker]


def load_feeds(
    config: ConfigFile, devices: Mapping[str, Device], brokers: list[Broker]
) -> list[Feed]:
    with blaming(config.path):
        return [
            _feed(config, device, brokers)
            for device in devices.values()
            if isinstance(device.link, FeedLink)
        ]


def _feed(config: ConfigFile, device: Device, brokers: list[Broker]) -> Feed:
    where, table = f"devices.{device.name}", config.tables.devices[device.name]
    if "broker" in table:
        settings = convert(table["broker"], MqttSettings, f"{where}.broker")
        with blaming(f"{where}.broker"):
            brokers = build_brokers(settings, config.folder)
    if not brokers:
        raise ConfigError(f"{where} has no broker", "add [mqtt], or give it broker.url")
    points = {
        name: convert(
            {"topic": each} if isinstance(each, str) else each, TopicPoint, f"{where}.points.{name}"
        )
        for name, each in table["points"].items()
    }
    return Feed(device, points, brokers)
