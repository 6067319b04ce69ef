"""Turns the [devices] tables into devices."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, structs

from agent.common.contract.names import check_name
from agent.common.errors import ConfigError
from agent.gateway.config.file import ConfigFile
from drivers.device import Device, FeedLink, Framing, Keys, Link, ProbeLink, SerialLink, TcpLink
from drivers.profile import (
    METER_PROTOCOLS,
    Baud,
    Parity,
    Period,
    Port,
    Profile,
    Timeout,
    Unit,
    Wait,
    WordOrder,
    check_point_names,
    load_profile,
)
from drivers.settings import convert, prefix_errors

Text = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]+$")]
LONGEST_KEY_FILE_BYTES = 1024

_MODBUS = {"host", "port", "framing", "serial", "unit", "baud", "parity", "stop_bits", "reversed"}
KEYS_BY_PROTOCOL = {
    "modbus": _MODBUS | {"connect_wait_s", "word_order"},
    "sunspec": _MODBUS | {"connect_wait_s"},
    **{protocol: {"serial", "baud", "parity", "reversed"} for protocol in ("sml", "iec62056")},
    **{each: {"serial", "baud", "parity", "reversed", "key_file"} for each in ("dsmr", "dlms")},
    "1-wire": {"probes"},
    "mqtt": {"points", "base_topic", "broker", "reversed"},
}
# A meter sends every ten seconds at the slowest.
PERIOD_AND_TIMEOUT_S = {
    **dict.fromkeys(METER_PROTOCOLS, (1.0, 12.0)),
    "iec62056": (10.0, 12.0),
    "1-wire": (15.0, 1.0),
}


class DeviceSettings(Struct, frozen=True):
    """One [devices.NAME] table. Whatever it leaves out comes from the profile."""

    profile: Text
    host: Text | None = None
    port: Port | None = None
    framing: Framing | None = None
    serial: Text | None = None
    unit: Unit | None = None
    baud: Baud | None = None
    parity: Parity | None = None
    stop_bits: Literal[1, 2] | None = None
    period_s: Period | None = None
    timeout_s: Timeout | None = None
    connect_wait_s: Wait | None = None
    word_order: WordOrder | None = None
    reversed: bool | None = None
    key_file: Text | None = None
    probes: Annotated[tuple[Text, ...], Meta(min_length=1, max_length=16)] | None = None
    points: dict[str, Any] | None = None
    base_topic: Annotated[Text, Meta(max_length=512)] | None = None
    broker: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.host and self.serial:
            raise ConfigError("both host and serial are given", "give either host or serial")
        if self.serial and (self.port or self.framing):
            key = "port" if self.port else "framing"
            raise ConfigError(f"{key} has no meaning with serial", "remove it")
        if self.host and (self.baud or self.parity or self.stop_bits):
            raise ConfigError("line settings have no meaning with host", "remove them")
        if self.host and (self.host.count(":") == 1 or "/" in self.host):
            raise ConfigError("host is not a plain name or address", "give the port separately")


def build_device(name: str, settings: DeviceSettings, folder: Path) -> Device:
    profile = load_profile(settings.profile, folder)
    allowed = KEYS_BY_PROTOCOL[profile.protocol] | {"profile", "period_s", "timeout_s"}
    for key, value in structs.asdict(settings).items():
        if value is not None and key not in allowed:
            raise ConfigError(f"{key} has no meaning with the profile {profile.name}", "remove it")
    if settings.word_order:
        profile = profile.with_registers(word_order=settings.word_order)
    if settings.connect_wait_s is not None:
        modbus = structs.replace(profile.modbus, connect_wait_s=settings.connect_wait_s)
        profile = replace(profile, modbus=modbus)
    link: Link
    if profile.protocol == "1-wire":
        profile, link = _probes(profile, settings, folder)
    elif profile.protocol == "mqtt":
        profile, link = _with_topics(profile, settings), FeedLink("MQTT")
    else:
        link = _tcp_or_serial_link(profile, settings, folder)
    usual = profile.mqtt if profile.protocol == "mqtt" else profile.modbus
    period_s, timeout_s = PERIOD_AND_TIMEOUT_S.get(
        profile.protocol, (usual.period_s, usual.timeout_s)
    )
    return Device(
        *(name, profile, link),
        unit=profile.modbus.unit if settings.unit is None else settings.unit,
        period_s=settings.period_s or period_s,
        timeout_s=settings.timeout_s or timeout_s,
        reversed=bool(settings.reversed),
        keys=_read_keys(settings.key_file, folder) if settings.key_file else None,
        given_line=(settings.baud, settings.parity),
    )


def _with_topics(profile: Profile, settings: DeviceSettings) -> Profile:
    """Return the profile with its whole topics, or with the points that the settings list."""
    if profile.topics:
        if settings.points is not None:
            cause = f"points has no meaning with the profile {profile.name}"
            raise ConfigError(cause, "remove it, or use the profile mqtt")
        base = (settings.base_topic or profile.mqtt.base_topic).rstrip("/")
        if re.search("[+#]", base):
            raise ConfigError("base_topic holds a wildcard", "give it as the device shows it")
        prefix, online = base and f"{base}/", profile.mqtt.online_topic
        topics = {
            name: structs.replace(point, topic=prefix + point.topic)
            for name, point in profile.topics.items()
        }
        mqtt = structs.replace(profile.mqtt, online_topic=online and prefix + online)
        return replace(profile, topics=topics, mqtt=mqtt)
    if settings.base_topic:
        cause = f"base_topic has no meaning with the profile {profile.name}"
        raise ConfigError(cause, "remove it, and give each point its whole topic")
    if not settings.points:
        remedy = 'list them in the configuration, as points.power_kw = { topic = "..." }'
        raise ConfigError("the profile mqtt has no points of its own", remedy)
    check_point_names(list(settings.points))
    return replace(profile, points=tuple(settings.points))


def _tcp_or_serial_link(profile: Profile, settings: DeviceSettings, folder: Path) -> Link:
    usual = profile.modbus
    if settings.host:
        return TcpLink(settings.host, settings.port or usual.port, settings.framing or "tcp")
    if not settings.serial:
        remedy = "give either host or serial" if profile.is_modbus else "give serial"
        raise ConfigError("the address is missing", remedy)
    if settings.unit == 0:
        raise ConfigError("unit 0 is for broadcasts, which no device answers", "give its unit")
    return SerialLink(
        str(folder / settings.serial),
        settings.baud or usual.baud,
        settings.parity or usual.parity,
        settings.stop_bits or usual.stop_bits,
    )


def _probes(profile: Profile, settings: DeviceSettings, folder: Path) -> tuple[Profile, Link]:
    from drivers.onewire import FOLDER

    if not settings.probes:
        remedy = "list them from the bottom up; flexcast read --profile ds18b20 shows their ids"
        raise ConfigError("probes is missing", remedy)
    folders = tuple(str((folder if "/" in each else FOLDER) / each) for each in settings.probes)
    if len(set(folders)) < len(folders):
        raise ConfigError("probes names one probe twice", "list each once")
    points = tuple(f"tank_{number + 1}_c" for number in range(len(folders)))
    return replace(profile, points=points), ProbeLink(folders)


def _read_keys(name: str, folder: Path) -> Keys:
    from drivers.meters.parsers import parse_keys

    try:
        with (folder / name).open("rb") as file:
            data = file.read(LONGEST_KEY_FILE_BYTES)
    except OSError as error:
        if re.search(r"(?:[0-9A-Fa-f][ :-]?){24}", name):
            raise ConfigError("key_file holds a key", "put it in a file, and name that") from None
        cause = f"cannot read key_file {folder / name}: {error.strerror}"
        raise ConfigError(cause, "check its path and permissions") from None
    # This keeps the digits of UTF-8 and UTF-16 alike, with or without a byte-order mark.
    return parse_keys(data.replace(b"\0", b"").decode("ascii", "ignore"))


def load_devices(config: ConfigFile) -> dict[str, Device]:
    devices: dict[str, Device] = {}
    with prefix_errors(config.path):
        for name, table in config.tables.devices.items():
            check_name(name, "the device name", reserved=("broker", "clock", "store"))
            settings = convert(table, DeviceSettings, f"devices.{name}")
            with prefix_errors(f"devices.{name}"):
                device = build_device(name, settings, config.folder)
            for other in devices.values():
                _check_shared_link(other, device)
            devices[name] = device
    return devices


def _check_shared_link(one: Device, other: Device) -> None:
    """Refuse two devices on one link, unless they are Modbus units with the same settings."""
    a, b = one.link, other.link
    if a.identity != b.identity or isinstance(a, FeedLink):
        return
    shared = f"devices {one.name} and {other.name} share {a}"
    if not (one.profile.is_modbus and other.profile.is_modbus):
        raise ConfigError(f"{shared}, which only Modbus units can", "give each its own port")
    if isinstance(a, TcpLink) and isinstance(b, TcpLink) and a.framing != b.framing:
        raise ConfigError(f"{shared} with different framing", "give both the same framing")
    if isinstance(a, SerialLink) and replace(a, path=str(b)) != b:
        remedy = "give both the same baud, parity and stop_bits"
        raise ConfigError(f"{shared} with different line settings", remedy)
