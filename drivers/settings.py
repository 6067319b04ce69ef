"""Reads TOML that people write (profiles, the site's configuration) into typed values."""

import codecs
import difflib
import math
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from drivers.errors import SettingsFault

LARGEST_FILE_BYTES = 256 * 1024
TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}

T = TypeVar("T", bound=msgspec.Struct)


def read_toml(path: Path, if_missing: str) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE_BYTES + 1)
    except FileNotFoundError:
        raise SettingsFault(f"{path} does not exist", if_missing) from None
    except OSError as error:
        raise SettingsFault(f"cannot read {path}: {error.strerror}", if_missing) from None
    if len(data) > LARGEST_FILE_BYTES:
        raise SettingsFault(f"{path} is larger than 256 KiB", if_missing)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError:
        raise SettingsFault(f"{path} is not UTF-8 text", "save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsFault(f"{path} is not valid TOML: {error}", "correct that line") from None


def convert(table: object, kind: type[T], where: str) -> T:
    """`where` is the table's dotted name, for messages; empty for the file's top level."""
    prefix = f"{where}." if where else ""
    if not isinstance(table, dict):
        raise SettingsFault(f"{where} is not a table", f"write it as [{where}]")
    fields = msgspec.structs.fields(kind)
    names = [field.name for field in fields]
    for key in table:
        if key not in names:
            raise SettingsFault(f"unknown key {prefix}{key}", suggest(key, names))
    values = {}
    for field in fields:
        if field.name in table:
            values[field.name] = _value(table[field.name], field.type, prefix + field.name)
        elif field.required:
            raise SettingsFault(f"{prefix}{field.name} is missing", "add it")
    try:
        return kind(**values)
    except SettingsFault as fault:
        # Checks across keys live in the types, which do not know their table's name.
        raise SettingsFault(f"{where}: {fault.cause}".removeprefix(": "), fault.remedy) from None


def suggest(given: str, choices: Iterable[str]) -> str:
    names = sorted(choices)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(given.lower(), folded, n=1)
    close = close or [name for name in folded if given.lower() in name]
    if close:
        return f"did you mean {folded[close[0]]}?"
    return f"choose from {', '.join(names)}" if names else "there is none to choose from"


def _value(value: object, kind: Any, key: str) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        raise SettingsFault(f"{key} is {value}", "give an ordinary number")
    try:
        # Not strict, so that a number in quotes is a number.
        return msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        raise SettingsFault(f"{key} has a wrong value", _expected(error, kind)) from None


def _expected(error: msgspec.ValidationError, kind: Any) -> str:
    choices = getattr(msgspec.inspect.type_info(kind), "values", None)
    if choices:
        return f"choose from {', '.join(map(str, choices))}"

    def in_words(found: re.Match[str]) -> str:
        names = [name for name in found[1].split(" | ") if name != "null"]
        return " or ".join(TYPE_WORDS.get(name, name) for name in names)

    text = re.sub(r"`([^`]*)`", in_words, str(error).split(" - at ")[0])
    return text[0].lower() + text[1:]
