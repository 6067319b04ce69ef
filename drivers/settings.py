"""Reads TOML that people write (profiles, the site's configuration) into typed values."""

import codecs
import math
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import msgspec

from drivers.errors import ConfigError

LARGEST_FILE_BYTES = 256 * 1024
TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}
COMMON_MISTAKES = (
    (r"^[^=]*=\s*(#|$)", "give it a value, or remove the line"),
    ("[\u2018-\u201e]", 'it has curly quotes: write straight ones, "like this"'),
    ("[\xa0\u2000-\u200b\u202f\u3000]", "it has a no-break or invisible space: type it again"),
    ("^\\s*```", "remove the code fence"),
    (r"=\s*-?\d+,\d", "it has a decimal comma: write a point, as in 3.5"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\b", "write true or false, in lower case"),
    (r"=\s*[\d.]+\s*[^\W\d]", "write the number without its unit"),
    (r'=\s*"[^"]*\\', "a backslash starts an escape: write the path in 'single quotes'"),
    (r"=\s*[A-Za-z/]", "put the text in quotes"),
    (r"=\s*-?\.\d|[\[,]\s*\.\d", "write a zero before the point, as in 0.5"),
    (r'^[^"]*"[^"]*$', "close the quotes"),
    (r"^[^\]]*\[[^\]]*$", "close the bracket"),
    (r"^\s*\w+\s*:|^[^=\[]*$", "write key = value"),
)

T = TypeVar("T", bound=msgspec.Struct)


def read_toml(path: Path, if_missing: str) -> dict[str, Any]:
    return parse_toml(path, read_file(path, if_missing), if_missing)


def read_file(path: Path, if_missing: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError(f"{path} does not exist", if_missing) from None
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}", if_missing) from None
    if len(data) > LARGEST_FILE_BYTES:
        raise ConfigError(f"{path} is larger than 256 KiB", if_missing)
    return data


def parse_toml(path: Path, data: bytes, if_binary: str) -> dict[str, Any]:
    encoding = find_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise ConfigError(f"{path} is damaged {encoding.upper()}", "save it as UTF-8") from None
        text = _decode_despite_comments(path, error.object)
    if "\0" in text:
        raise ConfigError(f"{path} is binary, not text", if_binary)
    text = re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ConfigError(*_syntax_error(path, text, error)) from None


def find_encoding(start: bytes) -> str:
    """Return a text's encoding, from its byte-order mark or its zero bytes, or else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (start[first:400:2].count(0) for first in (0, 1))
    if max(even, odd) > max(len(start[:400]) / 4, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _decode_despite_comments(path: Path, data: bytes) -> str:
    """Decode as UTF-8. Other encodings are harmless in a comment, but refused anywhere else."""
    for number, line in enumerate(data.splitlines(), 1):
        code = re.match(rb"""(?:[^"'#]|"(?:[^"\\]|\\.)*"|'[^']*')*""", line)
        try:
            (code[0] if code and line[code.end() :].startswith(b"#") else line).decode()
        except UnicodeDecodeError:
            cause = f"{path} line {number} is not UTF-8 text, but in another encoding"
            raise ConfigError(cause, "save the file as UTF-8") from None
    return data.decode(errors="replace")


def _syntax_error(path: Path, text: str, error: Exception) -> tuple[str, str]:
    """Return a cause that names the key, and a remedy. No value is quoted: it may be a secret."""
    found = re.search(r"at line (\d+)", str(error))
    lines = text.split("\n")[: int(found[1])] if found else text.rstrip().split("\n")
    headings = re.findall(r"^\s*\[+\s*([\w.-]+)\s*\]", "\n".join(lines), re.MULTILINE)
    key = re.match(r"\s*([\w.-]+)\s*=", line := lines[-1])
    name = ".".join([*headings[-1:], key[1]]) if key else ""
    where = f"{path} line {len(lines)}"
    if re.match("Cannot (overwrite|declare)", str(error)) and (name or headings):
        return f"{where}: {name or headings[-1]} is given twice", "remove or rename one of them"
    remedies = (advice for pattern, advice in COMMON_MISTAKES if re.search(pattern, line))
    remedy = next(remedies, "correct that line")
    if not name:
        return f"{path} is not valid TOML: {error}", remedy
    is_empty = remedy == COMMON_MISTAKES[0][1]
    return f"{where}: {name} {'has no value' if is_empty else 'is not valid TOML'}", remedy


@cache
def _fields(kind: type[msgspec.Struct]) -> tuple[msgspec.structs.FieldInfo, ...]:
    """Return a type's fields. Working them out for each point was most of a profile's loading."""
    return msgspec.structs.fields(kind)


def convert(table: object, kind: type[T], where: str) -> T:
    """Return a table as a checked `kind`. Errors name it by `where`, which is "" at top level."""
    prefix = f"{where}." if where else ""
    if not isinstance(table, dict):
        raise ConfigError(f"{where} is not a table", f"write it as [{where}]")
    fields = _fields(kind)
    names = [field.name for field in fields]
    for key in table:
        if key not in names:
            raise ConfigError(f"unknown key {prefix}{key}", suggest(key, names))
    values = {}
    for field in fields:
        if field.name in table:
            values[field.name] = convert_value(table[field.name], field.type, prefix + field.name)
        elif field.required:
            raise ConfigError(f"{prefix}{field.name} is missing", "add it")
    with prefix_errors(where):  # A type checks its keys together, but does not know its table.
        return kind(**values)


@contextmanager
def prefix_errors(where: object) -> Iterator[None]:
    """Put the name of a file or table in front of the cause of any ConfigError."""
    try:
        yield
    except ConfigError as fault:
        raise ConfigError(f"{where}: {fault.cause}".removeprefix(": "), fault.remedy) from None


def match_case(given: str, choices: Iterable[str]) -> str:
    """Return the one choice that differs only in letter case, or else what was given."""
    same = [each for each in choices if each.lower() == given.lower()]
    return same[0] if len(same) == 1 else given


def suggest(given: str, choices: Iterable[str]) -> str:
    import difflib  # Only a mistake needs it.

    names = sorted(choices)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(given.lower(), folded, n=1)
    close = close or [name for name in folded if given and given.lower() in name]
    if close:
        return f"did you mean {folded[close[0]]}?"
    return f"choose from {', '.join(names)}" if names else "there is none to choose from"


def convert_value(value: object, kind: Any, key: str) -> object:
    """Return a value as a checked `kind`. A choice may be written in any letter case."""
    if isinstance(value, str):
        value = match_case(value, map(str, _choices(kind)))
    if isinstance(value, float) and not math.isfinite(value):
        raise ConfigError(f"{key} is {value}", "give an ordinary number")
    try:
        # The conversion is not strict, so that a number in quotes counts as a number.
        converted = msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value):
            raise ConfigError(f"{key} has a decimal comma", "write a point, as in 3.5") from None
        raise ConfigError(f"{key} has a wrong value", _expected(error, kind)) from None
    if isinstance(converted, float) and not math.isfinite(converted):
        raise ConfigError(f"{key} is {converted}", "give an ordinary number")
    return converted


def _choices(kind: Any) -> list[Any]:
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    is_union = get_origin(kind) is Union
    return [choice for each in get_args(kind) for choice in _choices(each)] if is_union else []


def _expected(error: msgspec.ValidationError, kind: Any) -> str:
    if choices := _choices(kind):
        return f"choose from {', '.join(map(str, sorted(choices)))}"

    def in_words(found: re.Match[str]) -> str:
        names = [name for name in found[1].split(" | ") if name != "null"]
        return " or ".join(TYPE_WORDS.get(name, name) for name in names)

    text = re.sub(r"`([^`]*)`", in_words, str(error).split(" - at ")[0])
    return text[0].lower() + text[1:]
