"""The Flex+ regressions, in which each step counts a little less than the next."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.core.arrays import Flags, Floats, extend_autoregression, known_mean
from forecasting.core.calendar import SATURDAY
from forecasting.core.least_squares import RecursiveLeastSquares
from forecasting.reference.shared.past import Past, scale_of
from forecasting.reference.shared.point_model import PointModel

FORGETTING = 0.999
REMEMBERED_STEPS = math.ceil(math.log(0.01) / math.log(FORGETTING))
LONGEST_WINDOW_DAYS = 365
BLOCK_STEPS = 1024
RIDGE = 10.0  # towards the starting weights, for values of about 1
FEWEST_DAYS = 3
WEEKS = 3  # The persistence term averages this many same weekdays.
LOW_SHARE, PEAK_SHARE = 0.2, 1.5
LEAD_IN_DAYS = 8  # a week, and the hour before it
START = np.array([0.5, 0, 0, 0, 0, 0, 0] * 2 + [0])


class ForgettingModel(PointModel[Floats]):
    """A model whose window reaches back to where forgetting leaves a weight of 1%."""

    has_window = False

    @property
    def window_days(self) -> int:
        return min(math.ceil(REMEMBERED_STEPS / self.per_day), LONGEST_WINDOW_DAYS)


def fit_with_forgetting(rows: Floats, targets: Floats, start: Floats) -> Floats:
    """Return the RLS weights from `start`. Updating in blocks is quicker, and as exact."""
    fit = RecursiveLeastSquares(start, RIDGE)
    for first in range(0, len(targets), BLOCK_STEPS):
        block, wanted = rows[first : first + BLOCK_STEPS], targets[first : first + BLOCK_STEPS]
        roots = FORGETTING ** (np.arange(len(wanted))[::-1] / 2) * np.isfinite(wanted)
        fit.update(block * roots[:, None], np.nan_to_num(wanted) * roots, FORGETTING ** len(wanted))
    return fit.weights()


class Ar(ForgettingModel):
    """Flex+ 4.2.2: an autoregression over a whole day, as a shorter one soon decays to zero."""

    name = "ar"

    def fit(self, past: Past) -> Floats | None:
        days, order = past.known_days(self.window_days), past.per_day
        if days < FEWEST_DAYS:
            return None
        count = (days - 1) * past.per_day
        first = past.end - count
        targets = past.values(first, count)
        size = scale_of(targets)
        lags = sliding_window_view(past.filled(first - order, count + order - 1) / size, order)
        rows = np.hstack([lags, self.other_terms(past, first, count) / size])
        return fit_with_forgetting(rows, targets / size, np.full(rows.shape[1], 1 / rows.shape[1]))

    def predict(self, fit: Floats, past: Past, steps: int) -> Floats:
        order = past.per_day
        increments = self.other_terms(past, past.end, steps) @ fit[order:]
        lags = past.filled(past.end - order, order)
        return past.clip(extend_autoregression(lags, fit[:order], increments))

    def other_terms(self, past: Past, first: int, count: int) -> Floats:
        """Return the regressors other than the lags, as steps x terms."""
        return np.empty((count, 0))


class ArPersistence(Ar):
    """Flex+ 4.2.3: the autoregression, with the persistence forecast as one more term."""

    name = "ar-persistence"

    def other_terms(self, past: Past, first: int, count: int) -> Floats:
        week = 7 * past.per_day
        earlier = [past.values(first - back * week, count) for back in range(1, WEEKS + 1)]
        mean = known_mean(np.array(earlier))
        usual = past.profile[np.arange(first, first + count) % past.per_day]
        return np.where(np.isnan(mean), usual, mean)[:, None]


class FeatureRegression(ForgettingModel):
    """Flex+ 4.2.5: fifteen weights on features of yesterday and of the same day last week."""

    name = "features"

    def fit(self, past: Past) -> Floats | None:
        """Return the weights, followed by the scale by which the values were divided."""
        days = past.known_days(self.window_days) - 1
        if days < 2:
            return None
        targets = past.last_days(days)
        size = scale_of(targets)
        table = _days(past, past.today - days - LEAD_IN_DAYS, days + LEAD_IN_DAYS - 1) / size
        rows = _rows(table, past.weekdays(past.today - days, days) >= SATURDAY)
        return np.append(fit_with_forgetting(rows, targets / size, START), size)

    def predict(self, fit: Floats, past: Past, steps: int) -> Floats:
        """Forecast day by day, using each day's forecast in the features of the next."""
        weights, size, slot = fit[:-1], fit[-1], past.end % past.per_day
        days = (slot + steps - 1) // past.per_day + 1
        table = _days(past, past.today - LEAD_IN_DAYS, LEAD_IN_DAYS + days) / size
        free = past.weekdays(past.today, days) >= SATURDAY
        for day in range(days):
            known = 0 if day else slot
            forecast = _rows(table[day : day + LEAD_IN_DAYS], free[day : day + 1]) @ weights
            table[LEAD_IN_DAYS + day, known:] = forecast[known:]
        return past.clip(table[LEAD_IN_DAYS:].ravel()[slot : slot + steps] * size)


def _days(past: Past, first_day: int, days: int) -> Floats:
    return past.filled(first_day * past.per_day, days * past.per_day).reshape(days, -1)


def _rows(table: Floats, free: Flags) -> Floats:
    """Return the regressors for each step of every day that has eight days of `table` before it."""
    described = day_features(table)
    flags = np.broadcast_to(free[:, None, None], (len(free), table.shape[1], 1))
    rows = np.concatenate([described[LEAD_IN_DAYS - 1 :], described[1:-6], flags], axis=2)
    return np.asarray(rows.reshape(-1, len(START)), dtype=float)


def day_features(table: Floats) -> Floats:
    """Return days x slots x the paper's features LOAD, RA, Lh, Ld, DLh, LC and PC."""
    per_day, flat = table.shape[1], table.ravel()
    per_hour = max(1, round(per_day / 24))
    rolling = np.convolve(flat, np.r_[0, np.full(per_hour, 1 / per_hour)])[: len(flat)]
    hour_of_step = np.unique(np.arange(per_day) * 24 // per_day, return_inverse=True)[1]
    hours = np.add.reduceat(table, np.unique(hour_of_step, return_index=True)[1], axis=1)
    rises = np.diff(hours.ravel(), prepend=hours[0, 0]).reshape(hours.shape)
    means = table.mean(axis=1, keepdims=True)
    shares = np.divide(table, means, out=np.ones_like(table), where=np.abs(means) > 1e-9)
    columns = [table, rolling.reshape(table.shape), hours[:, hour_of_step], shares]
    columns += [rises[:, hour_of_step], shares < LOW_SHARE, shares > PEAK_SHARE]
    return np.stack(columns, axis=2)
