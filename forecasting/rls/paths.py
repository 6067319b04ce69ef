"""Whole plausible futures: past stretches that began at this time of day."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.core.model import PATHS
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import ageing, alike

HALF_LIFE_DAYS = 30.0
OTHER_TYPE_WEIGHT = 0.4
USUAL_ABSENCE_DAYS = 5.0
# Evenly spread numbers between 0 and 1, in an order that has nothing to do with a path's age.
LOTS = (np.arange(PATHS) * 0.6180339887 + 0.3) % 1


def paths(window: Window, found: Features, mean: Floats) -> tuple[Floats, Floats]:
    """Paths x steps, and their weights: 0 for one of which too little is known."""
    cells, _ = window.stretches(PATHS)
    weights = np.maximum(alike(window, "type"), OTHER_TYPE_WEIGHT) * ageing(window, HALF_LIFE_DAYS)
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
