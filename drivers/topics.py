"""Extracts a value from an MQTT message: a bare number, or one at a path into JSON."""

import math
import re
from collections.abc import Mapping
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from drivers.errors import ConfigError

LARGEST_MESSAGE_BYTES = 64 * 1024
LONGEST_VALUE = 400  # characters
SWITCHED = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)


class PathNotFound(LookupError):
    """The message lacks the path. That is normal, as devices send several kinds on one topic."""


class TopicPoint(Struct, frozen=True):
    topic: Annotated[str, Meta(min_length=1, max_length=1024)]
    path: str = ""  # keys and list positions, joined by dots
    scale: float = 1.0
    missing: tuple[float, ...] = ()  # before scaling
    range: tuple[float, float] | None = None  # after scaling
    one_of: tuple[int, ...] = ()  # makes the value 1 for these codes, and 0 for any other

    def __post_init__(self) -> None:
        if re.search(r"[+#\x00-\x1f]", self.topic):
            raise ConfigError("topic holds a wildcard", "name the one topic that has this value")
        if self.scale == 0:
            raise ConfigError("scale is 0", "give the size of one step, such as 0.001 for W")
        if self.range and not self.range[0] <= self.range[1]:
            raise ConfigError("range is empty", "write it as [lowest, highest]")

    def text_in(self, payload: bytes) -> str:
        """Return the part of a message that holds the value, or "" if none can."""
        if len(payload) > LARGEST_MESSAGE_BYTES:
            return ""
        text = payload.decode("utf-8-sig", "replace")
        found = self._follow(text) if self.path else text
        text = str(found).strip().strip('"') if isinstance(found, str | int | float) else ""
        return text if len(text) <= LONGEST_VALUE else ""

    def value_of(self, text: str, words: Mapping[str, float] = SWITCHED) -> float | None:
        word = text.lower()
        is_number = NUMBER.fullmatch(word)
        raw = float(word) if is_number else words.get(word, math.nan)
        if not math.isfinite(raw) or raw in self.missing:
            return None
        if self.one_of:
            return float(raw in self.one_of)
        value = float(f"{raw * self.scale:.15g}") if is_number else raw
        low, high = self.range or (-math.inf, math.inf)
        return value if math.isfinite(value) and low <= value <= high else None

    def _follow(self, text: str) -> object:
        try:
            # Firmware prints a failed sensor as nan, which is not JSON.
            found = msgspec.json.decode(re.sub(r"(?i)(?<=[:,\[])\s*-?nan\b", "null", text))
        except (msgspec.DecodeError, RecursionError):
            return None
        for key in re.findall(r"[^.\[\]]+", self.path):
            if isinstance(found, list) and key.isdecimal() and int(key) < len(found):
                found = found[int(key)]
            elif isinstance(found, dict) and key in found:
                found = found[key]
            else:
                raise PathNotFound
        return found
