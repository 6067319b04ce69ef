"""Converts between register words and values, and detects a wrong word order."""

import math
import struct
from collections.abc import Mapping, Sequence

from drivers.device import Raw, Values
from drivers.profile import FORMATS, Point, Profile, WordOrder

LARGEST_EXPONENT = 10


def decode(point: Point, words: Sequence[int]) -> float | None:
    """Return the value in a point's words, or None if the device marks it as missing."""
    if not words:
        return point.if_refused
    scale = point.scale
    if point.exponent_at is not None:
        exponent = (words[point.exponent_at - point.start] ^ 0x8000) - 0x8000
        if abs(exponent) > LARGEST_EXPONENT:
            return None
        scale *= 10.0**exponent
        words = words[point.address - point.start :][: point.size]
    data = struct.pack(f">{len(words)}H", *_ordered(point, words))
    (raw,) = struct.unpack(FORMATS[point.type], data)
    if not math.isfinite(raw):
        return None
    if point.type == "float32":
        raw = _shortest_decimal(raw, data)
    # Manuals give the sentinel of a signed register as 0x8000 as often as -32768.
    if raw in point.missing or (isinstance(raw, int) and int.from_bytes(data) in point.missing):
        return None
    if point.bit is not None:
        return float(int(raw) >> point.bit & 1)
    if point.any_bit:
        return float(any(int(raw) >> bit & 1 for bit in point.any_bit))
    if point.one_of:
        return float(raw in point.one_of)
    value = float(f"{raw * scale:.15g}") + 0.0
    low, high = point.range or (-math.inf, math.inf)
    return value if math.isfinite(value) and low <= value <= high else None


def encode(point: Point, value: float) -> list[int]:
    """Return the words that a device would serve for a value."""
    raw = value if point.scale == 1 else value / point.scale
    if point.bit is not None:
        raw = bool(value) << point.bit
    if point.one_of:
        raw = point.one_of[0] if value else min({*range(len(point.one_of) + 1)} - {*point.one_of})
    data = struct.pack(FORMATS[point.type], raw if "float" in point.type else round(raw))
    return _ordered(point, struct.unpack(f">{len(data) // 2}H", data))


def text_of(words: Sequence[int], *, low_byte_first: bool = False) -> str:
    data = struct.pack(f"{'<' if low_byte_first else '>'}{len(words)}H", *words)
    return data.replace(b"\0", b"").decode("ascii", "replace").strip()


def _ordered(point: Point, words: Sequence[int]) -> list[int]:
    return list(reversed(words) if point.word_order == "low-first" else words)


def _shortest_decimal(raw: float, data: bytes) -> float:
    """Return the shortest decimal for a float32: 230.2, not 230.19999694824219."""
    for digits in range(6, 9):
        short = float(f"{raw:.{digits}g}")
        if abs(short) < 3e38 and struct.pack(">f", short) == data:
            return short
    return raw


# The usual range in a home, by unit. A number with swapped words rarely stays within it.
USUAL = {"kw": (-100, 100), "kwh": (0, 300_000), "c": (-60, 130), "pct": (0, 100)}
TINIEST = 1e-6


def decode_values(profile: Profile, raw: Mapping[str, Raw]) -> Values:
    return profile.derive(decode_registers(profile.registers, raw))


def decode_registers(registers: Mapping[str, Point], raw: Mapping[str, Raw]) -> Values:
    return {
        name: decode(point, raw[name].words) if name in raw else None
        for name, point in registers.items()
    }


def is_usual(name: str, value: float | None) -> bool:
    low, high = USUAL.get(name.rpartition("_")[2], (-1e12, 1e12))
    return value is not None and low <= value <= high and not 0 < abs(value) < TINIEST


def better_order(profile: Profile, raw: Mapping[str, Raw]) -> tuple[WordOrder, Values] | None:
    """Return the other word order and the values that it corrects, if it is more plausible."""
    if profile.word_order is None:
        return None
    other: WordOrder = "low-first" if profile.word_order == "high-first" else "high-first"
    now, swapped = (
        decode_values(profile, raw),
        decode_values(profile.with_registers(word_order=other), raw),
    )
    gains = {name: is_usual(name, swapped[name]) - is_usual(name, now[name]) for name in now}
    # A missing value that turns into a number is weak evidence: its words may be a sentinel.
    corrected = {name: swapped[name] for name, gain in gains.items() if gain > 0}
    has_evidence = any(
        now[name] is not None or _is_out_of_range(profile, name, raw) for name in corrected
    )
    return (other, corrected) if has_evidence and sum(gains.values()) > 0 else None


def _is_out_of_range(profile: Profile, name: str, raw: Mapping[str, Raw]) -> bool:
    point = profile.registers.get(name)
    if point is None or "float" in point.type:
        return False
    return decode_values(profile.with_registers(range=None), raw)[name] is not None
