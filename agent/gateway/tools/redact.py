"""Keeps secrets out, also those that were written where they do not belong."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from agent.common.errors import UserError
from agent.common.mqtt.settings import read_secret

HIDDEN = "(hidden)"
SECRET_KEY = re.compile(r"pass|pw|secret|token|key|auth|pin$|latitude|longitude", re.IGNORECASE)
# A URL's login and query, and whatever looks like a meter's key.
SECRET_TEXT = re.compile(r"(?<=://)[^\s\"]*(?=@)|(?<=\w\?)[^\s\"]+|(?:[0-9A-Fa-f][ :-]?){32,}")
SHORTEST_SECRET = 4


def without_secrets(value: object, key: str = "") -> object:
    if isinstance(value, dict):
        return {name: without_secrets(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [without_secrets(each, key) for each in value]
    if SECRET_KEY.search(key) or (key == "url" and "@" in str(value)):
        return HIDDEN
    return value


def secrets_in(value: object, folder: Path, key: str = "") -> Iterator[str]:
    """The values of secret keys, or the lines of the files that they name."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from secrets_in(each, folder, name)
    elif isinstance(value, str) and SECRET_KEY.search(key):
        lines = [value]
        with suppress(UserError):
            lines = read_secret(folder / value, key).splitlines()
        yield from (line.strip() for line in lines if len(line.strip()) >= SHORTEST_SECRET)


def scrubbed(text: str, secrets: list[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return SECRET_TEXT.sub(HIDDEN, text)
