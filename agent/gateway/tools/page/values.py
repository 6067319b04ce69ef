"""The plain values of which the status page is made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from agent.gateway.control.report import Report
from agent.gateway.pipeline.assets.base import AssetSettings
from agent.gateway.store.past_forecasts import PastForecast
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_S


@dataclass(frozen=True)
class Week:
    """What was measured and forecast, by series, in the quarter hours from `starts`."""

    starts: range
    measured: Mapping[str, Floats]  # A gap is NaN.
    forecast: Mapping[str, Floats] = field(default_factory=dict)  # rows of mean, low and high


@dataclass(frozen=True)
class SiteView:
    report: Report
    zone: tzinfo
    assets: Mapping[str, AssetSettings]
    week: Week
    # These are the present forecasts with their bands. Without them, the report's means are drawn.
    outlook: Mapping[str, PastForecast] = field(default_factory=dict)


def join_forecasts(starts: range, past: Iterable[tuple[str, PastForecast]]) -> dict[str, Floats]:
    """Return `Week.forecast`. Where two forecasts overlap, the one that comes later counts."""
    joined: dict[str, Floats] = {}
    for series, each in past:
        if len(each.mean) == len(each.low) == len(each.high):
            steps = (each.start_s - starts.start) // STEP_S + np.arange(len(each.mean))
            inside = (steps >= 0) & (steps < len(starts))
            rows = joined.setdefault(series, np.full((3, len(starts)), np.nan))
            rows[:, steps[inside]] = np.array([each.mean, each.low, each.high])[:, inside]
    return joined
