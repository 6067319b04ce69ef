"""What the last hours and days say about the next: cycles, shifts of the base load, and timers."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.history import Window
from forecasting.rls.profiles import decay, lead_decay

CYCLE_DAYS, CYCLE_MEMORY_HOURS, CYCLE_FADE_HOURS = 14, 240.0, 8.0
MOST_LAGS, RIDGE = 24, 0.1
# Each shift averages over the first hours, and fades over the second.
SHIFT_HOURS = {"shift_hours": (1.5, 6.0), "shift_day": (12.0, 100.0)}
SHIFT_DAYS = 2
# These give the quantiles and the mean from three sorted values.
_OF_THREE = np.array([[6, 0, 0], [3, 3, 0], [0, 6, 0], [0, 3, 3], [0, 0, 6], [2, 2, 2]]) / 6


def last_three_days(window: Window, known: Floats, usual: Floats) -> Floats:
    """Return the distribution of the last three values at each step's time of day.

    It follows a timer within two days of its being set anew. `usual` stands in for a value
    that is not known, or that is of an absence which has ended.
    """
    ahead = (window.step_slots - window.slot) % window.per_day
    cells = window.origin + ahead - window.per_day * np.arange(1, 4)[:, None]
    values = np.where(known.take(cells) > 0.5, window.values.take(cells), usual)
    return np.asarray(_OF_THREE @ np.sort(values, axis=0))


def autoregression(window: Window, residuals: Floats) -> Floats:
    """Return the best linear forecast of the next half day's residuals from the last hours'.

    It rests on their recent autocorrelation, so it continues a compressor's cycles.
    """
    lags = min(max(window.per_day // 3, 1), MOST_LAGS)
    reach = min(window.steps, window.per_day // 2 + 1)
    recent = window.recent(residuals, CYCLE_DAYS)
    weighted = recent * decay(len(recent), window.step_hours / CYCLE_MEMORY_HOURS)
    products = np.correlate(np.concatenate([weighted, np.zeros(lags + reach)]), weighted)
    correlations, numbers = products / (products[0] + 1e-300), np.arange(lags)
    system = correlations[np.abs(numbers[:, None] - numbers)] + RIDGE * np.eye(lags)
    forecast = np.zeros(window.steps)
    weights = np.linalg.solve(system, recent[:lags])
    forecast[:reach] = np.correlate(correlations[1:], weights)[:reach]
    return forecast * lead_decay(window, CYCLE_FADE_HOURS)


def robust_shifts(
    window: Window, table: Floats, known: Floats, usual: Floats, spread: float
) -> dict[str, Floats]:
    """Return how far the last values lay from their medians, as a shift and in quartile ranges.

    Steady times of day count most and peaks little, so 30 W more all night shows beside a kettle.
    `usual` is the distribution at each time of day.
    """
    ranges = usual[3] - usual[1] + 0.02 * spread + 1e-30
    count = SHIFT_DAYS + 1
    newest = slice(window.slot + window.per_day * SHIFT_DAYS - 1, None, -1)
    by_day = ((table[-count:] - usual[2]) / ranges).clip(-1.5, 1.5) * known[-count:]
    scores = by_day.ravel()[newest]
    precisions = (known[-count:] / ranges).ravel()[newest]
    columns = {}
    for name, (memory_hours, fade_hours) in SHIFT_HOURS.items():
        weights = decay(len(scores), window.step_hours / memory_hours)
        score, fade = weights @ scores, lead_decay(window, fade_hours)
        columns[name] = score / (weights @ precisions + 0.1 / ranges.max()) * fade
        columns[f"{name}_scaled"] = score / weights.sum() * fade * ranges[window.step_slots]
    return columns
