"""A device: where it is connected, what a reading of it holds, and whether it still replies."""

import os
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from drivers.errors import DeviceError
from drivers.profile import Parity, Profile, Table


@dataclass(frozen=True)
class Keys:
    """The keys to an encrypted meter. They are left out of `repr`, so that no log shows them."""

    encryption: bytes = field(repr=False)
    authentication: bytes | None = field(default=None, repr=False)


Values = dict[str, float | None]
Framing = Literal["tcp", "rtu"]


class Raw(msgspec.Struct, frozen=True):
    table: Table
    address: int
    words: list[int]


class Reading(msgspec.Struct):
    """One reading. A point is None if the device has no value, and absent if nothing new came."""

    values: Values
    raw: dict[str, Raw] = msgspec.field(default_factory=dict)
    note: tuple[str, str] | None = None  # why some values are missing, and the remedy
    # A recording is made from `raw` and from these two, which may hold serial numbers.
    discovery: list[Raw] = msgspec.field(default_factory=list)  # a SunSpec unit's chain of models
    replies: dict[str, bytes] = msgspec.field(default_factory=dict)  # of any other protocol


@dataclass(frozen=True)
class TcpLink:
    host: str
    port: int
    framing: Framing = "tcp"  # "rtu" for a gateway that passes serial frames on unchanged

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def identity(self) -> str:
        return str(self).lower()


@dataclass(frozen=True)
class SerialLink:
    path: str
    baud: int
    parity: Parity
    stop_bits: int

    def __str__(self) -> str:
        return self.path

    @property
    def identity(self) -> str:
        """Return the real path, which a port shares with its link under /dev/serial."""
        return os.path.realpath(self.path)


@dataclass(frozen=True)
class ProbeLink:
    """A set of 1-Wire probes, with the kernel's folder for each point."""

    folders: tuple[str, ...]

    def __str__(self) -> str:
        return "1-Wire"

    @property
    def identity(self) -> str:
        return " ".join(self.folders)


@dataclass(frozen=True)
class FeedLink:
    """A source that sends values unasked, and so is not polled."""

    identity: str

    def __str__(self) -> str:
        return self.identity


Link = TcpLink | SerialLink | ProbeLink | FeedLink


@dataclass(frozen=True)
class Device:
    name: str
    profile: Profile
    link: Link
    unit: int
    period_s: float
    timeout_s: float = 1.0
    reversed: bool = False  # its meter or clamp is fitted backwards
    keys: Keys | None = None
    given_line: tuple[int | None, Parity | None] = (None, None)  # None is found by trying

    @property
    def address(self) -> str:
        return f"{self.link} unit {self.unit}" if self.profile.is_modbus else str(self.link)


SILENCE_S = 60.0
SILENT_PERIODS = 3

DeviceState = Literal["waiting", "up", "shaky", "down"]


def silence_s(period_s: float) -> float:
    """Return after how long without a reply a device is down and its values are outdated."""
    return max(SILENCE_S, SILENT_PERIODS * period_s)


@dataclass
class Health:
    """A device's state, judged by the outcomes of its polls. Times are monotonic seconds."""

    period_s: float
    heard: float  # the time of the last reply, or of the start
    answered: bool = False
    fault: DeviceError | None = None
    values: Values = field(default_factory=dict)
    replies: dict[str, bytes] = field(default_factory=dict)
    note: tuple[str, str] | None = None
    raw: dict[str, Raw] = field(default_factory=dict)

    def record(self, outcome: Reading | DeviceError, now: float) -> None:
        if isinstance(outcome, DeviceError):
            self.fault = outcome
        else:
            self.heard, self.answered, self.fault = now, True, None
            self.values, self.note = self.values | outcome.values, outcome.note
            self.replies, self.raw = self.replies | outcome.replies, outcome.raw

    def state(self, now: float) -> DeviceState:
        if now - self.heard >= silence_s(self.period_s):
            return "down"
        if not self.answered:
            return "waiting"
        return "shaky" if self.fault else "up"
