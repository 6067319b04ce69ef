"""What the user has said of a file, for where the file itself does not tell."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo

# Is told the share of the work that is done.
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Hints:
    zone: tzinfo | None = None
    unit: str | None = None
    stamps: str | None = None  # start, end or instant
    day_first: bool | None = None
