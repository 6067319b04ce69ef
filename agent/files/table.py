"""A log: a time, then columns of numbers."""

import math
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, tzinfo
from pathlib import Path

import numpy as np

from agent.files.text import EXAMPLE, read_rows
from drivers.errors import Fault
from forecasting.arrays import Floats

MOST_COLUMNS = 256
YEARS = range(1980, 2200)
MISSING = {"", "nan", "null", "none", "na", "n/a", "#n/a", "-", "unavailable", "unknown"}
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    path: Path
    times: Floats  # Unix time, rising
    offsets: Floats  # from UTC, as each row was stamped
    columns: dict[str, Floats]  # NaN where a cell is empty

    @property
    def spacing_s(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0


def read_table(path: Path, choose: Callable[[list[str]], list[str]], zone: tzinfo | None) -> Table:
    """`choose` picks from the names after the time. `zone` is for stamps without an offset."""
    rows = read_rows(path)
    _, header = next(rows, (0, []))
    names = _names(path, header)
    places = {name: names.index(name, 1) for name in choose([n for n in names[1:] if n])}
    for name in places:
        if names.count(name) > 1:
            raise Fault(f"{path} has two columns named {name}", "rename one")
    stamps, numbers = _Stamps(zone), _Numbers()
    lines, cells = array("q"), array("d")
    for line, row in rows:
        try:
            if len(row) > len(names) and "".join(row[len(names) :]).strip():
                raise Fault(
                    "it has more cells than the header", "is a decimal comma not in quotes?"
                )
            row += [""] * (len(names) - len(row))
            cells.extend(stamps.read(row[0].strip()))
            cells.extend([numbers.read(row[place]) for place in places.values()])
        except Fault as fault:
            raise Fault(f"{path} line {line}: {fault.cause}", fault.remedy) from None
        lines.append(line)
    if not lines:
        raise Fault(f"{path} has no rows below its header", EXAMPLE)
    numbers.settle(path)
    times, offsets, *columns = _in_order(path, np.array(cells).reshape(len(lines), -1), lines).T
    return Table(path, times, offsets, dict(zip(places, columns, strict=True)))


def _names(path: Path, header: list[str]) -> list[str]:
    names = [name.strip() for name in header]
    if not header:
        raise Fault(f"{path} is empty", EXAMPLE)
    if re.match(r"\d{4}-\d\d", names[0]) or not any(names[1:]):
        raise Fault(f"{path} does not start with a header of a time and a value", EXAMPLE)
    if len(names) > MOST_COLUMNS:
        raise Fault(f"{path} has over {MOST_COLUMNS} columns", "remove those that are not needed")
    return names


def _in_order(path: Path, rows: Floats, lines: "array[int]") -> Floats:
    order = np.argsort(rows[:, 0], kind="stable")
    rows = rows[order]
    repeats = np.flatnonzero(np.diff(rows[:, 0]) == 0)
    for at in repeats:
        if not np.array_equal(rows[at, 2:], rows[at + 1, 2:], equal_nan=True):
            pair = f"lines {lines[order[at]]} and {lines[order[at + 1]]}"
            raise Fault(f"{path} {pair} give different values for one time", "remove one")
    return np.delete(rows, repeats, axis=0)


class _Stamps:
    def __init__(self, zone: tzinfo | None) -> None:
        self._zone = zone
        self._repeatable: set[datetime] = set()

    def read(self, text: str) -> tuple[float, float]:
        try:
            stamp = datetime.fromisoformat(text)
        except ValueError:
            example = "write times as 2026-01-31T07:00:00+01:00"
            raise Fault(f"{text[:40]!r} is not an ISO time", example) from None
        if stamp.year not in YEARS:
            raise Fault(f"the year {stamp.year} is implausible", "correct or remove the row")
        if stamp.tzinfo is None:
            stamp = self._place(stamp)
        offset = stamp.utcoffset()
        return stamp.timestamp(), offset.total_seconds() if offset else 0.0

    def _place(self, local: datetime) -> datetime:
        if self._zone is None:
            raise Fault("the time has no UTC offset", "name its zone with --timezone")
        first, second = (local.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1))
        if first.timestamp() > second.timestamp():
            raise Fault(f"{local} does not exist in {self._zone}", "check the time zone")
        if first.timestamp() < second.timestamp():  # the autumn hour comes twice
            if local in self._repeatable:
                return second
            self._repeatable.add(local)
        return first


class _Numbers:
    def __init__(self) -> None:
        self._doubtful: str | None = None  # such as 1,234
        self._decimal_comma = False

    def read(self, cell: str) -> float:
        try:
            value = float(cell)
        except ValueError:
            return self._unusual(cell.strip().replace("\N{MINUS SIGN}", "-"))
        return value if math.isfinite(value) else math.nan

    def settle(self, path: Path) -> None:
        if self._doubtful and not self._decimal_comma:
            cause = f"{path}: the comma in {self._doubtful} may mark decimals or thousands"
            raise Fault(cause, "save it with decimal points and no thousands marks")

    def _unusual(self, text: str) -> float:
        if text.lower() in MISSING:
            return math.nan
        if THOUSANDS.fullmatch(text):
            self._doubtful = text
        elif DECIMAL_COMMA.fullmatch(text):
            self._decimal_comma = True
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise Fault(f"{text[:40]!r} is not a number", "correct it, or leave it empty") from None
        return value if math.isfinite(value) else math.nan
