"""The uncertainty of a forecast, from how past days varied: quantile features and sample paths."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import PATHS
from forecasting.rls.distributions import Distributions
from forecasting.rls.features import BandFeatures, Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, lead_decay, matching_days

# Quantiles have a long and a short memory: a half-life in days, and hours of smoothing.
LONG, SHORT = (25.0, 0.4), (3.5, 0.6)
# These name the rows of `band_features` that come from a table.
TABLE_BANDS = (
    *("long_centre", "short_centre", "long", "long_scaled", "long_soon", "short"),
    *("above_standby", "spread", "last_step"),
)
PATH_HALF_LIFE_DAYS = 30.0
PATH_OTHER_TYPE_WEIGHT = 0.4
USUAL_ABSENCE_DAYS = 5.0
# These numbers cover 0 to 1 evenly, in an order that is unrelated to a path's age.
UNIFORMS = (np.arange(PATHS) * 0.6180339887 + 0.3) % 1


def band_features(window: Window, features: Features, mean: Floats) -> BandFeatures:
    """Return the features' own regressors of the quantiles, or else those of their table."""
    if features.bands:
        return features.bands
    counts = features.counts * window.fine
    past = Distributions(window, features.table, counts)
    long = features.offset + features.scale * past.by_day_type(counts, *LONG)
    short = features.offset + features.scale * past.by_slot(counts, *SHORT)[:, window.step_slots]
    usual, width = long[-1], long[:-1] - long[-1]
    room = np.maximum(mean, 0)
    busier = np.clip(room / (np.maximum(usual, 0) + 0.05 * features.spread + 1e-12) - 1, -1, 2)
    last = np.nan_to_num(window.recent(window.values, 1)[0] - mean) * lead_decay(window, 1.0)
    ones = np.ones_like(width)
    widths = [width, width * busier, width * lead_decay(window, 1.5), short[:-1] - short[-1]]
    return BandFeatures(
        np.array([ones * usual, ones * short[-1]]),
        np.array([*widths, ones * room, ones * features.spread, ones * last]),
        np.maximum(long, short)[:-1],
    )


def sample_paths(window: Window, features: Features, mean: Floats) -> tuple[Floats, Floats]:
    """Return past stretches from this time of day as paths x steps, and a weight for each."""
    cells, _ = window.stretches(PATHS)
    likeness = np.maximum(matching_days(window, "type"), PATH_OTHER_TYPE_WEIGHT)
    weights = likeness * age_weights(window, PATH_HALF_LIFE_DAYS)
    weights = weights.take(window.step_days * weights.shape[1] + cells // window.per_day).mean(
        axis=1
    )
    known = window.known.take(cells) > 0
    weights *= known.mean(axis=1) >= 0.8
    home = features.presence
    if home is None:
        known &= features.counts.take(cells) > 0
    paths = np.where(known, features.offset + features.scale * features.table.take(cells), mean)
    if home is not None:
        # Past absences stay in the sample, since another may begin, but they count less.
        at_home = features.counts.take(cells).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        weights *= 0.3 + 0.7 * at_home
    if home is not None and home.away:
        # During an absence, each path keeps the home empty for a different number of days.
        days = -USUAL_ABSENCE_DAYS * np.log(UNIFORMS / home.away)
        empty = np.arange(window.steps) < days[:, None] * window.per_day
        paths = np.where(empty, home.away_profile[window.step_slots], paths)
    return np.minimum(paths, features.ceiling), weights
