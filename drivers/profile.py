"""Loads a device family's profile: which points it has, and where and how they are stored."""

import math
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, structs

from drivers.errors import ConfigError
from drivers.settings import convert, prefix_errors, read_toml, suggest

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
    one_of: tuple[int, ...] = ()  # makes the value 1 for these codes, and 0 for any other
    bit: Annotated[int, Meta(ge=0, le=63)] | None = None  # makes the value this one bit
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
        """Return the first address to read. The exponent is read too, since it can change."""
        return self.address if self.exponent_at is None else min(self.address, self.exponent_at)

    @property
    def end(self) -> int:
        return max(self.address + self.size, (self.exponent_at or 0) + 1)

    @property
    def modulus(self) -> float | None:
        """Return the scaled value at which a counter wraps to zero, if that is known."""
        steps = self.wraps_at or ("int" in self.type and 1 << 16 * self.size)
        return steps * abs(self.scale) if steps and self.exponent_at is None else None


class Formula(Struct, frozen=True):
    """A point that is computed, such as `a * b - 2 * c`. `x or y` takes the first with a value."""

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

    def evaluate(self, values: Mapping[str, float | None]) -> float | None:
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


SHIPPED = Path(__file__).with_name("profiles")
MOST_POINTS = 200
METER_PROTOCOLS = ("sml", "dsmr", "iec62056", "dlms")

Unit = Annotated[int, Meta(ge=0, le=255)]
Port = Annotated[int, Meta(ge=1, le=65535)]
Baud = Annotated[int, Meta(ge=300, le=921_600)]
Parity = Literal["N", "E", "O"]
Period = Annotated[float, Meta(ge=0.1, le=300)]
Protocol = Literal["modbus", "sunspec", "sml", "dsmr", "iec62056", "dlms", "1-wire", "mqtt"]
Kind = Literal["heater", "heat_pump", "meter", "inverter", "wallbox", "probes", "other"]


class Modbus(Struct, frozen=True):
    unit: Unit = 1
    port: Port = 502
    baud: Baud = 9600
    parity: Parity = "N"
    stop_bits: Literal[1, 2] = 1
    period_s: Period = 5.0
    max_words: Annotated[int, Meta(ge=1, le=MOST_WORDS)] = 32
    max_gap: Annotated[int, Meta(ge=0, le=MOST_WORDS)] = 0  # unlisted words that a read may span
    pause_s: Annotated[float, Meta(ge=0, le=2)] = 0.0
    either_table: bool = False  # some firmware serves the input registers as holding registers
    one_client: bool = False


class Signature(Point, frozen=True):
    """A register by which `scan` recognises a family: by `range`, `one_of` or how `text` starts."""

    type: Type = "uint16"
    text: tuple[Annotated[str, Meta(min_length=1, max_length=32)], ...] = ()
    unique: bool = False  # no other family has it


class _ProtocolPoint(Struct, frozen=True):
    """A point that the protocol itself defines."""

    sample: Sample | None = None


class _ProfileFile(Struct):
    points: dict[str, Any] = field(default_factory=dict)
    description: str = ""
    kind: Kind = "other"
    protocol: Protocol = "modbus"
    enable: str = ""
    notes: str = ""
    sample: str = ""
    modbus: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, Any] = field(default_factory=dict)
    signs: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Profile:
    name: str
    description: str
    kind: Kind
    protocol: Protocol
    enable: str
    notes: str
    modbus: Modbus
    points: tuple[str, ...]
    registers: dict[str, Point]  # points, and the parts that only formulas use
    formulas: dict[str, Formula]
    signs: tuple[Signature, ...]
    sample: str  # what a device without fixed registers might send
    sample_values: dict[str, float]

    @property
    def is_modbus(self) -> bool:
        return self.protocol in ("modbus", "sunspec")

    def with_registers(self, **keys: object) -> "Profile":
        """Return a copy in which every register has the given attributes."""
        registers = {name: structs.replace(each, **keys) for name, each in self.registers.items()}
        return replace(self, registers=registers)

    @property
    def word_order(self) -> WordOrder | None:
        """Return the order of its multi-word values, or None if it has none."""
        return next((each.word_order for each in self.registers.values() if each.size > 1), None)


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """Load a shipped profile by its name, or a user's own by its path relative to `folder`."""
    if name in shipped_profiles():
        path = SHIPPED / f"{name}.toml"
    elif "/" in name or name.endswith(".toml") or (folder / name).is_file():
        path = folder / name
    else:
        raise ConfigError(f"unknown profile {name}", suggest(name, shipped_profiles()))
    table = read_toml(path, "name a shipped profile or your own profile's file")
    with prefix_errors(path):
        return _profile(path.stem, convert(table, _ProfileFile, ""))


def check_point_names(names: list[str]) -> None:
    if not 0 < len(names) <= MOST_POINTS:
        raise ConfigError(f"it has {len(names)} points", f"give 1 to {MOST_POINTS}")
    for name in names:
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            raise ConfigError(f"bad point name {name!r}", "use letters, digits, - and _")
        if names.count(name) > 1:
            raise ConfigError(f"{name} is both a point and a part", "rename one")


def _profile(name: str, file: _ProfileFile) -> Profile:
    if file.protocol != "mqtt":
        check_point_names([*file.points, *file.parts])
    points = {key: _point(file.protocol, each, key) for key, each in file.points.items()}
    registers = {key: each for key, each in points.items() if isinstance(each, Point)}
    registers |= {key: convert(each, Point, f"parts.{key}") for key, each in file.parts.items()}
    formulas = {key: each for key, each in points.items() if isinstance(each, Formula)}
    for key, formula in formulas.items():
        for unknown in sorted(formula.names - registers.keys()):
            cause = f"points.{key}.formula names the unknown register {unknown}"
            raise ConfigError(cause, suggest(unknown, registers))
    modbus = convert(file.modbus, Modbus, "modbus")
    if file.protocol == "modbus" and not registers:
        raise ConfigError("it has no register", "give a point an address and a type")
    for key, point in registers.items():
        if point.end - point.start > modbus.max_words:
            raise ConfigError(f"{key} is longer than modbus.max_words", "correct one of them")
    return Profile(
        *(name, file.description, file.kind, file.protocol, file.enable, file.notes, modbus),
        points=tuple(points),
        registers=registers,
        formulas=formulas,
        signs=tuple(convert(each, Signature, f"signs.{n}") for n, each in enumerate(file.signs, 1)),
        sample=file.sample,
        sample_values={key: each.sample.value for key, each in points.items() if each.sample},
    )


def _point(protocol: Protocol, table: object, name: str) -> Point | Formula | _ProtocolPoint:
    if protocol != "modbus":
        return convert(table, _ProtocolPoint, f"points.{name}")
    if isinstance(table, dict) and "formula" in table:
        return convert(table, Formula, f"points.{name}")
    return convert(table, Point, f"points.{name}")
