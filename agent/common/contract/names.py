"""The names of sites, pools, assets and devices, which become levels of topics."""

import re

from agent.common.errors import ConfigError

NAME = re.compile(r"[A-Za-z0-9_-]{1,64}")


def check_name(name: str, what: str, reserved: tuple[str, ...] = ()) -> None:
    """Refuse a name that cannot be a topic level, where dots, slashes and wildcards are special."""
    if not NAME.fullmatch(name):
        raise ConfigError(f"{what} {name!r} is not allowed", "use 1 to 64 letters, digits, - or _")
    if name in reserved:
        raise ConfigError(f"{what} {name!r} is reserved", "choose another")
