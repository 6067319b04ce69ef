"""Flex+ 4.2.5: fifteen weights on features of yesterday and of the same day last week."""

from typing import ClassVar

import numpy as np

from forecasting.core.arrays import Flags, Floats
from forecasting.core.calendar import SATURDAY
from forecasting.reference.shared.forgetting import ForgettingModel, forgetful_weights
from forecasting.reference.shared.past import Past, size_of

LOW_SHARE, PEAK_SHARE = 0.2, 1.5
LEAD_IN_DAYS = 8  # a week, and the hour before it
START = np.array([0.5, 0, 0, 0, 0, 0, 0] * 2 + [0])


class Features(ForgettingModel):
    name: ClassVar[str] = "features"

    def fit(self, past: Past) -> Floats | None:
        """The weights, and last the size by which the values were divided."""
        days = past.known_days(self.window_days) - 1
        if days < 2:
            return None
        targets = past.values(past.end - days * past.per_day, days * past.per_day)
        size = size_of(targets)
        table = _days(past, past.today - days - LEAD_IN_DAYS, days + LEAD_IN_DAYS - 1) / size
        rows = _rows(table, past.weekdays(past.today - days, days) >= SATURDAY)
        return np.append(forgetful_weights(rows, targets / size, START), size)

    def predict(self, fit: Floats, past: Past, steps: int) -> Floats:
        """Day by day: what is not yet known of a day before is taken from its forecast."""
        weights, size, slot = fit[:-1], fit[-1], past.end % past.per_day
        days = (slot + steps - 1) // past.per_day + 1
        table = _days(past, past.today - LEAD_IN_DAYS, LEAD_IN_DAYS + days) / size
        free = past.weekdays(past.today, days) >= SATURDAY
        for day in range(days):
            known = 0 if day else slot
            forecast = _rows(table[day : day + LEAD_IN_DAYS], free[day : day + 1]) @ weights
            table[LEAD_IN_DAYS + day, known:] = forecast[known:]
        return past.tamed(table[LEAD_IN_DAYS:].ravel()[slot : slot + steps] * size)


def _days(past: Past, first_day: int, days: int) -> Floats:
    return past.filled(first_day * past.per_day, days * past.per_day).reshape(days, -1)


def _rows(table: Floats, free: Flags) -> Floats:
    """A row for each step of the days that follow eight of the table's."""
    described = day_features(table)
    flags = np.broadcast_to(free[:, None, None], (len(free), table.shape[1], 1))
    rows = np.concatenate([described[LEAD_IN_DAYS - 1 :], described[1:-6], flags], axis=2)
    return np.asarray(rows.reshape(-1, len(START)), dtype=float)


def day_features(table: Floats) -> Floats:
    """Days x slots x the paper's LOAD, RA, Lh, Ld, DLh, LC and PC."""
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
