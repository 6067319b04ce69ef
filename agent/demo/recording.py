"""A measured series, played as if it were happening now."""

import numpy as np

from agent.analyst.files.series import ColumnRequest, columns_named, read_series
from agent.analyst.files.sheet import Hints, Sheet
from agent.common.errors import UserError
from forecasting.core.time import DAY_S

WEEK_S = 7 * DAY_S


class Recording:
    """A file's series, moved by whole weeks so that its weekdays and times of day stay."""

    def __init__(self, sheet: Sheet, hints: Hints, usual: str, column: str | None = None) -> None:
        """Read `column`, or else `usual`. Refuse a file of draws given as load, and the reverse."""
        other = {"draw_kw": "power_kw", "power_kw": "draw_kw"}[usual]
        if (
            not column
            and columns_named(sheet.columns, other)
            and not columns_named(sheet.columns, usual)
        ):
            remedy = f"give it the header time,{usual}"
            raise UserError(f"{sheet.file} has no column {usual}", remedy)
        self.reading = read_series(sheet, hints, ColumnRequest(column, (usual,))).in_kw()
        self.series = series = self.reading.for_models()
        self._step_s, values = series.step_s, series.values
        times = series.start_s + series.step_s * np.arange(len(values), dtype=float)
        offsets = self.reading.offsets(times, hints.zone)
        known = np.isfinite(values)
        local = (times + offsets)[known]
        order = np.argsort(local, kind="stable")
        self._local, self._values = local[order], values[known][order]
        self.last_offset_s = int(offsets[-1])
        self._end_s = float(self._local[-1] + self._step_s)
        if self._end_s - self._local[0] < WEEK_S:
            raise UserError(f"{sheet.file} holds less than a week", "give a longer series")
        self._shift_s = 0.0

    def move_to(self, local_s: float) -> float:
        """Move the series so that this local time is in its last week, and return its start."""
        self._shift_s = ((local_s - self._end_s) // WEEK_S + 1) * WEEK_S
        return float(self._local[0] + self._shift_s)

    def __call__(self, local_s: float) -> float | None:
        then_s = local_s - self._shift_s
        if then_s >= self._end_s:  # After its end, the last week plays again.
            then_s = self._end_s - WEEK_S + (then_s - self._end_s) % WEEK_S
        at = int(np.searchsorted(self._local, then_s, side="right")) - 1
        measured = at >= 0 and then_s < self._local[at] + self._step_s
        return float(self._values[at]) if measured else None
