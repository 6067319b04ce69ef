"""Reads the file that lists a group's sites."""

import re
from pathlib import Path

from agent.aggregator.members import MOST_MEMBERS
from agent.common.contract.names import check_name
from agent.common.errors import ConfigError

LARGEST_BYTES = 8 * 2**20


def read_group(path: Path) -> list[str]:
    """Return the site ids of a file with one on each line. `#` starts a comment."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}", "check the path") from None
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    names = {}
    for number, line in enumerate(re.split(r"\r\n?|\n", data.decode(encoding, "replace")), 1):
        if name := line.partition("#")[0].strip().strip('",;'):
            check_name(name[:80], f"{path} line {number}: the site id", ("pool",))
            names[name] = number
    if len(data) > LARGEST_BYTES or len(names) > MOST_MEMBERS:
        cause = f"{path} is over 8 MiB or {MOST_MEMBERS} sites"
        raise ConfigError(cause, "split it, and run a process for each part")
    if not names:
        raise ConfigError(f"{path} names no site", "write one site id a line")
    return list(names)
