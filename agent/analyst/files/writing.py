"""Writes series as CSV that any program reads, and that a spreadsheet takes for plain data."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from functools import cache
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.analyst.files.zones import offset_name
from forecasting.core.arrays import Floats
from forecasting.core.calendar import EPOCH
from forecasting.core.time import DAY_S

DECIMALS = 6
BATCH_ROWS = 20_000


def stamps(times: Floats, offsets: Floats) -> list[str]:
    """ISO 8601, with the offset."""
    days, clocks = np.divmod(np.round(times + offsets).astype(np.int64), DAY_S)
    dates = _each(days, _date)
    rest = _each(clocks + DAY_S * offsets.astype(np.int64), _clock)
    return list(map(add, dates, rest))


def rounded(values: Floats) -> Floats:
    return np.round(values, DECIMALS) + 0.0


def csv_text(times: Floats, offsets: Floats, columns: Mapping[str, Floats]) -> Iterator[str]:
    """The header, and then BATCH_ROWS lines at a time."""
    header = io.StringIO()
    # A spreadsheet would take a name that starts with one of these for a formula.
    names = ["'" * name.startswith(("=", "+", "-", "@", "\t", "\r")) + name for name in columns]
    csv.writer(header, lineterminator="\n").writerow(["time", *names])
    yield header.getvalue()
    for first in range(0, len(times), BATCH_ROWS):
        rows = slice(first, first + BATCH_ROWS)
        cells = [_each(rounded(values[rows]), _number) for values in columns.values()]
        lines = map(",".join, zip(stamps(times[rows], offsets[rows]), *cells, strict=True))
        yield "\n".join(lines) + "\n"


def _each(values: NDArray[Any], text: Callable[[Any], str]) -> list[str]:
    """Values recur, so each is written out once."""
    distinct, places = np.unique(values, return_inverse=True)
    texts: list[str] = np.array([*map(text, distinct.tolist())], object)[places].tolist()
    return texts


def _number(value: float) -> str:
    return f"{value:.{DECIMALS}f}".rstrip("0").rstrip(".") if value == value else ""


def _date(day: int) -> str:
    return f"{EPOCH + timedelta(days=day)}T"


@cache
def _clock(key: int) -> str:
    offset_s, seconds = divmod(key, DAY_S)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{offset_name(offset_s)}"
