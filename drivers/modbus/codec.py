"""Between register words and values."""

import math
import struct
from collections.abc import Sequence

from drivers.point import FORMATS, Point

LARGEST_EXPONENT = 10


def decode(point: Point, words: Sequence[int]) -> float | None:
    """From the words of the point's span. None where the device says that it has no value."""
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
        raw = _shortest(raw, data)
    # Manuals give the sentinel of a signed register as 0x8000 as often as -32768.
    if raw in point.missing or (isinstance(raw, int) and int.from_bytes(data) in point.missing):
        return None
    if point.bit is not None:
        return float(int(raw) >> point.bit & 1)
    if point.one_of:
        return float(raw in point.one_of)
    value = float(f"{raw * scale:.15g}") + 0.0
    low, high = point.range or (-math.inf, math.inf)
    return value if math.isfinite(value) and low <= value <= high else None


def encode(point: Point, value: float) -> list[int]:
    """The words that a device would serve for a value."""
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


def _shortest(raw: float, data: bytes) -> float:
    """The number that the device meant: 230.2, not 230.19999694824219."""
    for digits in range(6, 9):
        short = float(f"{raw:.{digits}g}")
        if abs(short) < 3e38 and struct.pack(">f", short) == data:
            return short
    return raw
