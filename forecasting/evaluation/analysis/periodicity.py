"""The rhythms of a series."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S
from forecasting.evaluation.analysis.correlation import centred, lagged_correlation, varies

MOST_PERIODS, NEIGHBOURS = 4, 10
# Noise gives a line of the periodogram this many times its neighbours' median about once in 10^5.
PROMINENCE, LEAST_SHARE = 25, 0.005


@dataclass(frozen=True)
class Period:
    hours: float
    share: float  # of the variance


@dataclass(frozen=True)
class Periodicity:
    # Correlations with the series a day, a week and 52 weeks before.
    day: float | None
    week: float | None
    year: float | None
    periods: list[Period]  # the strongest first


def periodicity(values: Floats, step_s: int) -> Periodicity:
    per_day = DAY_S // step_s
    day, week, year = (lagged_correlation(values, days * per_day) for days in (1, 7, 364))
    return Periodicity(day, week, year, _periods(values, step_s))


def _periods(values: Floats, step_s: int) -> list[Period]:
    # Over whole weeks, a daily or weekly rhythm falls on one line and does not leak.
    week = 7 * DAY_S // step_s
    whole = week if len(values) >= 2 * week else week // 7
    values = values[len(values) % whole :]
    if len(values) < 4 * NEIGHBOURS or not varies(values):
        return []
    power = np.abs(np.fft.rfft(centred(values))) ** 2
    power /= power.sum()
    found = []
    for line in np.argsort(-power)[: 20 * MOST_PERIODS].tolist():
        around = power[max(line - NEIGHBOURS, 1) : line + NEIGHBOURS + 1]
        peak = power[max(line - 1, 1) : line + 2]
        stands_out = power[line] == peak.max() and power[line] > PROMINENCE * np.median(around)
        # Fewer than three cycles are a trend, not a rhythm.
        if line >= 3 and stands_out and peak.sum() >= LEAST_SHARE:
            found.append(Period(len(values) * step_s / line / HOUR_S, float(peak.sum())))
    return sorted(found, key=lambda period: -period.share)[:MOST_PERIODS]
