"""Which of a file's columns is meant, or which of them add up to it."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.analyst.files import words
from agent.analyst.files.column import Column
from agent.analyst.files.counters import rises_like_counter
from agent.analyst.files.sheet import Sheet
from agent.common.errors import UserError
from drivers.settings import suggest

MOST_LISTED = 8
# As flexcast names its own series.
PLAIN_NAME = re.compile(r"plugged|price.*|.+ (kw|w|mw|c|pct|m2)")

Parts = list[Column]


@dataclass(frozen=True)
class Wish:
    name: str | None = None  # the user's
    # Else the first of these that the file has:
    usual: tuple[str, ...] = ("power_kw",)
    direction: str = "import"
    # Whether the first column will do, whatever it holds, where nothing else decides.
    takes_first: bool = False


def named(columns: list[Column], name: str) -> list[Column]:
    """By the strictest kind of likeness that finds any."""
    folded = words.fold(name)
    forms: list[Callable[[Column], bool]] = [
        lambda column: column.name == name,
        lambda column: words.fold(column.name) == folded,
        lambda column: words.fold(column.header) == folded,
        lambda column: words.fold(re.sub(r"[(\[].*?[)\]]", "", column.name)) == folded,
        lambda column: words.TARIFF.removed(column.name) == folded,
        lambda column: words.direction(column.name) == folded,
        # A register's name is put together from its row, so a part of it will do.
        lambda column: (
            column.name != column.header and f" {folded} " in f" {words.fold(column.name)} "
        ),
    ]
    return next(filter(None, ([each for each in columns if form(each)] for form in forms)), [])


def choose(sheet: Sheet, wish: Wish) -> Parts:
    columns = sheet.columns
    if wish.name is not None:
        columns = named(columns, wish.name)
        if not columns:
            names = [each.name for each in sheet.columns]
            raise UserError(f"{sheet.file} has no column {wish.name}", suggest(wish.name, names))
    elif wish.takes_first and sheet.is_listed and _is_plain(columns[0]):
        return columns[:1]
    else:
        columns = next(filter(None, (named(columns, name) for name in wish.usual)), columns)
    groups = _narrowed(columns, wish.direction)
    is_open = wish.takes_first and sheet.is_listed and not wish.name
    if len(groups) > 1 and not is_open:
        names = [each.name for group in groups for each in group]
        listed = ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED)
        raise UserError(f"{sheet.file} has several series", f"choose one with --column: {listed}")
    return groups[0]


def _is_plain(column: Column) -> bool:
    name = column.name
    is_part = words.TARIFF(name) or words.direction(name) == "export"
    return bool(PLAIN_NAME.fullmatch(words.fold(name))) and not is_part


def _narrowed(columns: list[Column], direction: str) -> list[Parts]:
    """Each test leaves out those that fail it, unless all do."""
    ways = {"import": ("import", ""), "export": ("export",), "production": ("production", "export")}
    tests: list[Callable[[Column], object]] = [
        lambda each: each.fault or not np.isnan(each.values).all(),
        lambda each: not (words.FOREIGN(each.name) or words.PRICE(each.name)),
        lambda each: each.unit,
        lambda each: each.unit_source == "the header",
        lambda each: words.direction(each.name) in ways[direction],
        lambda each: words.direction(each.name) == direction,
        lambda each: words.FROM_GRID(each.name),
        _is_called_a_value,
    ]
    for test in tests:
        columns = [each for each in columns if test(each)] or columns
    groups = _grouped(_grouped([[each] for each in columns], words.TARIFF), words.PHASE)
    groups = [parts for parts in groups if any(map(_is_used, parts))] or groups[:1]
    # A counter, an energy and a power may all tell of the same.
    return [min(groups, key=_rank)] if len(groups) > 1 and _agree(groups) else groups


def _grouped(groups: list[Parts], part: words.Words) -> list[Parts]:
    """Those whose names differ only in a tariff or a phase add up, unless their sum is there."""
    stems: dict[tuple[str, str], list[Parts]] = {}
    for parts in groups:
        name = re.sub(r"\d\.8\.\d", "", words.TOTAL.removed(part.removed(parts[0].name))).strip()
        stems.setdefault((" ".join(name.split()), parts[0].unit), []).append(parts)
    merged = []
    for alike in stems.values():
        whole = [each for each in alike if not part(each[0].name) and _is_used(each[0])]
        pieces = [column for each in alike if part(each[0].name) for column in each]
        is_distinct = len({each.name for each in pieces}) == len(pieces)
        merged += whole or ([pieces] if pieces and is_distinct else alike)
    return merged


def _is_called_a_value(column: Column) -> bool:
    header = column.header
    return bool(words.unit_in(header) or words.VALUE(header) or words.direction(header))


def _is_used(column: Column) -> bool:
    return bool(column.fault or (np.abs(column.values) > 0).any())


def _rank(parts: Parts) -> int:
    if parts[0].unit in words.POWERS:
        return 1
    return 2 if any(map(rises_like_counter, parts)) else 0


def _agree(groups: list[Parts]) -> bool:
    if (
        len(set(map(_rank, groups))) < len(groups)
        or len({len(each[0].times) for each in groups}) > 1
    ):
        return False
    times = groups[0][0].times
    if len(times) < 3:
        return False
    order = np.argsort(times, kind="stable")
    hours = np.median(np.diff(times[order])) / 3600
    usual = []
    for parts in groups:
        if any(len(each.times) != len(times) for each in parts):
            return False
        kwh = np.nansum([each.values[order] for each in parts], axis=0)
        kwh *= words.FACTORS.get(parts[0].unit, 1)
        rank = _rank(parts)
        usual.append(np.median(np.diff(kwh) if rank == 2 else kwh[1:] * (hours if rank else 1)))
    return bool(hours and np.allclose(usual, usual[0], rtol=0.1))
