"""The [devices] tables."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from agent.config.file import ConfigFile, blaming, check_name
from drivers.device import DEFAULT_PORT, DEFAULT_TIMEOUT_S, Device, Link, SerialLink, TcpLink
from drivers.errors import SettingsFault
from drivers.profile import Baud, Parity, Period, Unit, load_profile
from drivers.settings import convert

Text = Annotated[str, Meta(pattern=r"^[^\x00-\x1f]+$")]


class DeviceSettings(Struct, frozen=True):
    """What is left out comes from the profile."""

    profile: Text
    host: Text | None = None
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    serial: Text | None = None
    unit: Unit | None = None
    baud: Baud | None = None
    parity: Parity | None = None
    stop_bits: Literal[1, 2] | None = None
    period_s: Period | None = None
    timeout_s: Annotated[float, Meta(ge=0.05, le=10)] = DEFAULT_TIMEOUT_S

    def __post_init__(self) -> None:
        if (self.host is None) == (self.serial is None):
            cause = "both host and serial are given" if self.host else "the address is missing"
            raise SettingsFault(cause, "give either host or serial")
        if self.serial and self.port:
            raise SettingsFault("port has no meaning with serial", "remove it")
        if self.host and (self.baud or self.parity or self.stop_bits):
            raise SettingsFault("line settings have no meaning with host", "remove them")
        if self.host and (self.host.count(":") == 1 or "/" in self.host):
            raise SettingsFault("host is not a plain name or address", "give the port separately")


def build_device(name: str, settings: DeviceSettings, folder: Path) -> Device:
    profile = load_profile(settings.profile, folder)
    usual = profile.modbus
    link: Link
    if settings.serial:
        link = SerialLink(
            str(folder / settings.serial),
            settings.baud or usual.baud,
            settings.parity or usual.parity,
            settings.stop_bits or usual.stop_bits,
        )
    else:
        link = TcpLink(str(settings.host), settings.port or DEFAULT_PORT)
    unit = usual.unit if settings.unit is None else settings.unit
    period_s = settings.period_s or usual.period_s
    return Device(name, profile, link, unit, period_s, settings.timeout_s)


def load_devices(config: ConfigFile) -> dict[str, Device]:
    devices: dict[str, Device] = {}
    with blaming(config.path):
        for name, table in config.tables.devices.items():
            check_name(name, "the device name", reserved=("broker", "clock", "store"))
            settings = convert(table, DeviceSettings, f"devices.{name}")
            with blaming(f"devices.{name}"):
                device = build_device(name, settings, config.folder)
            for other in devices.values():
                _check_neighbours(other, device)
            devices[name] = device
    return devices


def _check_neighbours(one: Device, other: Device) -> None:
    def line(link: Link) -> object:
        return (link.baud, link.parity, link.stop_bits) if isinstance(link, SerialLink) else None

    if one.link.identity == other.link.identity and line(one.link) != line(other.link):
        raise SettingsFault(
            f"devices {one.name} and {other.name} share {one.link} with different line settings",
            "give both the same baud, parity and stop_bits",
        )
