"""When a backtest issues its forecasts, as indices into the series."""

from datetime import datetime, time, timedelta, tzinfo

from forecasting.core.series import Series
from forecasting.core.time import HOUR_S


def default_spacing(series: Series) -> int:
    """Return the steps in 25 hours. Origins that far apart fall on every hour of the day."""
    return max(25 * HOUR_S // series.step_s, 1)


def spaced(series: Series, warmup: int, every: int, horizon: int) -> list[int]:
    return list(range(warmup, len(series.values) - horizon + 1, every))


def daily(series: Series, warmup: int, at: time, zone: tzinfo, horizon: int) -> list[int]:
    """Return each day's first step at or after a local time."""
    day = datetime.fromtimestamp(series.start_s, zone).date()
    origins: list[int] = []
    while True:
        issued_s = int(datetime.combine(day, at, zone).timestamp())
        origin = -((series.start_s - issued_s) // series.step_s)
        if origin + horizon > len(series.values):
            return origins
        if origin >= warmup:
            origins.append(origin)
        day += timedelta(days=1)
