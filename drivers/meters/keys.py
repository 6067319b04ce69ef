"""The customer's keys to an encrypted meter. No message here repeats what it was given."""

import re
from dataclasses import dataclass, field

from drivers.errors import ConfigError


@dataclass(frozen=True)
class Keys:
    encryption: bytes = field(repr=False)
    authentication: bytes | None = field(default=None, repr=False)


def parse_keys(text: str) -> Keys:
    digits = re.sub(r"0[xX]|[\s:,-]", "", text)
    if not re.fullmatch(r"(?:[0-9A-Fa-f]{32}){1,2}", digits):
        raise ConfigError(
            "the meter's key is not 32 hexadecimal digits",
            "copy it from the grid operator's letter; an authentication key may follow it",
        )
    return Keys(bytes.fromhex(digits[:32]), bytes.fromhex(digits[32:]) or None)
