"""Features for a solar array. Its place, direction and size are all learnt from its output."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import age_weights, decay, lead_decay, smooth

LATITUDES = np.radians(np.arange(-64, 65, 2.0))
TWILIGHT = 0.05  # diffuse light, as a share of the sun overhead
# Below this share of the peak it is night, and any reading is the meter's noise.
DARK_SHARE = 0.005
ENVELOPE_DAYS, RECENT_DAYS = 21, 10
# A dull week says little about the next, so the usual output rests on a month or more.
HALF_LIFE_DAYS = 30.0
# Each feature of recent brightness averages over the first hours, and decays over the second.
BRIGHTNESS_HOURS = {"last_step": (0.1, 1.0), "last_hours": (1.5, 5.0), "last_day": (8.0, 24.0)}


def solar_features(window: Window, usual: float) -> Features:
    power, known, past = np.maximum(window.filled, 0), window.known, len(window.values)
    sun = _sun(window, power)

    def expected(half_life: float) -> Floats:
        """Return days x slots: the sun's height times the array's yield at that time of day."""
        age = age_weights(window, half_life)
        output, offered = smooth(age @ power, 0.5), smooth(age @ (sun[:past] * known), 0.5)
        # The guess counts for the times of day at which the sun has not been seen yet.
        seen = np.minimum((known * sun[:past]).sum() / (sun[-1].sum() + 1e-9), 1)
        guess = usual / (sun[-1].mean() + 1e-9)
        overall = seen * output.sum() / (offered.sum() + 1e-9) + (1 - seen) * guess
        shrinkage = 0.002 * offered.max() + 1e-9
        return np.asarray((output + shrinkage * overall) / (offered + shrinkage) * sun)

    table = expected(HALF_LIFE_DAYS)
    normal, base = table[:past] * known, window.pick(table[past - 1 :])
    clear, day = _clear_sky(window, power, sun), slice(window.per_day)
    columns = {
        "clear_sky": clear * (base[day].sum() / (clear[day].sum() + 1e-9)) - base,
        "days_7": window.pick(expected(7)[past - 1 :]) - base,
        "days_100": window.pick(expected(100)[past - 1 :]) - base,
        "level": base,
    } | _brightness(window, power - normal, normal, base)
    spread = float(np.sqrt(((power - normal) ** 2).sum() / max(known.sum(), 1)))
    ratios, counts = _relative(power, normal)
    # In its first week an array has not shown its best output, so only the night limits it.
    ceiling = np.where(clear > 0, 1.2 * clear if known.sum() > 7 * window.per_day else np.inf, 0.0)
    return Features(base, columns, spread, ratios, counts, scale=base, ceiling=ceiling)


def guided_features(window: Window, usual: float, outside: Window) -> Features:
    """Return features from an outside forecast of power or irradiance, scaled to past output."""
    alone = solar_features(window, usual)
    both, age = window.known * outside.known, age_weights(window, 14)
    power, predicted = np.maximum(window.filled, 0) * both, outside.filled * both
    output, offered = smooth(age @ power, 0.3), smooth(age @ predicted, 0.3)
    # A factor for each time of day also captures the array's direction and shade.
    shrinkage = 0.02 * offered.max() + 1e-9
    factors = (output + shrinkage * output.sum() / (offered.sum() + 1e-9)) / (offered + shrinkage)
    normal, base = factors * predicted, factors[window.step_slots] * np.nan_to_num(outside.coming)
    columns = {"own": alone.base - base, "level": base}
    columns |= _brightness(window, power - normal, normal, base)
    spread = float(np.sqrt(((power - normal) ** 2).sum() / max(both.sum(), 1)))
    ratios, counts = _relative(power, normal)
    ceiling = np.where(np.greater(alone.ceiling, 0), np.inf, 0.0)
    return Features(base, columns, spread, ratios, counts, scale=base, ceiling=ceiling)


def _sun(window: Window, power: Floats) -> Floats:
    """Return the sine of the sun's height, as past and coming days x slots.

    Noon is the middle of the lit hours. The latitude is the one whose day lengths fit them best.
    """
    past = len(power)
    days = window.today - past + 1 + np.arange(len(window.weekdays))
    declination = -np.radians(23.44) * np.cos(2 * np.pi * (days + 10) / 365.2422)
    lit, clock = power > DARK_SHARE * power.max(), 2 * np.pi * window.slot_hours / 24
    whole = (window.known.mean(axis=1) > 0.95) & (lit.mean(axis=1) > 0.1)
    latitude, noon = 0.0, np.pi
    if whole.any():
        lit_slots = age_weights(window, 20)[whole] @ lit[whole]
        noon = np.arctan2(lit_slots @ np.sin(clock), lit_slots @ np.cos(clock))
        sunset = np.clip(-np.tan(LATITUDES)[:, None] * np.tan(declination[:past][whole]), -1, 1)
        misfit = np.arccos(sunset) / np.pi - lit.mean(axis=1)[whole]
        # Shade shortens every day alike, so the change from day to day counts most.
        latitude = LATITUDES[(misfit.var(axis=1) + 0.3 * misfit.mean(axis=1) ** 2).argmin()]
    swing = np.outer(np.cos(latitude) * np.cos(declination), np.cos(clock - noon))
    height = np.sin(latitude) * np.sin(declination)[:, None] + swing
    # A step that sunrise or sunset falls into is partly lit.
    return np.asarray(np.maximum(height + TWILIGHT + 0.05 * max(window.step_hours - 0.5, 0), 0))


def _clear_sky(window: Window, power: Floats, sun: Floats) -> Floats:
    """Return the last weeks' best output at each step's time of day, scaled to the sun's height."""
    past = len(power)
    recent, known = power[-ENVELOPE_DAYS:], window.known[-ENVELOPE_DAYS:]
    best = recent.max(axis=0)
    lit = best > DARK_SHARE * best.max()
    clear = smooth((recent / (sun[past - ENVELOPE_DAYS : past] + 0.1)).max(axis=0), 0.3)
    # A time of day not seen yet, or weeks under snow, say nothing of the night's length.
    unknown = ~known.any(axis=0) | (best.max() <= 0.05 * power.max())
    coming = sun[past - 1 :]
    found = np.where(unknown, coming * max(power.max(), 1e-6), lit * clear * (coming + 0.1))
    return window.pick(found * (coming > 0))


def _brightness(window: Window, extra: Floats, normal: Floats, base: Floats) -> dict[str, Floats]:
    """Return features of how much brighter than normal it has been. Dim hours count for little."""
    columns = {}
    for name, (memory_hours, fade_hours) in BRIGHTNESS_HOURS.items():
        weights = decay(RECENT_DAYS * window.per_day, window.step_hours / memory_hours)
        more, usual = (weights @ window.recent(each, RECENT_DAYS) for each in (extra, normal))
        shrinkage = 0.1 * normal.max() * max(1.0, memory_hours / window.step_hours) + 1e-9
        columns[name] = more / (usual + shrinkage) * base * lead_decay(window, fade_hours)
    return columns


def _relative(power: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """Return the output divided by the normal output, and 1 where that divisor is large enough."""
    counts = normal > 0.01 * normal.max()
    return np.minimum(power / np.where(counts, normal, np.inf), 8), counts.astype(float)
