"""Fetches the weather from Open-Meteo, and hands it on as if it had come over `input/weather`."""

import random
import threading
from collections.abc import Callable
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

import msgspec
from msgspec import Struct

from agent.common import clock
from agent.common.contract.inputs import Weather, WeatherSegment
from agent.common.contract.site import moment
from agent.common.errors import UserError
from agent.gateway.config.setup import WeatherSource
from agent.gateway.pipeline.inputs import LARGEST_BYTES
from forecasting.core.time import HOUR_S, STEP_S

EVERY_S, RETRY_S = 3 * HOUR_S, STEP_S
TIMEOUT_S = 20


class _Hourly(Struct):
    time: list[int]
    temperature_2m: list[float | None]
    shortwave_radiation: list[float | None]


class _Reply(Struct):
    hourly: _Hourly


def fetch_thread(
    source: WeatherSource, deliver: Callable[[bytes | UserError], None]
) -> threading.Thread:
    def run() -> None:
        while True:
            try:
                deliver(fetch(source, clock.wall()))
                pause_s = EVERY_S
            except UserError as fault:
                deliver(fault.with_traceback(None))
                pause_s = RETRY_S
            threading.Event().wait(pause_s * random.uniform(0.9, 1.1))

    return threading.Thread(target=run, name="weather", daemon=True)


def fetch(source: WeatherSource, now_s: float) -> bytes:
    """Return the forecast as an `input/weather` payload. No error quotes the URL or its key."""
    query = {
        # A kilometre is fine enough for a weather model, and does not point at the house.
        "latitude": round(source.latitude, 2),
        "longitude": round(source.longitude, 2),
        "hourly": "temperature_2m,shortwave_radiation",
        "past_hours": 2,
        "forecast_hours": 108,
        "timeformat": "unixtime",
    } | ({"apikey": source.key} if source.key else {})
    try:
        with urlopen(f"{source.url}?{urlencode(query)}", timeout=TIMEOUT_S) as reply:
            hourly = msgspec.json.decode(reply.read(LARGEST_BYTES), type=_Reply).hourly
        return _as_message(hourly, now_s)
    except HTTPError as error:
        raise UserError(f"Open-Meteo answers with HTTP {error.code}", "check [weather]") from None
    except (OSError, HTTPException):
        raise UserError("Open-Meteo cannot be reached", "check the network") from None
    except (msgspec.DecodeError, ValueError, OverflowError, RecursionError):
        raise UserError("Open-Meteo's answer is not a forecast", "check url in [weather]") from None


def _as_message(hourly: _Hourly, now_s: float) -> bytes:
    times = hourly.time
    if not times or times != list(range(times[0], times[0] + HOUR_S * len(times), HOUR_S)):
        raise ValueError("not hourly")
    # A temperature is that of its instant; radiation is the mean of the hour before its stamp.
    centred, earlier = moment(times[0] - HOUR_S // 2), moment(times[0] - HOUR_S)
    segments = [
        WeatherSegment(start=centred, step_s=HOUR_S, outdoor_c=hourly.temperature_2m),
        WeatherSegment(start=earlier, step_s=HOUR_S, irradiance_w_m2=hourly.shortwave_radiation),
    ]
    return msgspec.json.encode(Weather(moment(now_s), segments))
