"""A measured series, played as if it were happening now."""

import numpy as np

from agent.analyst.files.series import ColumnRequest, columns_named, read_series
from agent.analyst.files.sheet import Hints, Sheet
from agent.common.errors import UserError
from forecasting.core.time import DAY_S

WEEK_S = 7 * DAY_S


class Recording:
    """Moved by whole weeks on the file's own clock, so weekdays and times of day stay."""

    def __init__(self, sheet: Sheet, hints: Hints, usual: str, column: str | None = None) -> None:
        """A file in flexcast's own form must have the `usual` column, lest two be mixed up."""
        other = {"draw_kw": "power_kw", "power_kw": "draw_kw"}[usual]
        if (
            not column
            and columns_named(sheet.columns, other)
            and not columns_named(sheet.columns, usual)
        ):
            raise UserError(
                f"{sheet.file} has no column {usual}", f"give it the header time,{usual}"
            )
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
        if self._end_s - self._local[0] < WEEK_S:
            raise UserError(f"{sheet.file} holds less than a week", "give a longer series")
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
