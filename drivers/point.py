"""The two kinds of point in a profile: a register, and a formula over registers."""

import math
import re
import struct
from collections.abc import Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from drivers.errors import ConfigError

FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
MOST_WORDS = 125  # in one Modbus request
NUMBER = r"\d+(?:\.\d+)?"
FACTOR = rf"\s*(?:{NUMBER}|[A-Za-z_]\w*)\s*"

Word = Annotated[int, Meta(ge=0, le=0xFFFF)]
Table = Literal["input", "holding"]
WordOrder = Literal["high-first", "low-first"]
Type = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]


class Sample(Struct, frozen=True, forbid_unknown_fields=True):
    value: float
    words: tuple[Word, ...] = ()


class Point(Struct, frozen=True):
    address: Word  # zero-based, as sent on the wire
    type: Type
    table: Table = "input"
    word_order: WordOrder = "high-first"
    scale: float = 1.0
    missing: tuple[float, ...] = ()  # before scaling
    range: tuple[float, float] | None = None  # after scaling
    one_of: tuple[int, ...] = ()  # turns a code into 1 or 0
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None  # so does this
    exponent_at: Word | None = None  # a register that holds a further power of ten
    wraps_at: Annotated[int, Meta(ge=2)] | None = None  # before scaling
    sample: Sample | None = None

    def __post_init__(self) -> None:
        if self.end > 0x10000:
            raise ConfigError("the value would end past address 65535", "correct address")
        if self.end - self.start > MOST_WORDS:
            raise ConfigError("exponent_at is too far away for one request", "correct it")
        if self.scale == 0:
            raise ConfigError("scale is 0", "give the size of one raw step")
        if self.range and not self.range[0] <= self.range[1]:
            raise ConfigError("range is empty", "write it as [lowest, highest]")
        if self.bit is not None and ("float" in self.type or self.bit >= 16 * self.size):
            raise ConfigError(f"{self.type} has no bit {self.bit}", "correct bit or type")

    @property
    def size(self) -> int:
        return struct.calcsize(FORMATS[self.type]) // 2

    @property
    def start(self) -> int:
        """Of its span. An exponent changes while the device runs, so it is read with its value."""
        return self.address if self.exponent_at is None else min(self.address, self.exponent_at)

    @property
    def end(self) -> int:
        return max(self.address + self.size, (self.exponent_at or 0) + 1)

    @property
    def modulus(self) -> float | None:
        """For a counter: after how much it starts again."""
        steps = self.wraps_at or ("int" in self.type and 1 << 16 * self.size)
        return steps * abs(self.scale) if steps and self.exponent_at is None else None


class Formula(Struct, frozen=True):
    """Sums of products, such as `a * b - 2 * c`. Of `x or y`, the first that has a value."""

    formula: Annotated[str, Meta(max_length=500)]
    at_least: float = -math.inf
    sample: Sample | None = None

    def __post_init__(self) -> None:
        for choice in self.formula.split(" or "):
            if not re.fullmatch(rf"{FACTOR}(?:[-+*]{FACTOR})*", choice):
                raise ConfigError(
                    "formula cannot be read", "join names and numbers with +, -, * and or"
                )

    @property
    def names(self) -> set[str]:
        return set(re.findall(r"[A-Za-z_]\w*", self.formula)) - {"or"}

    def work_out(self, values: Mapping[str, float | None]) -> float | None:
        def factor(word: str) -> float:
            value = float(word) if word[0].isdigit() else values[word]
            return math.nan if value is None else value

        for choice in self.formula.split(" or "):
            total = sum(
                math.prod(map(factor, term.replace("*", " ").split())) * (-1 if sign == "-" else 1)
                for sign, term in re.findall(r"([-+]?)([^-+]+)", choice)
            )
            if math.isfinite(total):
                return max(round(total, 9), self.at_least) + 0.0
        return None
