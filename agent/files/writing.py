"""Writes series as CSV that any program reads, and that a spreadsheet takes for plain data."""

import csv
import io
from collections.abc import Iterator, Mapping
from datetime import timedelta
from functools import cache

import numpy as np

from agent.files.zones import offset_name
from forecasting.arrays import DAY_S, Floats
from forecasting.calendar import EPOCH

DECIMALS = 6
BATCH_ROWS = 20_000


def stamps(times: Floats, offsets: Floats) -> list[str]:
    """ISO 8601, with the offset."""
    days, clocks = np.divmod(np.round(times + offsets).astype(np.int64), DAY_S)
    parts = map(_date, days.tolist()), map(_clock, clocks.tolist(), offsets.tolist())
    return list(map(str.__add__, *parts))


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
        cells = [_cells(values[rows]) for values in columns.values()]
        lines = map(",".join, zip(stamps(times[rows], offsets[rows]), *cells, strict=True))
        yield "\n".join(lines) + "\n"


def _cells(values: Floats) -> list[str]:
    distinct, places = np.unique(rounded(values), return_inverse=True)
    texts = [
        f"{v:.{DECIMALS}f}".rstrip("0").rstrip(".") if v == v else "" for v in distinct.tolist()
    ]
    return list(map(texts.__getitem__, places.tolist()))


@cache
def _date(day: int) -> str:
    return f"{EPOCH + timedelta(days=day)}T"


@cache
def _clock(seconds: int, offset_s: float) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{offset_name(offset_s)}"
