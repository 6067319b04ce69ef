"""The calendar and the [assets] tables: all that the pipeline needs."""

from agent.config.file import ConfigFile, blaming, check_name
from agent.config.place import find_calendar
from agent.site.assets import KINDS
from agent.site.assets.base import AssetSettings
from agent.site.description import Site
from drivers.errors import SettingsFault
from drivers.settings import convert, suggest

# `home` holds the derived load; the others are subjects of problems.
RESERVED = ("home", "broker", "clock", "store")


def load_site(config: ConfigFile) -> Site:
    with blaming(config.path):
        calendar = find_calendar(config.site.timezone, config.site.holidays)
        assets = {name: _asset(name, table) for name, table in config.tables.assets.items()}
        if not assets:
            raise SettingsFault(
                "there is no asset", 'add one, such as [assets.grid], kind = "grid"'
            )
        if sum(settings.kind == "grid" for settings in assets.values()) > 1:
            raise SettingsFault("there is more than one grid asset", "keep the home's main meter")
        return Site(config.site.id, calendar, assets)


def _asset(name: str, table: object) -> AssetSettings:
    check_name(name, "the asset name", RESERVED)
    if not isinstance(table, dict) or "kind" not in table:
        raise SettingsFault(f"assets.{name}.kind is missing", f"choose from {', '.join(KINDS)}")
    kind = str(table["kind"])
    if kind not in KINDS:
        raise SettingsFault(f"assets.{name}.kind {kind} is unknown", suggest(kind, KINDS))
    return convert(table, KINDS[kind].Settings, f"assets.{name}")
