"""A device: where it is, and which profile it follows."""

import os
from dataclasses import dataclass

from drivers.profile import Parity, Profile

DEFAULT_PORT = 502
DEFAULT_TIMEOUT_S = 1.0

Values = dict[str, float | None]


@dataclass(frozen=True)
class TcpLink:
    host: str
    port: int = DEFAULT_PORT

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
        """The same for a port and for its link under /dev/serial."""
        return os.path.realpath(self.path)


Link = TcpLink | SerialLink


@dataclass(frozen=True)
class Device:
    name: str
    profile: Profile
    link: Link
    unit: int
    period_s: float
    timeout_s: float = DEFAULT_TIMEOUT_S
