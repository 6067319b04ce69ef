"""Finds a home's time zone and holidays by their names."""

from collections.abc import Container
from datetime import date, tzinfo
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from agent.common.errors import ConfigError
from drivers.deferred import defer
from drivers.settings import suggest

if TYPE_CHECKING:
    from forecasting.core.calendar import Calendar


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        from difflib import get_close_matches  # Only a mistake needs it.

        zones = {zone.lower(): zone for zone in available_timezones()}
        if name.lower() in zones and zones[name.lower()] != name:
            return ZoneInfo(zones[name.lower()])
        city = [zone for key, zone in zones.items() if key.endswith("/" + name.lower())]
        close = city or [zones[key] for key in get_close_matches(name.lower(), zones, n=1)]
        remedy = f"did you mean {close[0]}?" if close else "give a name such as Europe/Vienna"
        raise ConfigError(f"unknown time zone {name}", remedy) from None


def find_calendar(zone: str | tzinfo, region: str | None) -> "Calendar":
    from forecasting.core.calendar import Calendar  # It needs numpy, which `status` avoids.

    return Calendar(find_zone(zone) if isinstance(zone, str) else zone, *_find_holidays(region))


def _find_holidays(region: str | None) -> tuple[Container[date], Container[date]]:
    """Return the public holidays, and the school holidays if the library knows them."""
    if not region:
        return (), ()
    # The library imports these, which take a megabyte, but needs them for few countries if any.
    defer("importlib.resources")
    defer("dateutil.tz")
    import holidays

    country, _, subdivision = region.upper().partition("-")
    try:
        national = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):
        remedy = "give a country code such as AT, or AT-4"
        raise ConfigError(f"unknown holiday region {region}", remedy) from None
    codes = {code.upper(): code for code in national.subdivisions}
    if subdivision and subdivision not in codes:
        choices = [country, *(f"{country}-{code}" for code in codes)]
        raise ConfigError(f"unknown holiday region {region}", suggest(region, choices))
    code = codes.get(subdivision)
    public = holidays.country_holidays(country, subdiv=code)
    if "school" not in national.supported_categories:
        return public, ()
    return public, holidays.country_holidays(country, subdiv=code, categories=("school",))
