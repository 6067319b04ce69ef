"""Holds what `init` is about to write: a new site's tables, or those to add to a site's file."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from agent.common.errors import ConfigError
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.gateway.config.devices import load_devices
from agent.gateway.config.file import ConfigFile, parse_config
from agent.gateway.config.setup import load_setup, load_weather
from agent.gateway.tools.init.text import OPENING, format_tables
from agent.gateway.tools.init.values import PLAIN_TABLES, find_kind, parse_value
from agent.gateway.tools.proposal import (
    POWER,
    Table,
    may_measure_grid,
    propose_asset,
    propose_device,
    propose_loads,
)
from drivers.device import Keys, SerialLink
from drivers.recognition import Match
from drivers.scan import ScanResult
from drivers.settings import find_encoding, match_case, suggest

KEEPS_SETTINGS = "init only adds to a file: edit it, or start anew with --force"
SECRET_FILES = ("password_file", "key_file")


class Draft:
    """`kept` is what the file holds already. It is only ever appended to."""

    def __init__(self, path: Path, kept: bytes) -> None:
        self.path, self.kept = path, kept
        self.old: ConfigFile | None = parse_config(path, kept) if kept else None
        self.tables: list[Table] = []
        self.secrets: dict[str, str] = {}  # by the name of the file that is to hold each
        self._matches: dict[str, Match] = {}
        self._old_devices = load_devices(self.old) if self.old else {}
        self._old_assets: dict[str, Any] = self.old.tables.assets if self.old else {}
        self._device_names, self._asset_names = set(self._old_devices), set(self._old_assets)
        if not self.old:
            self.tables.append(Table("", "site", {"id": None, "timezone": None}))

    def group(self, name: str) -> list[Table]:
        return [table for table in self.tables if table.group == name]

    def find(self, name: str) -> Table | None:
        return next((table for table in self.tables if table.name == name), None)

    def set(self, name: str, key: str, text: str) -> None:
        """Set a key of a new table. One of the file's own tables may only be confirmed."""
        old = self._old_tables()
        name = match_case(name, [*PLAIN_TABLES, *old, *(each.name for each in self.tables)])
        if name in old:
            table, kept = old[name], old[name].values.get(key)
            if kept is None or parse_value(table, key, text) != parse_value(table, key, str(kept)):
                cause = f"{self.path} exists, and has {'no' if kept is None else 'another'}"
                raise ConfigError(f"{cause} {table.path}.{key}", KEEPS_SETTINGS)
            return
        if not (new := self.find(name)):
            if name not in PLAIN_TABLES and key != "kind":
                names = [*old, *(each.name for each in self.tables)]
                raise ConfigError(f"no asset or device is called {name}", suggest(name, names))
            new = Table("", name)
            if name not in PLAIN_TABLES:
                new = Table("assets", name, {"kind": find_kind(name, text)})
                if new.values["kind"] == "boiler":
                    new.values |= dict.fromkeys(("volume_l", "heater_kw", "setpoint_c"))
            self.tables.append(new)
        new.values[key] = parse_value(new, key, text)

    def set_broker(self, text: str) -> None:
        """Take a broker's address. A password in it goes into a file of its own."""
        scheme, _, rest = text.strip().partition("://") if "://" in text else ("mqtt", "", text)
        login, _, address = rest.strip().rpartition("@")
        url = f"{scheme.lower()}://{address}"
        build_brokers(MqttSettings(url), Path())
        self.set("mqtt", "url", url)
        username, _, password = map(unquote, login.partition(":"))
        if username:
            self.set("mqtt", "username", username)
        if password and (table := self.find("mqtt")):
            self.set_secret(table, "password_file", password)

    def set_secret(self, table: Table, key: str, secret: str) -> None:
        """Name a file for a secret. It is never one that exists."""
        suffix = "key" if key == "key_file" else "secret"
        name, number = f"{table.name}.{suffix}", 1
        while name in self.secrets or (self.path.parent / name).exists():
            name = f"{table.name}-{(number := number + 1)}.{suffix}"
        table.values[key], self.secrets[name] = name, secret

    def set_keys(self, device: Table, keys: Keys) -> None:
        both = filter(None, (keys.encryption, keys.authentication))
        self.set_secret(device, "key_file", ",".join(each.hex() for each in both))

    def known_as(self, result: ScanResult) -> str | None:
        """Return the name of a device that the file or the draft has already."""
        for name, device in self._old_devices.items():
            if device.link.identity == result.link.identity and result.unit in (None, device.unit):
                return name
        link = result.link
        for table in self.group("devices"):
            values = table.values
            if isinstance(link, SerialLink):
                is_same = Path(str(values.get("serial"))).resolve() == Path(link.identity)
            else:
                is_same = (values.get("host"), values.get("port")) == (link.host, link.port)
            if is_same and values.get("unit") == result.unit:
                return table.name
        return None

    def add_device(self, result: ScanResult, match: Match, keys: Keys | None) -> Table:
        """Add a device and its assets, but not the grid, which `add_grid` adds once all is set."""
        device = propose_device(result, match, self._device_names)
        if match.profile.protocol == "dlms" and keys:
            self.set_keys(device, keys)
        elif match.profile.protocol == "dlms" and result.note:
            device.values["key_file"] = None
        self._matches[device.name] = match
        self.tables += [device, *propose_loads(device.name, match, self._asset_names)]
        return device

    def meters(self) -> list[str]:
        """Return the new meters, and those of the file that no asset uses."""
        used = _sources(self._old_tables().values())
        spare = (name for name in self._old_devices if name not in used)
        return [name for name, match in self._matches.items() if match.profile.kind == "meter"] + [
            name for name in spare if self._old_devices[name].profile.kind == "meter"
        ]

    def grid_choices(self) -> list[str]:
        """Return the devices that could measure a missing grid, the likeliest first."""
        assets = [*self._old_tables().values(), *self.tables]
        if any(str(each.values.get("kind")).lower() == "grid" for each in assets):
            return []
        meters, used = self.meters(), _sources(self.tables)
        inverters = [n for n, m in self._matches.items() if may_measure_grid(m) and n not in meters]
        return [name for name in meters if name not in used] + inverters

    def add_grid(self, device: str) -> None:
        self.tables.append(propose_asset("grid", device, self._asset_names))

    def leave_out(self, name: str) -> None:
        """Drop a proposed asset, or a device with its assets."""
        names = [table.name for table in self.tables if table.group]
        if (name := match_case(name, names)) not in names:
            raise ConfigError(f"no asset or device is called {name}", suggest(name, names))
        self._matches.pop(name, None)
        self.tables = [t for t in self.tables if name not in (t.name, t.values.get("device"))]

    def content(self) -> bytes:
        """Return the whole file. What is added takes the encoding and line ends of what is kept."""
        order = ("", "devices", "assets")
        tables = sorted(
            self.tables, key=lambda t: (order.index(t.group), t.values.get("kind") != "grid")
        )
        text = format_tables(tables)
        if not self.kept:
            return (OPENING + text).encode()
        # What is added must not get a byte-order mark of its own.
        encoding = find_encoding(self.kept).removesuffix("-sig")
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.kept.startswith(codecs.BOM_UTF16_LE) else "-be"
        kept = self.kept.removesuffix("\x1a".encode(encoding))
        ending = re.search(r"\r\n|\r|\n", old_text := kept.decode(encoding, "replace"))
        text = "\n" * (not old_text.endswith(("\r", "\n"))) + text
        return kept + text.replace("\n", ending[0] if ending else "\n").encode(encoding)

    def validate(self) -> None:
        """Raise what `run` would raise. The secrets' files do not exist yet, and are left out."""
        config = parse_config(self.path, self.content())
        for table in filter(None, (config.tables.mqtt, *config.tables.devices.values())):
            for key in SECRET_FILES:
                if table.get(key) in self.secrets:
                    del table[key]
        load_setup(config)
        load_weather(config)

    def _old_tables(self) -> dict[str, Table]:
        if not self.old:
            return {}
        tables = self.old.tables
        plain = {name: each for name in PLAIN_TABLES if (each := getattr(tables, name))}
        groups = (("", plain), ("devices", tables.devices), ("assets", tables.assets))
        return {
            name: Table(group, name, _dotted(name, values))
            for group, named in groups
            for name, values in named.items()
            if isinstance(values, dict)
        }


def _dotted(name: str, values: dict[str, Any]) -> dict[str, object]:
    points = values.get("points")
    dotted = {f"points.{k}": v for k, v in points.items()} if isinstance(points, dict) else {}
    kind = {"kind": find_kind(name, str(values["kind"]))} if "kind" in values else {}
    return values | dotted | kind


def _sources(tables: Iterable[Table]) -> set[str]:
    """Return the devices from which these assets take their power."""
    named = (table.values.get(key) for table in tables for key in ("device", POWER))
    return {str(each).partition(".")[0] for each in named if each}
