"""The [weather] table."""

from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta, Struct

from agent.common.errors import ConfigError
from agent.common.mqtt.settings import read_secret
from agent.gateway.config.file import ConfigFile, blaming
from drivers.settings import convert

FREE_URL = "https://api.open-meteo.com/v1/forecast"
CUSTOMER_URL = "https://customer-api.open-meteo.com/v1/forecast"


class WeatherSettings(Struct, frozen=True):
    latitude: Annotated[float, Meta(ge=-90, le=90)]
    longitude: Annotated[float, Meta(ge=-180, le=180)]
    api_key_file: str | None = None
    url: str | None = None

    def __post_init__(self) -> None:
        if self.url is not None and (
            not self.url.startswith(("http://", "https://")) or "?" in self.url
        ):
            raise ConfigError("url is not a plain web address", f"give one such as {FREE_URL}")


@dataclass(frozen=True)
class WeatherSource:
    url: str
    latitude: float
    longitude: float
    key: str | None = field(default=None, repr=False)


def load_weather(config: ConfigFile) -> WeatherSource | None:
    if config.tables.weather is None:
        return None
    with blaming(config.path):
        settings = convert(config.tables.weather, WeatherSettings, "weather")
        key_file = settings.api_key_file
        key = read_secret(config.folder / key_file, "api_key_file") if key_file else None
    url = settings.url or (CUSTOMER_URL if key else FREE_URL)
    return WeatherSource(url, settings.latitude, settings.longitude, key)
