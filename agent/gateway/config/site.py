"""Loads what the pipeline needs: the calendar, and the [assets] and [models] tables."""

import re
from dataclasses import replace

from agent.common.contract.names import check_name
from agent.common.errors import ConfigError
from agent.gateway.config.file import ConfigFile
from agent.gateway.config.place import find_calendar
from agent.gateway.pipeline.assets import KINDS
from agent.gateway.pipeline.assets.base import AssetSettings
from agent.gateway.pipeline.description import Site, series_priors
from drivers.settings import convert, match_case, prefix_errors, suggest
from forecasting.core.model import Model
from forecasting.reference.registry import LIGHT, NAMES, find_model

# `home` holds the derived load, and `status` reports problems under the other names.
RESERVED = ("home", "broker", "clock", "store")


def load_site(config: ConfigFile) -> Site:
    with prefix_errors(config.path):
        calendar = find_calendar(config.site.timezone, config.site.holidays)
        assets = {name: _asset(name, table) for name, table in config.tables.assets.items()}
        if not assets:
            raise ConfigError("there is no asset", 'add one, such as [assets.grid], kind = "grid"')
        if sum(settings.kind == "grid" for settings in assets.values()) > 1:
            raise ConfigError("there is more than one grid asset", "keep the home's main meter")
        site = Site(config.site.id, calendar, assets)
        return replace(site, models=_models(config.tables.models, site))


def _models(table: dict[str, object], site: Site) -> dict[str, type[Model]]:
    """Return the chosen model of each series. TOML nests an unquoted key like `home.load_kw`."""
    names: dict[str, object] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            names |= {f"{key}.{quantity}": name for quantity, name in value.items()}
        else:
            names[key] = value
    known, choices = list(series_priors(site.build_assets())) if names else [], ", ".join(LIGHT)
    names = {series: match_case(str(name), NAMES) for series, name in names.items()}
    for series, name in names.items():
        if series not in known:
            raise ConfigError(
                f"models.{series} is no series that this site forecasts", suggest(series, known)
            )
        if name in NAMES and name not in LIGHT:
            cause = f"models.{series} is {name}, which is too heavy for the agent"
            raise ConfigError(cause, f"use it in backtest, and here choose from {choices}")
        if name not in LIGHT:
            raise ConfigError(f"models.{series} {name!r} is unknown", suggest(str(name), LIGHT))
    return {series: find_model(str(name)) for series, name in names.items()}


def _asset(name: str, table: object) -> AssetSettings:
    check_name(name, "the asset name", RESERVED)
    if not isinstance(table, dict) or "kind" not in table:
        raise ConfigError(f"assets.{name}.kind is missing", f"choose from {', '.join(KINDS)}")
    kind = match_case(re.sub("[ -]", "_", str(table["kind"])), KINDS)
    if kind not in KINDS:
        raise ConfigError(f"assets.{name}.kind {kind!r} is unknown", suggest(kind, KINDS))
    return convert(table | {"kind": kind}, KINDS[kind].Settings, f"assets.{name}")
