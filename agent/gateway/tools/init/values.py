"""Reads a setting as a person types it, after --set or at a prompt."""

import re
from typing import Any, get_args

from msgspec import Struct, structs

from agent.common.errors import ConfigError
from agent.gateway.config.devices import DeviceSettings
from agent.gateway.config.file import SiteSettings
from agent.gateway.config.setup import UplinkSettings, WeatherSettings
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.tools.proposal import Table
from drivers.settings import convert_value, match_case, suggest

PLAIN_TABLES: dict[str, type[Struct]] = {
    "site": SiteSettings,
    "mqtt": UplinkSettings,
    "local_mqtt": UplinkSettings,
    "weather": WeatherSettings,
}
# These are the units that may follow a number, by the last word of its key.
UNITS = {"l": "l|lit(re|er)s?", "kw": "kw", "kwh": "kwh", "c": "°? ?c|°", "pct": "%", "s": "s"}


def split_setting(text: str) -> tuple[str, str, str]:
    """Return the table's name, the key and the value. No error quotes a value."""
    found = re.fullmatch(
        r"\s*(?:assets\.|devices\.)?([\w-]+)\.([\w.-]+)\s*=(.*)", text, re.ASCII | re.DOTALL
    )
    if not found:
        raise ConfigError("a --set is not ASSET.KEY=VALUE", "write it as boiler.volume_l=200")
    return found[1], found[2].lower(), found[3]


def find_kind(name: str, text: str) -> str:
    if (kind := match_case(text.strip(), KINDS)) not in KINDS:
        raise ConfigError(f"{name}.kind {kind!r} is unknown", suggest(kind, KINDS))
    return kind


def settings_type(table: Table) -> type[Struct]:
    if table.group == "assets":
        return KINDS[str(table.values["kind"])].Settings
    return DeviceSettings if table.group else PLAIN_TABLES[table.name]


def parse_value(table: Table, key: str, text: str) -> object:
    """Return the checked value of one key of a table."""
    where, text = f"{table.name}.{key}", text.strip()
    if re.search(r"[\ud800-\udfff]", text):
        raise ConfigError(f"{where} is not UTF-8 text", "set the terminal to UTF-8")
    if not text:
        raise ConfigError(f"{where} has no value", "give one")
    if table.group == "assets" and key == "kind":
        return find_kind(table.name, text)
    if table.group == "assets" and re.fullmatch(r"points\.\w+", key):
        return text if "." in text else f"{text}.{key.partition('.')[2]}"
    types = {each.name: each.type for each in structs.fields(settings_type(table))}
    if key not in types:
        raise ConfigError(f"unknown key {where}", suggest(key, types))
    is_list = key == "sensor_heights"
    typed = _items(text) if is_list else text if _takes_text(types[key]) else _plain(key, text)
    try:
        value = convert_value(typed, types[key], where)
    except ConfigError as fault:
        remedy = "give shares of the tank's height, as in 0.25, 0.75" if is_list else fault.remedy
        raise ConfigError(fault.cause, remedy.partition(", got ")[0]) from None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _items(text: str) -> list[str]:
    """Return a list's items. Where something else parts them, a comma is a decimal comma."""
    text = text.strip("[]() ,")
    if re.search(r"\d,\d+[;, ]+\d,\d", text) and "." not in text:
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    return re.split(r"[,;\s]+", text)


def _takes_text(kind: Any) -> bool:
    return kind is str or any(map(_takes_text, get_args(kind)))


def _plain(key: str, text: str) -> object:
    """Return a number without its unit, or a truth value. A comma in 3,000 is left to fail."""
    unit = UNITS.get(key.rpartition("_")[2], "")
    if found := re.fullmatch(rf"(-?\d{{1,9}})(\.\d+|,\d\d?)? ?(?:{unit})?", text, re.IGNORECASE):
        return float(found[1] + found[2].replace(",", ".")) if found[2] else int(found[1])
    return {"yes": True, "no": False}.get(text.lower(), text)
