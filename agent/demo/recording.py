"""A measured series, played as if it were happening now."""

from datetime import tzinfo
from pathlib import Path

import numpy as np

from agent.files.series import as_series
from agent.files.table import read_table
from drivers.errors import Fault
from forecasting.arrays import DAY_S
from forecasting.calendar import Calendar

WEEK_S = 7 * DAY_S


class Recording:
    """Moved by whole weeks on the file's own clock, so weekdays and times of day stay."""

    def __init__(self, path: Path, column: str, zone: tzinfo | None) -> None:
        def choose(names: list[str]) -> list[str]:
            found = [name for name in names if name.lower() == column]
            if not found:
                raise Fault(f"{path} has no column {column}", f"give it the header time,{column}")
            return found[:1]

        table = read_table(path, choose, zone)
        ((name, values),) = table.columns.items()
        self._step_s = as_series(table, name).step_s
        offsets = table.offsets
        if zone is not None:
            offsets = np.array([Calendar(zone).offset_s(time_s) for time_s in table.times])
        known = np.isfinite(values)
        local = (table.times + offsets)[known]
        order = np.argsort(local, kind="stable")
        self._local, self._values = local[order], values[known][order]
        self.last_offset_s = int(offsets[-1])
        if self._end_s - self._local[0] < WEEK_S:
            raise Fault(f"{path} holds less than a week", "give a longer series")
        self._shift_s = 0.0

    @property
    def start_s(self) -> float:
        """In the present's local time."""
        return float(self._local[0] + self._shift_s)

    def move_to(self, local_s: float) -> None:
        """Put that moment into the last week."""
        self._shift_s = ((local_s - self._end_s) // WEEK_S + 1) * WEEK_S

    def __call__(self, local_s: float) -> float | None:
        then_s = local_s - self._shift_s
        if then_s >= self._end_s:  # the last week plays again
            then_s = self._end_s - WEEK_S + (then_s - self._end_s) % WEEK_S
        at = int(np.searchsorted(self._local, then_s, side="right")) - 1
        measured = at >= 0 and then_s < self._local[at] + self._step_s
        return float(self._values[at]) if measured else None

    @property
    def _end_s(self) -> float:
        return float(self._local[-1] + self._step_s)
