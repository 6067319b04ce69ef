"""Tells from one reading whether a device keeps its words in the other order."""

from collections.abc import Mapping

from drivers.device import Raw, Values
from drivers.modbus.bus import values_of
from drivers.point import WordOrder
from drivers.profile import Profile

# By unit: what a home's devices show. With its words swapped, a number rarely stays within.
USUAL = {"kw": (-100, 100), "kwh": (0, 300_000), "c": (-60, 130), "pct": (0, 100)}
TINIEST = 1e-6


def is_usual(name: str, value: float | None) -> bool:
    low, high = USUAL.get(name.rpartition("_")[2], (-1e12, 1e12))
    return value is not None and low <= value <= high and not 0 < abs(value) < TINIEST


def better_order(profile: Profile, raw: Mapping[str, Raw]) -> tuple[WordOrder, Values] | None:
    """The other order, if it gives more usual values, and those that it mends."""
    if profile.word_order is None:
        return None
    other: WordOrder = "low-first" if profile.word_order == "high-first" else "high-first"
    now, swapped = values_of(profile, raw), values_of(profile.changed(word_order=other), raw)
    gains = {name: is_usual(name, swapped[name]) - is_usual(name, now[name]) for name in now}
    # A missing value that turns into a number is weak evidence: its words may be a sentinel.
    mended = {name: swapped[name] for name, gain in gains.items() if gain > 0}
    has_evidence = any(
        now[name] is not None or _is_out_of_range(profile, name, raw) for name in mended
    )
    return (other, mended) if has_evidence and sum(gains.values()) > 0 else None


def _is_out_of_range(profile: Profile, name: str, raw: Mapping[str, Raw]) -> bool:
    point = profile.registers.get(name)
    if point is None or "float" in point.type:
        return False
    return values_of(profile.changed(range=None), raw)[name] is not None
