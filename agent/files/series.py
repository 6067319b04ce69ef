"""A table's column as an evenly spaced series."""

from datetime import UTC, datetime

import numpy as np

from agent.files.table import Table
from drivers.errors import Fault
from drivers.settings import suggest
from forecasting.arrays import DAY_S
from forecasting.evaluation.backtest import Series

SHORTEST_STEP_S = 60
MOST_STEPS = 10_000_000
LARGEST_VALUE = 1e15


def find_column(wanted: str | None, names: list[str]) -> str:
    """The first, unless one is asked for."""
    if wanted is None:
        return names[0]
    for name in (wanted, *names):
        if name in names and name.lower() == wanted.lower():
            return name
    raise Fault(f"the file has no column {wanted}", suggest(wanted, names))


def as_series(table: Table, column: str) -> Series:
    path, times, cells = table.path, table.times, table.columns[column]
    if np.isnan(cells).all() or len(times) < 2:
        raise Fault(f"{path} has too few values of {column}", "give a longer series")
    if np.nanmax(np.abs(cells)) > LARGEST_VALUE:
        raise Fault(f"{path} has values of {column} beyond {LARGEST_VALUE:g}", "leave them empty")
    spacings, counts = np.unique(np.diff(times), return_counts=True)
    step_s = round(spacings[counts.argmax()])
    if step_s < SHORTEST_STEP_S or DAY_S % step_s:
        cause = f"{path} has rows {step_s} s apart"
        raise Fault(cause, "give a step of a minute or more that divides a day")
    places, off_grid = np.divmod(times - times[0], step_s)
    if off_grid.any():
        odd = datetime.fromtimestamp(times[off_grid.nonzero()[0][0]], UTC).isoformat()
        raise Fault(f"{path}: the row at {odd} breaks the step of {step_s} s", "space them evenly")
    if places[-1] >= MOST_STEPS:
        raise Fault(f"{path} spans over {MOST_STEPS} steps", "check its first and last times")
    values = np.full(int(places[-1]) + 1, np.nan)
    values[places.astype(int)] = cells
    return Series(int(times[0]), step_s, values)
