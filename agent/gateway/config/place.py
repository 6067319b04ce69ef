"""A home's calendar, from the names of its time zone and holiday region."""

from collections.abc import Container
from datetime import date, tzinfo

from agent.common.errors import ConfigError
from agent.gateway.config.zone import find_zone
from drivers.settings import suggest
from forecasting.core.calendar import Calendar


def find_calendar(zone: str | tzinfo, region: str | None) -> Calendar:
    return Calendar(find_zone(zone) if isinstance(zone, str) else zone, *_find_holidays(region))


def _find_holidays(region: str | None) -> tuple[Container[date], Container[date]]:
    """Public ones, and school holidays where the library knows them."""
    if not region:
        return (), ()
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
