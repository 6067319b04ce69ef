"""Reads the configuration file and its [site] table. Few imports keep `status` quick."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from agent.common.contract.names import check_name
from agent.common.errors import ConfigError
from drivers.settings import convert, parse_toml, prefix_errors, read_file

MOST_NAMES = 64
SERVICE_USER = "flexcast"  # and its group
NAME_ANOTHER = "name the site's configuration with --config or FLEXCAST_CONFIG"


class SiteSettings(Struct, frozen=True):
    id: str
    timezone: str
    holidays: str | None = None
    data_dir: str = "data"

    def __post_init__(self) -> None:
        check_name(self.id, "id", reserved=("pool",))
        if not self.data_dir or "\0" in self.data_dir:
            raise ConfigError("data_dir is not a path", "name a folder")


class Tables(Struct, frozen=True):
    site: dict[str, Any]
    mqtt: dict[str, Any] | None = None
    local_mqtt: dict[str, Any] | None = None
    weather: dict[str, Any] | None = None
    devices: dict[str, Any] = msgspec.field(default_factory=dict)
    assets: dict[str, Any] = msgspec.field(default_factory=dict)
    models: dict[str, Any] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        if max(len(self.devices), len(self.assets)) > MOST_NAMES:
            raise ConfigError(f"over {MOST_NAMES} devices or assets", "split the site")


@dataclass(frozen=True)
class ConfigFile:
    path: Path
    tables: Tables
    site: SiteSettings

    @property
    def folder(self) -> Path:
        """Return the folder at which relative paths start."""
        return self.path.absolute().parent

    @property
    def data_dir(self) -> Path:
        return self.folder / self.site.data_dir

    @property
    def checksum(self) -> int:
        """Return a checksum of the settings, whatever their order and comments."""
        return zlib.crc32(msgspec.json.encode(self.tables, order="sorted"))


def service_data_dir(config_path: Path) -> Path | None:
    """Return the service's data folder if this is the service's file, also below another root."""
    folder = config_path.absolute().parent
    is_installed = folder.parts[-2:] == ("etc", "flexcast")
    return folder.parents[1] / "var/lib/flexcast" if is_installed else None


def read_config(path: Path) -> ConfigFile:
    return parse_config(path, read_file(path, _remedy(path)))


def _remedy(path: Path) -> str:
    try:
        path.open("rb").close()
    except PermissionError:
        return f"use sudo, or {NAME_ANOTHER}"
    except OSError:
        return f"write it with flexcast init, or {NAME_ANOTHER}"
    return NAME_ANOTHER


def parse_config(path: Path, data: bytes) -> ConfigFile:
    table = parse_toml(path, data, NAME_ANOTHER)
    with prefix_errors(path):
        tables = convert(table, Tables, "")
        return ConfigFile(path, tables, convert(tables.site, SiteSettings, "site"))
