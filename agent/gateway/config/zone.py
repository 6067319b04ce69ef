"""Time zones, by name."""

from difflib import get_close_matches
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from agent.common.errors import ConfigError


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
        city = [zone for key, zone in zones.items() if key.endswith("/" + name.lower())]
        close = city or [zones[key] for key in get_close_matches(name.lower(), zones, n=1)]
        remedy = f"did you mean {close[0]}?" if close else "give a name such as Europe/Vienna"
        raise ConfigError(f"unknown time zone {name}", remedy) from None
