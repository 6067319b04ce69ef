"""Correlations and periodicity of series, and the hypothesis tests on them. NaN is a gap."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S

FEWEST_PAIRS = 3
MOST_PERIODS, NEIGHBOURS = 4, 10
# Noise gives a line of the periodogram this many times its neighbours' median about once in 10^5.
PROMINENCE, LEAST_SHARE = 25, 0.005
FEWEST_INDEPENDENT = 8
FEWEST_ROWS, MOST_VALUES = 20, 100_000
# MacKinnon (1994), for one series with a constant: polynomials in the statistic, and their range.
SMALL_P, LARGE_P = (0.038269, 1.4412, 2.1659), (-0.010368, -0.12745, 0.93202, 1.7339)
LOWEST, BETWEEN, HIGHEST = -18.83, -1.61, 2.74
FEWEST_VALUES, MOST_LAGS = 20, 24
SIGNIFICANT = 0.05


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


@dataclass(frozen=True)
class MeanTest:
    statistic: float | None  # None if the values are all alike
    lags: int
    p_value: float


def mean_test(values: Floats, overlap: int = 0) -> MeanTest | None:
    """Test for a mean of zero with Newey and West's variance, or return None for too few values.

    `overlap` is the number of later values that share their data with each value.
    """
    count = len(values)
    if count < FEWEST_INDEPENDENT * (overlap + 1):
        return None
    # The weights taper, so the window must reach well past the overlap. The second term is
    # for what lasts longer than that, such as a holiday.
    lags = 3 * overlap + round(count ** (1 / 3))
    if not varies(values):
        return MeanTest(None, lags, 0.0 if values.any() else 1.0)
    covariance = autocovariance(values, lags)
    variance = 2 * covariance @ (1 - np.arange(lags + 1) / (lags + 1)) - covariance[0]
    statistic = float(values.mean() / np.sqrt(variance / count))
    # A wide window makes the variance both too low and uncertain.
    width = (lags + 1) / count
    corrected = statistic * np.sqrt(1 - width + width**2 / 3)
    return MeanTest(statistic, lags, student_beyond(corrected, round(1.5 / width)))


@dataclass(frozen=True)
class UnitRoot:
    stationary: bool  # a unit root is rejected
    statistic: float
    p_value: float
    lags: int


def unit_root(values: Floats) -> UnitRoot | None:
    """Run the augmented Dickey-Fuller test, with a constant and with lags chosen by AIC.

    Return None for too few values, or for values without noise.
    """
    values = values[-MOST_VALUES:]
    count = int(np.isfinite(values).sum())
    if count <= FEWEST_ROWS or not varies(values):
        return None
    values = (values - np.nanmean(values)) / np.nanstd(values)
    most = min(int(np.ceil(12 * (count / 100) ** 0.25)), count // 2 - 2)
    # Each gap spoils as many rows as there are lags.
    while len(rows := _rows(values, most)) < max(count / 4, FEWEST_ROWS, 2 * most + 4):
        if not most:
            return None
        most //= 2
    # The last column of R holds what each further regressor explains.
    explained = np.asarray(np.linalg.qr(rows, mode="r"))[:, -1] ** 2
    squares = explained[::-1].cumsum()[::-1][2:]
    if squares[-1] < 1e-12 * len(rows):
        return None
    lags = int(np.argmin(len(rows) * np.log(squares) + 2 * np.arange(most + 1)))

    rows = _rows(values, lags)
    regressors, changes = rows[:, :-1], rows[:, -1]
    inverse = np.linalg.pinv(regressors.T @ regressors)
    weights = inverse @ regressors.T @ changes
    variance = ((changes - regressors @ weights) ** 2).sum() / (len(rows) - len(weights))
    statistic = float(weights[1] / np.sqrt(variance * inverse[1, 1]))
    curve = SMALL_P if statistic <= BETWEEN else LARGE_P
    p_value = normal_below(float(np.polyval(curve, np.clip(statistic, LOWEST, HIGHEST))))
    return UnitRoot(p_value < SIGNIFICANT, statistic, p_value, lags)


def _rows(values: Floats, lags: int) -> Floats:
    """Return the gapless rows of: 1, the last value, the last changes, and the next change."""
    changes = sliding_window_view(np.diff(values), lags + 1)[:, ::-1]
    rows = np.column_stack([np.ones(len(changes)), values[lags:-1], changes[:, 1:], changes[:, 0]])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])


@dataclass(frozen=True)
class Whiteness:
    white: bool
    errors: int
    lags: int
    ljung_box: float
    ljung_box_p: float
    periodogram_p: float
    pacf_outside: list[int]  # lags whose partial autocorrelation leaves its 95% band


def whiteness(errors: Floats) -> Whiteness | None:
    """Test whether errors are white noise, skipping gaps. Return None if few or constant."""
    errors = errors[np.isfinite(errors)]
    count = len(errors)
    if count < FEWEST_VALUES or not varies(errors):
        return None
    lags = min(MOST_LAGS, count // 5)
    plain = autocorrelation(errors, lags)
    ljung_box = float(
        count * (count + 2) * (plain[1:] ** 2 / (count - np.arange(1, lags + 1))).sum()
    )
    p_values = chi_square_above(ljung_box, lags), _periodogram_test(errors)
    outside = np.abs(partial_autocorrelation(plain)[1:]) > 1.96 / np.sqrt(count)
    white = min(p_values) >= SIGNIFICANT / len(p_values)
    return Whiteness(white, count, lags, ljung_box, *p_values, (outside.nonzero()[0] + 1).tolist())


def _periodogram_test(errors: Floats) -> float:
    """Return the p-value of Bartlett's test that the cumulative periodogram is a straight line."""
    power = np.abs(np.fft.rfft(errors - errors.mean())[1:]) ** 2
    line = np.arange(1, len(power) + 1) / len(power)
    distance = np.abs(power.cumsum() / power.sum() - line).max()
    return kolmogorov_above(float(distance * np.sqrt(len(power))))


def normal_below(value: float) -> float:
    return 0.5 * math.erfc(-value / math.sqrt(2))


def chi_square_above(value: float, freedom: int) -> float:
    if value <= 0:
        return 1.0
    half, odd = value / 2, freedom % 2
    powers = (k + odd / 2 for k in range(freedom // 2))
    total = sum(
        math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers
    )
    return min(1.0, total + odd * math.erfc(math.sqrt(half)))


def student_beyond(value: float, freedom: int) -> float:
    """Return both tails of Student's t, as a finite sum (Abramowitz and Stegun, 26.7.3 and 4)."""
    angle, odd = math.atan(abs(value) / math.sqrt(freedom)), freedom % 2
    total, term = 0.0, math.cos(angle) if odd else 1.0
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= math.cos(angle) ** 2 * (power + 1) / (power + 2)
    within = math.sin(angle) * total
    return max(0.0, 1 - (2 / math.pi * (angle + within) if odd else within))


def kolmogorov_above(value: float) -> float:
    if value < 0.2:  # the series converges slowly here, to 1
        return 1.0
    return min(
        1.0, 2 * sum((-1.0) ** (k - 1) * math.exp(-2 * (k * value) ** 2) for k in range(1, 50))
    )
