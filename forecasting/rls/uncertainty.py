"""The uncertainty of a forecast, from how past days varied: quantile features and sample paths."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import LEVELS, PATHS
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, lead_decay, matching_days, smooth

DAYS = 84
LONG_HALF_LIFE_DAYS, LONG_SMOOTHING_HOURS = 25.0, 0.4
SHORT_HALF_LIFE_DAYS, SHORT_SMOOTHING_HOURS = 3.5, 0.6
OTHER_TYPE_WEIGHT = 0.3
# Values are sorted into bins at these ranks, finest in the tails.
RANKS = (1 - np.cos(np.linspace(0, np.pi, 64))) / 2
PATH_HALF_LIFE_DAYS = 30.0
PATH_OTHER_TYPE_WEIGHT = 0.4
USUAL_ABSENCE_DAYS = 5.0
# These numbers cover 0 to 1 evenly, in an order that is unrelated to a path's age.
UNIFORMS = (np.arange(PATHS) * 0.6180339887 + 0.3) % 1


def band_columns(
    window: Window, features: Features, mean: Floats
) -> tuple[dict[str, Floats], Floats]:
    """Return the features of each quantile's distance from the mean, and a rough upper quantile.

    Each array is levels x steps.
    """
    likeness = np.maximum(matching_days(window, "type"), OTHER_TYPE_WEIGHT)
    bins = _Bins(features.table[-DAYS:], (features.counts * window.fine)[-DAYS:])
    weights = (likeness * age_weights(window, LONG_HALF_LIFE_DAYS))[:, -DAYS:]
    by_day = bins.quantiles(weights, LONG_SMOOTHING_HOURS)
    weights = age_weights(window, SHORT_HALF_LIFE_DAYS)[None, -DAYS:]
    lately = bins.quantiles(weights, SHORT_SMOOTHING_HOURS)
    long = features.offset + features.scale * by_day[:, window.step_days, window.step_slots]
    short = features.offset + features.scale * lately[:, 0, window.step_slots]

    home, ones = features.presence, np.ones((len(LEVELS), 1))
    floor, away = (home.standby, home.away) if home else (0.0, 0.0)
    usual, width = long[-1], long[:-1] - long[-1]
    room = np.maximum(mean - floor, 0)
    usual_room = np.maximum(usual - floor, 0) + 0.05 * features.spread + 1e-12
    busier = np.clip(room / usual_room - 1, -1, 2)
    last = window.recent(window.values, 1)[0]
    columns = {
        "long": width,
        "long_scaled": width * busier,
        "long_soon": width * lead_decay(window, 1.5),
        "long_centre": ones * (usual - mean),
        "short": short[:-1] - short[-1],
        "short_centre": ones * (short[-1] - mean),
        "above_standby": ones * room,
        "spread": ones * np.full(window.steps, features.spread),
        "last_step": ones * np.nan_to_num(last - mean) * lead_decay(window, 1.0),
    }
    if home:
        empty = home.away_profile[window.step_slots] - mean
        columns |= {"away": away * (ones * empty - width), "away_long": away * width}
    return columns, np.maximum(long, short)[:-1]


class _Bins:
    """Histograms by time of day, which cost far less than sorting a sample for each step."""

    def __init__(self, table: Floats, counts: Floats) -> None:
        ordered = np.sort(table[counts > 0]) if counts.any() else np.zeros(1)
        edges = ordered[(RANKS * (len(ordered) - 1)).round().astype(int)]
        ends = np.searchsorted(ordered, edges, side="right")
        self._values = ordered[(np.concatenate([[0], ends[:-1]]) + ends - 1) // 2]
        self._table, self._counts = table, counts
        bins = np.minimum(np.searchsorted(edges, table), len(edges) - 1)
        self._cells = (bins * table.shape[1] + np.arange(table.shape[1])).ravel()

    def quantiles(self, day_weights: Floats, width_h: float) -> Floats:
        """Return the quantiles and then the mean, each as rows of `day_weights` x slots."""
        per_day = self._table.shape[1]
        result = np.empty((len(LEVELS) + 1, len(day_weights), per_day))
        for row, weights in enumerate(day_weights):
            mass = weights[:, None] * self._counts
            counted = np.bincount(self._cells, mass.ravel(), len(RANKS) * per_day).astype(float)
            counted = counted.reshape(len(RANKS), per_day)
            # A time of day that has no values of its own falls back on those of all times.
            below = (smooth(counted, width_h) + 1e-9 * counted.mean(axis=1)[:, None]).cumsum(0)
            ranks = (below < LEVELS[:, None, None] * below[-1]).sum(axis=1)
            result[:-1, row] = self._values[np.minimum(ranks, len(RANKS) - 1)]
            total = (mass * self._table).sum(axis=0)
            result[-1, row] = (smooth(total, width_h) + 1e-9 * total.mean()) / (below[-1] + 1e-300)
        return result


def sample_paths(window: Window, features: Features, mean: Floats) -> tuple[Floats, Floats]:
    """Return past stretches from this time of day as paths x steps, and a weight for each."""
    cells, _ = window.stretches(PATHS)
    likeness = np.maximum(matching_days(window, "type"), PATH_OTHER_TYPE_WEIGHT)
    weights = likeness * age_weights(window, PATH_HALF_LIFE_DAYS)
    weights = weights[window.step_days, cells // window.per_day].mean(axis=1)
    known = window.known.ravel()[cells] > 0
    weights *= known.mean(axis=1) >= 0.8
    home = features.presence
    if home is None:
        known &= features.counts.ravel()[cells] > 0
    paths = np.where(known, features.offset + features.scale * features.table.ravel()[cells], mean)
    if home is not None:
        # Past absences stay in the sample, since another may begin, but they count less.
        at_home = features.counts.ravel()[cells].sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        weights *= 0.3 + 0.7 * at_home
        # During an absence, each path keeps the home empty for a different number of days.
        days = -USUAL_ABSENCE_DAYS * np.log(UNIFORMS / home.away) if home.away else np.zeros(PATHS)
        empty = np.arange(window.steps) < days[:, None] * window.per_day
        paths = np.where(empty, home.away_profile[window.step_slots], paths)
    return np.minimum(paths, features.ceiling), weights
