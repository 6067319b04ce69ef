"""Features for a solar array. Its place, direction and size are all learnt from its output."""

import numpy as np

from forecasting.core.arrays import Floats
from forecasting.rls.features import Features
from forecasting.rls.history import Window
from forecasting.rls.profiles import ageing, blur, decay, fading

LATITUDES = np.radians(np.arange(-64, 65, 2.0))
TWILIGHT = 0.05  # diffuse light, as a share of the sun overhead
# Below this share of the peak it is night, and any reading is the meter's noise.
DARK_SHARE = 0.005
ENVELOPE_DAYS, RECENT_DAYS = 21, 10
# A dull week says little about the next, so the usual output rests on a month or more.
HALF_LIFE_DAYS = 30.0
# Memory and fading, in hours, of how bright it has been.
SKIES = {"last_step": (0.1, 1.0), "last_hours": (1.5, 5.0), "last_day": (8.0, 24.0)}


def solar(window: Window, usual: float) -> Features:
    made, known, past = np.maximum(window.filled, 0), window.known, len(window.values)
    sun = _sun(window, made)

    def expected(half_life: float) -> Floats:
        """Days x slots: the sun, times what the array has made of it at each time of day."""
        age = ageing(window, half_life)
        output, offered = blur(age @ made, 0.5), blur(age @ (sun[:past] * known), 0.5)
        # The guess counts for the times of day at which the sun has not been seen yet.
        seen = np.minimum((known * sun[:past]).sum() / (sun[-1].sum() + 1e-9), 1)
        guess = usual / (sun[-1].mean() + 1e-9)
        overall = seen * output.sum() / (offered.sum() + 1e-9) + (1 - seen) * guess
        lean = 0.002 * offered.max() + 1e-9
        return np.asarray((output + lean * overall) / (offered + lean) * sun)

    table = expected(HALF_LIFE_DAYS)
    normal, base = table[:past] * known, window.pick(table[past - 1 :])
    clear, day = _clear_sky(window, made, sun), slice(window.per_day)
    columns = {
        "clear_sky": clear * (base[day].sum() / (clear[day].sum() + 1e-9)) - base,
        "days_7": window.pick(expected(7)[past - 1 :]) - base,
        "days_100": window.pick(expected(100)[past - 1 :]) - base,
        "level": base,
    } | _skies(window, made - normal, normal, base)
    spread = float(np.sqrt(((made - normal) ** 2).sum() / max(known.sum(), 1)))
    ratios, counts = _relative(made, normal)
    # Only where it has been seen to stay dark: a new array has no history of its best days.
    ceiling = np.where(clear > 0, 1.2 * clear if known.sum() > 7 * window.per_day else np.inf, 0.0)
    return Features(base, columns, spread, ratios, counts, scale=base, ceiling=ceiling)


def guided(window: Window, usual: float, outside: Window) -> Features:
    """With an outside forecast of power or irradiance, corrected by how it has fared."""
    alone = solar(window, usual)
    both, age = window.known * outside.known, ageing(window, 14)
    made, promised = np.maximum(window.filled, 0) * both, outside.filled * both
    output, offered = blur(age @ made, 0.3), blur(age @ promised, 0.3)
    # By time of day, the factor also holds the array's direction and its shade.
    lean = 0.02 * offered.max() + 1e-9
    factors = (output + lean * output.sum() / (offered.sum() + 1e-9)) / (offered + lean)
    normal, base = factors * promised, factors[window.step_slots] * np.nan_to_num(outside.coming)
    columns = {"own": alone.base - base, "level": base} | _skies(
        window, made - normal, normal, base
    )
    spread = float(np.sqrt(((made - normal) ** 2).sum() / max(both.sum(), 1)))
    ratios, counts = _relative(made, normal)
    ceiling = np.where(np.greater(alone.ceiling, 0), np.inf, 0.0)
    return Features(base, columns, spread, ratios, counts, scale=base, ceiling=ceiling)


def _sun(window: Window, made: Floats) -> Floats:
    """The sine of the sun's height, for past and coming days x slots.

    Noon is the middle of the lit hours. The latitude is the one whose day lengths fit them best.
    """
    past = len(made)
    days = window.today - past + 1 + np.arange(len(window.weekdays))
    declination = -np.radians(23.44) * np.cos(2 * np.pi * (days + 10) / 365.2422)
    lit, clock = made > DARK_SHARE * made.max(), 2 * np.pi * window.slot_hours / 24
    whole = (window.known.mean(axis=1) > 0.95) & (lit.mean(axis=1) > 0.1)
    latitude, noon = 0.0, np.pi
    if whole.any():
        lit_slots = ageing(window, 20)[whole] @ lit[whole]
        noon = np.arctan2(lit_slots @ np.sin(clock), lit_slots @ np.cos(clock))
        sunset = np.clip(-np.tan(LATITUDES)[:, None] * np.tan(declination[:past][whole]), -1, 1)
        misfit = np.arccos(sunset) / np.pi - lit.mean(axis=1)[whole]
        # Shade shortens every day alike, so the change from day to day counts most.
        latitude = LATITUDES[(misfit.var(axis=1) + 0.3 * misfit.mean(axis=1) ** 2).argmin()]
    swing = np.outer(np.cos(latitude) * np.cos(declination), np.cos(clock - noon))
    height = np.sin(latitude) * np.sin(declination)[:, None] + swing
    # A step that sunrise or sunset falls into is partly lit.
    return np.asarray(np.maximum(height + TWILIGHT + 0.05 * max(window.step_hours - 0.5, 0), 0))


def _clear_sky(window: Window, made: Floats, sun: Floats) -> Floats:
    """Per step: the best of the last weeks at its time of day, moved to the coming sun's height."""
    past = len(made)
    recent, known = made[-ENVELOPE_DAYS:], window.known[-ENVELOPE_DAYS:]
    best = recent.max(axis=0)
    lit = best > DARK_SHARE * best.max()
    clear = blur((recent / (sun[past - ENVELOPE_DAYS : past] + 0.1)).max(axis=0), 0.3)
    # A time of day not seen yet, or weeks under snow, say nothing of the night's length.
    unknown = ~known.any(axis=0) | (best.max() <= 0.05 * made.max())
    coming = sun[past - 1 :]
    found = np.where(unknown, coming * max(made.max(), 1e-6), lit * clear * (coming + 0.1))
    return window.pick(found * (coming > 0))


def _skies(window: Window, excess: Floats, normal: Floats, base: Floats) -> dict[str, Floats]:
    """How much brighter than normal it has been. Dawn, dusk and night say little about that."""
    columns = {}
    for name, (memory_hours, fade_hours) in SKIES.items():
        weights = decay(RECENT_DAYS * window.per_day, window.step_hours / memory_hours)
        more, usual = (weights @ window.recent(each, RECENT_DAYS) for each in (excess, normal))
        doubt = 0.1 * normal.max() * max(1.0, memory_hours / window.step_hours) + 1e-9
        columns[name] = more / (usual + doubt) * base * fading(window, fade_hours)
    return columns


def _relative(made: Floats, normal: Floats) -> tuple[Floats, Floats]:
    """Output over the normal one, and 1 where that is large enough to divide by."""
    counts = normal > 0.01 * normal.max()
    return np.minimum(made / np.where(counts, normal, np.inf), 8), counts.astype(float)
