"""Features for a heat pump, given the outdoor temperature."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.household import profile_columns
from forecasting.rls.profiles import Profiles, age_weights, neighbour_weights

# Each key is the hours over which the temperature is averaged, and its values are base temperatures
# for heating degrees. By mixing them, the fit finds the building's inertia and heating limit.
KNEES = {0: (22.0, 17.0, 12.0, 5.0), 4: (15.0,), 12: (15.0,), 24: (17.0, 10.0, 2.0), 72: (15.0,)}
HALF_LIFE_DAYS = 35.0
NEIGHBOUR_DAYS = 5.0
RIDGE = 5.0  # in days x square kelvin


def heating_features(window: Window, usual: float, outdoor: Window) -> Features:
    """Fit the effect of the temperature, and return features of what it leaves unexplained."""
    counts = window.known * outdoor.known
    explained, weather = weather_part(window, window.filled, counts, outdoor)
    table = window.filled * counts - explained
    days = Profiles(window, table, counts, np.full(window.per_day, usual), half_life=12)

    age = age_weights(window, 4)
    seen = age @ counts + 1e-9
    change = weather - (age @ explained / seen)[window.step_slots]
    level = abs((age @ (window.filled * counts)).sum() / seen.sum()) + 1e-9
    shape = days.base + days.profile(days.residuals, "all", 14, 0.3)
    columns = profile_columns(days) | {
        "weather": change,
        "shape": (shape - days.by_slot.mean()) * np.clip(change / level, -1, 1),
        "last_hours": days.recent_mean(days.residuals, 3, 10),
    }
    return Features(days.base + weather, columns, days.spread, table, counts, offset=weather)


def weather_part(
    window: Window, values: Floats, counts: Floats, outdoor: Window
) -> tuple[Floats, Floats]:
    """Return the part that the temperature explains, as past days x slots and for coming steps."""
    past, coming = _terms(outdoor)
    slopes = _slopes(window, values, past, counts)
    return np.tensordot(slopes, past, 1) * counts, slopes @ coming


def _terms(outdoor: Window) -> tuple[Floats, Floats]:
    """Return heating degrees and sunshine, as terms x days x slots and as terms x coming steps."""
    origin = outdoor.origin
    celsius = np.concatenate([outdoor.values.ravel()[:origin], outdoor.coming]).clip(-100, 100)
    means = {hours: _trailing(celsius, round(hours / outdoor.step_hours)) for hours in KNEES}
    terms = [np.maximum(knee - means[hours], 0) for hours in KNEES for knee in KNEES[hours]]
    # A warm afternoon is a sunny one, and the sun heats too.
    sunshine = np.clip((16 - means[24]) / 4, 0, 1) * np.maximum(means[0] - means[24], 0)
    terms += [sunshine, _trailing(sunshine, round(12 / outdoor.step_hours))]
    past = np.zeros((len(terms), outdoor.values.size))
    for row, term in zip(past, terms, strict=True):
        row[:origin] = term[:origin]
    return past.reshape(-1, *outdoor.values.shape), np.array([term[origin:] for term in terms])


def _trailing(values: Floats, steps: int) -> Floats:
    """Return the trailing mean of the known values, or a mild 15 °C where none is known."""
    known = np.isfinite(values)
    sums = np.array([np.where(known, values, 0), known])
    if steps > 1:
        sums = sums.cumsum(axis=1)
        sums[:, steps:] -= sums[:, :-steps].copy()
    return np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1), 15.0)


def _slopes(window: Window, values: Floats, terms: Floats, counts: Floats) -> Floats:
    """Return the power per degree, fitted to each day less its neighbours at the same time of day.

    A fit across the whole window would also credit the temperature with the season's sunshine.
    """
    near = neighbour_weights(len(counts), NEIGHBOUR_DAYS)
    seen = near @ counts + 1e-9
    root = np.sqrt(counts * age_weights(window, HALF_LIFE_DAYS)[:, None])
    rows = np.empty((len(terms) + 1, counts.size))
    for row, table in zip(rows, (*terms, values), strict=True):
        row[:] = ((table - near @ (table * counts) / seen) * root).ravel()
    products = rows @ rows.T / window.per_day
    information = products[:-1, :-1] + RIDGE * np.eye(len(terms))
    return np.asarray(np.linalg.solve(information, products[:-1, -1]), dtype=float)
