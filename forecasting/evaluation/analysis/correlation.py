"""Correlation, autocorrelation and periodicity of series. NaN is a gap throughout."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S

FEWEST_PAIRS = 3
MOST_PERIODS, NEIGHBOURS = 4, 10
# Noise gives a line of the periodogram this many times its neighbours' median about once in 10^5.
PROMINENCE, LEAST_SHARE = 25, 0.005


def varies(values: Floats) -> bool:
    """Return whether the known values differ by more than rounding."""
    known = values[np.isfinite(values)]
    return len(known) > 1 and bool(np.ptp(known) > 1e-9 * np.abs(known).max())


def pearson(first: Floats, second: Floats) -> float | None:
    both = np.isfinite(first + second)
    if both.sum() < FEWEST_PAIRS or not (varies(first[both]) and varies(second[both])):
        return None
    return float(np.corrcoef(first[both], second[both])[0, 1])


def centre(values: Floats) -> Floats:
    """Return the values minus their mean, with zero in gaps."""
    return np.nan_to_num(values - np.nanmean(values))


def autocovariance(values: Floats, lags: int) -> Floats:
    """Return the autocovariance from lag 0. Gaps count as zero, to keep it positive definite."""
    size = 1 << (len(values) + lags).bit_length()
    power = np.abs(np.fft.rfft(centre(values), size)) ** 2
    return np.asarray(np.fft.irfft(power)[: lags + 1] / np.isfinite(values).sum())


def autocorrelation(values: Floats, lags: int) -> Floats:
    """Return the autocorrelation from lag 0. The values must vary."""
    covariance = autocovariance(values, lags)
    return np.asarray(covariance / covariance[0])


def partial_autocorrelation(plain: Floats) -> Floats:
    """Return the partial autocorrelation from the plain one, by the Durbin-Levinson recursion."""
    partial, weights, unexplained = np.zeros(len(plain)), np.empty(0), 1.0
    partial[0] = 1
    for lag in range(1, len(plain)):
        if unexplained < 1e-12:
            break
        partial[lag] = last = (plain[lag] - weights @ plain[lag - 1 : 0 : -1]) / unexplained
        weights = np.append(weights - last * weights[::-1], last)
        unexplained *= 1 - last**2
    return partial


def lagged_correlation(values: Floats, lag: int) -> float | None:
    """Return Deeg's equation 3.4, which unlike the autocorrelation does not shrink with the lag."""
    deviations = values - np.nanmean(values)
    early, late = deviations[:-lag], deviations[lag:]
    both = np.isfinite(early + late)
    early, late = early[both], late[both]
    if len(early) < max(lag / 4, FEWEST_PAIRS) or not (varies(early) and varies(late)):
        return None
    return float(early @ late / np.sqrt((early @ early) * (late @ late)))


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
    power = np.abs(np.fft.rfft(centre(values))) ** 2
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
