"""Candidates for how far each quantile lies from the mean, judged by how past days varied."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS, PATHS
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import ageing, alike, blur, fading

DAYS = 84
LONG_HALF_LIFE_DAYS, LONG_BLUR_HOURS = 25.0, 0.4
SHORT_HALF_LIFE_DAYS, SHORT_BLUR_HOURS = 3.5, 0.6
OTHER_TYPE_WEIGHT = 0.3
# Values are sorted into bins at these ranks, finest in the tails.
RANKS = (1 - np.cos(np.linspace(0, np.pi, 64))) / 2
PATH_HALF_LIFE_DAYS = 30.0
PATH_OTHER_TYPE_WEIGHT = 0.4
USUAL_ABSENCE_DAYS = 5.0
# Evenly spread numbers between 0 and 1, in an order that has nothing to do with a path's age.
LOTS = (np.arange(PATHS) * 0.6180339887 + 0.3) % 1


def band_columns(window: Window, found: Features, mean: Floats) -> tuple[dict[str, Floats], Floats]:
    """The candidates, each levels x steps, and a plain upper estimate of each quantile."""
    likeness = np.maximum(alike(window, "type"), OTHER_TYPE_WEIGHT)
    bins = _Bins(found.table[-DAYS:], (found.counts * window.fine)[-DAYS:])
    weights = (likeness * ageing(window, LONG_HALF_LIFE_DAYS))[:, -DAYS:]
    by_day = bins.quantiles(weights, LONG_BLUR_HOURS)
    lately = bins.quantiles(ageing(window, SHORT_HALF_LIFE_DAYS)[None, -DAYS:], SHORT_BLUR_HOURS)
    long = found.offset + found.scale * by_day[:, window.step_days, window.step_slots]
    short = found.offset + found.scale * lately[:, 0, window.step_slots]

    home, ones = found.presence, np.ones((len(LEVELS), 1))
    floor, away = (home.standby, home.away) if home else (0.0, 0.0)
    usual, width = long[-1], long[:-1] - long[-1]
    room = np.maximum(mean - floor, 0)
    busier = np.clip(room / (np.maximum(usual - floor, 0) + 0.05 * found.spread + 1e-12) - 1, -1, 2)
    last = window.recent(window.values, 1)[0]
    columns = {
        "long": width,
        "long_scaled": width * busier,
        "long_soon": width * fading(window, 1.5),
        "long_centre": ones * (usual - mean),
        "short": short[:-1] - short[-1],
        "short_centre": ones * (short[-1] - mean),
        "above_standby": ones * room,
        "spread": ones * np.full(window.steps, found.spread),
        "last_step": ones * np.nan_to_num(last - mean) * fading(window, 1.0),
    }
    if home:
        empty = home.away_profile[window.step_slots] - mean
        columns |= {"away": away * (ones * empty - width), "away_long": away * width}
    return columns, np.maximum(long, short)[:-1]


class _Bins:
    """Histograms by time of day cost far less than sorting each step's own sample."""

    def __init__(self, table: Floats, counts: Floats) -> None:
        ordered = np.sort(table[counts > 0]) if counts.any() else np.zeros(1)
        edges = ordered[(RANKS * (len(ordered) - 1)).round().astype(int)]
        ends = np.searchsorted(ordered, edges, side="right")
        self._values = ordered[(np.concatenate([[0], ends[:-1]]) + ends - 1) // 2]
        self._table, self._counts = table, counts
        bins = np.minimum(np.searchsorted(edges, table), len(edges) - 1)
        self._cells = (bins * table.shape[1] + np.arange(table.shape[1])).ravel()

    def quantiles(self, day_weights: Floats, blur_hours: float) -> Floats:
        """Each level, then the mean x rows of weights x slots."""
        per_day = self._table.shape[1]
        result = np.empty((len(LEVELS) + 1, len(day_weights), per_day))
        for row, weights in enumerate(day_weights):
            mass = weights[:, None] * self._counts
            counted = np.bincount(self._cells, mass.ravel(), len(RANKS) * per_day).astype(float)
            counted = counted.reshape(len(RANKS), per_day)
            # A trace of all times of day answers for those that have no values of their own.
            below = (blur(counted, blur_hours) + 1e-9 * counted.mean(axis=1)[:, None]).cumsum(0)
            ranks = (below < LEVELS[:, None, None] * below[-1]).sum(axis=1)
            result[:-1, row] = self._values[np.minimum(ranks, len(RANKS) - 1)]
            total = (mass * self._table).sum(axis=0)
            result[-1, row] = (blur(total, blur_hours) + 1e-9 * total.mean()) / (below[-1] + 1e-300)
        return result


def paths(window: Window, found: Features, mean: Floats) -> tuple[Floats, Floats]:
    """Paths x steps, and their weights: 0 for one of which too little is known."""
    cells, _ = window.stretches(PATHS)
    weights = np.maximum(alike(window, "type"), PATH_OTHER_TYPE_WEIGHT) * ageing(
        window, PATH_HALF_LIFE_DAYS
    )
    weights = weights[window.step_days, cells // window.per_day].mean(axis=1)
    known = window.known.ravel()[cells] > 0
    weights *= known.mean(axis=1) >= 0.8
    home = found.presence
    if home is None:
        known &= found.counts.ravel()[cells] > 0
    futures = np.where(known, found.offset + found.scale * found.table.ravel()[cells], mean)
    if home is not None:
        # Past absences stay in the sample, since another may begin, but they count less.
        at_home = found.counts.ravel()[cells].sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        weights *= 0.3 + 0.7 * at_home
        # In an absence, each path stays empty until a return of its own.
        days = -USUAL_ABSENCE_DAYS * np.log(LOTS / home.away) if home.away else np.zeros(PATHS)
        empty = np.arange(window.steps) < days[:, None] * window.per_day
        futures = np.where(empty, home.away_profile[window.step_slots], futures)
    return np.minimum(futures, found.ceiling), weights
