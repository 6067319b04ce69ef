"""Invented weather with Vienna's seasons, as functions of standard time (seconds since 1970)."""

import math

from forecasting.core.time import DAY_S

LATITUDE, ROOF_TILT = math.radians(48.2), math.radians(30)  # The roof faces south.
EARTH_TILT = math.radians(23.44)
YEAR_DAYS = 365.2425
LONGEST_DAY, WARMEST_DAY = 171, 200  # of the year


def outdoor_c(time_s: float) -> float:
    """Return the temperature: the season's mean, spells of a few days, and the day's swing."""
    days = time_s / DAY_S
    summer = _season(days, WARMEST_DAY)
    spells = 2.5 * math.sin(days / 1.7) + 1.5 * math.sin(days / 0.83)
    return 11 + 10 * summer + spells - (3.5 + 1.5 * summer) * math.cos(math.tau * (days - 0.15))


def sunshine(time_s: float) -> float:
    """Return the light on the roof, in kW per square metre."""
    days = time_s / DAY_S
    declination, hour_angle = EARTH_TILT * _season(days, LONGEST_DAY), math.tau * (days - 0.5)

    def incidence(latitude: float) -> float:
        """Return the cosine of the sun's angle to level ground at a latitude."""
        turning = math.cos(latitude) * math.cos(declination) * math.cos(hour_angle)
        return max(math.sin(latitude) * math.sin(declination) + turning, 0.0)

    if not (height := incidence(LATITUDE)):
        return 0.0
    direct = math.exp(-0.17 / height) * incidence(LATITUDE - ROOF_TILT)
    # Winter is the cloudy season. Clouds come in spells, and also pass within hours.
    clear = 0.5 + 0.15 * _season(days, LONGEST_DAY + 10)
    clear *= 1 + 0.35 * math.sin(days / 0.61) + 0.12 * math.sin(days * 47)
    return clear * direct + 0.12 * height


def _season(days: float, peak_day: int) -> float:
    """Return 1 on that day of the year, and -1 half a year later."""
    return math.cos(math.tau * (days - peak_day) / YEAR_DAYS)
