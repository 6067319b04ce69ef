"""One column of a file: its values with their times, and the lines that they came from."""

from dataclasses import dataclass, replace

import numpy as np

from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Column:
    file: str
    name: str  # the header's, or the register's
    header: str
    unit: str  # of power or energy, else empty
    unit_source: str
    times: Floats  # Unix time
    offsets: Floats  # from UTC, as each row was stamped
    lengths: Floats | None  # if rows state their ends; NaN where one does not
    lines: Ints
    values: Floats  # NaN where a cell is empty
    fault: UserError | None = None
    notes: tuple[str, ...] = ()  # what was done to its values, for the user

    @property
    def has_values(self) -> bool:
        return bool(self.fault or (np.abs(self.values) > 0).any())

    def take(self, rows: Ints | Flags) -> "Column":
        return replace(
            self,
            times=self.times[rows],
            offsets=self.offsets[rows],
            lengths=None if self.lengths is None else self.lengths[rows],
            lines=self.lines[rows],
            values=self.values[rows],
        )

    def sort_by_time(self) -> tuple["Column", dict[str, int]]:
        """Return the column with one row for each time, and the rows left out, by reason."""
        if self.fault:
            raise self.fault
        column = self
        if not (np.diff(self.times) > 0).all():
            column = self.take(np.lexsort((np.isnan(self.values), self.times)))
        column = column._without_summaries()
        count, values = len(column.times), column.values
        repeats = np.flatnonzero(np.diff(column.times) == 0) + 1
        conflicts = repeats[(values[repeats] != values[repeats - 1]) & ~np.isnan(values[repeats])]
        if len(conflicts):
            raise column.conflict_error(int(conflicts[0]), "give different values for one time")
        if len(repeats):
            column = column.take(np.delete(np.arange(count), repeats))
        return column, {"repeated": len(repeats), "summing up others": len(self.times) - count}

    def conflict_error(self, at: int, what: str) -> UserError:
        """Return the error for a row that conflicts with the one before it."""
        first, second = sorted(self.lines[at - 1 : at + 1])
        return UserError(f"{self.file} lines {first} and {second} {what}", "remove one of them")

    def _without_summaries(self) -> "Column":
        """Drop rows that span several shorter ones, such as a day's total."""
        if self.lengths is None or not (self.lengths > self.lengths.min()).any():
            return self
        long = np.flatnonzero(self.lengths >= 2 * np.nanmin(self.lengths))
        keep = np.ones(len(self.times), bool)
        firsts = np.searchsorted(self.times, self.times[long])
        lasts = np.searchsorted(self.times, self.times[long] + self.lengths[long])
        for at, first, last in zip(long, firsts, lasts, strict=True):
            if last - first > 2:
                inside = self.lengths[first:last][~np.isnan(self.values[first:last])]
                keep[at] = (inside < self.lengths[at]).sum() < 2
        return self.take(keep)
