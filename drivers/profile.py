"""A device family's profile: which points it has, and where and how they are stored."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from drivers.errors import SettingsFault
from drivers.settings import convert, read_toml, suggest

SHIPPED = Path(__file__).with_name("profiles")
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
MOST_POINTS = 200

Word = Annotated[int, Meta(ge=0, le=0xFFFF)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Baud = Annotated[int, Meta(ge=300, le=921_600)]
Parity = Literal["N", "E", "O"]
Period = Annotated[float, Meta(ge=0.1, le=300)]
Table = Literal["input", "holding"]
WordOrder = Literal["high-first", "low-first"]


class Sample(Struct, frozen=True, forbid_unknown_fields=True):
    words: tuple[Word, ...]
    value: float


class Point(Struct, frozen=True):
    address: Word  # zero-based, as sent on the wire
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
    table: Table = "input"
    word_order: WordOrder = "high-first"
    scale: float = 1.0
    missing: tuple[float, ...] = ()  # before scaling
    range: tuple[float, float] | None = None  # after scaling
    one_of: tuple[int, ...] = ()  # turns a code into 1 or 0
    sample: Sample | None = None

    def __post_init__(self) -> None:
        if self.end > 0x10000:
            raise SettingsFault("the value would end past address 65535", "correct address")
        if self.scale == 0:
            raise SettingsFault("scale is 0", "give the size of one raw step")

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(FORMATS[self.type]) // 2


class Modbus(Struct, frozen=True):
    unit: Unit = 1
    baud: Baud = 9600
    parity: Parity = "N"
    stop_bits: Literal[1, 2] = 1
    period_s: Period = 5.0
    max_words: Annotated[int, Meta(ge=4, le=125)] = 32
    max_gap: Annotated[int, Meta(ge=0, le=125)] = 0  # unlisted words that a read may span
    pause_s: Annotated[float, Meta(ge=0, le=2)] = 0.0


class _File(Struct):
    points: dict[str, Any]
    description: str = ""
    modbus: dict[str, Any] = msgspec.field(default_factory=dict)


@dataclass(frozen=True)
class Profile:
    name: str
    description: str
    modbus: Modbus
    points: dict[str, Point]


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path = Path()) -> Profile:
    """`name` is a shipped profile's, or a path that starts at `folder`."""
    if name in shipped_profiles():
        path = SHIPPED / f"{name}.toml"
    elif "/" in name or name.endswith(".toml") or (folder / name).is_file():
        path = folder / name
    else:
        raise SettingsFault(f"unknown profile {name}", suggest(name, shipped_profiles()))
    table = read_toml(path, "name a shipped profile or your own profile's file")
    try:
        file = convert(table, _File, "")
        if not 0 < len(file.points) <= MOST_POINTS:
            raise SettingsFault(f"it has {len(file.points)} points", f"give 1 to {MOST_POINTS}")
        for point in file.points:
            if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", point):
                raise SettingsFault(f"bad point name {point!r}", "use letters, digits, - and _")
        points = {key: convert(each, Point, f"points.{key}") for key, each in file.points.items()}
        return Profile(path.stem, file.description, convert(file.modbus, Modbus, "modbus"), points)
    except SettingsFault as fault:
        raise SettingsFault(f"{path}: {fault.cause}", fault.remedy) from None
