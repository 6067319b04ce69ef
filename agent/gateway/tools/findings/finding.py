"""What `check` and `status` say about one device, asset or other part of a site."""

from typing import Literal

from msgspec import Struct


class Finding(Struct, frozen=True):
    """A problem spoils forecasts or offers. A note may have a harmless cause."""

    subject: str
    state: Literal["ok", "note", "problem"]
    message: str
    remedy: str | None = None
