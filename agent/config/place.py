"""Time zones and holiday regions, by name."""

from collections.abc import Container
from datetime import date
from difflib import get_close_matches
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from drivers.errors import SettingsFault
from drivers.settings import suggest


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
        city = [zone for key, zone in zones.items() if key.endswith("/" + name.lower())]
        close = city or [zones[key] for key in get_close_matches(name.lower(), zones, n=1)]
        remedy = f"did you mean {close[0]}?" if close else "give a name such as Europe/Vienna"
        raise SettingsFault(f"unknown time zone {name}", remedy) from None


def find_holidays(region: str | None) -> Container[date]:
    if not region:
        return ()
    import holidays

    country, _, subdivision = region.upper().partition("-")
    try:
        national = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):
        raise SettingsFault(
            f"unknown holiday region {region}", "give a country code such as AT, or AT-4"
        ) from None
    if not subdivision:
        return national
    codes = {code.upper(): code for code in national.subdivisions}
    if subdivision not in codes:
        choices = [country, *(f"{country}-{code}" for code in codes)]
        raise SettingsFault(f"unknown holiday region {region}", suggest(region, choices))
    return holidays.country_holidays(country, subdiv=codes[subdivision])
