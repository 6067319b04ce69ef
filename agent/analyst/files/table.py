"""A log: several named columns on one axis of time."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

import numpy as np

from agent.analyst.files.column import Column
from agent.analyst.files.hints import Hints
from agent.analyst.files.sheet import read_sheet
from agent.common.errors import UserError
from drivers.settings import suggest
from forecasting.core.arrays import Flags, Floats


@dataclass(frozen=True)
class Table:
    times: Floats  # Unix time, rising
    columns: dict[str, Floats]  # NaN where a cell is empty
    present: dict[str, Flags]  # whether a row has the cell at all
    left_out: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, columns: list[Column]) -> "Table":
        ordered = [column.in_order() for column in columns]
        times = np.unique(np.concatenate([column.times for column, _ in ordered]))
        table = cls(times, {}, {})
        for column, dropped in ordered:
            rows = np.searchsorted(times, column.times)
            table.columns[column.name] = np.full(len(times), np.nan)
            table.columns[column.name][rows] = column.values
            table.present[column.name] = np.bincount(rows, minlength=len(times)) > 0
            table.left_out.update(Counter(dropped) - table.left_out)
        return table

    @property
    def spacing_s(self) -> float:
        """Of the column whose rows lie furthest apart."""
        gaps = [np.diff(self.times[rows]) for rows in self.present.values()]
        return max((float(np.median(each)) for each in gaps if len(each)), default=0.0)


def read_table(path: Path, choose: Callable[[list[str]], list[str]], zone: tzinfo | None) -> Table:
    """The columns that `choose` picks by name, with their rows as they stand."""
    sheet = read_sheet(path, Hints(zone))
    columns = {column.name: column for column in sheet.columns}
    names = choose(list(columns))
    for name in set(names) - columns.keys():
        raise UserError(f"{sheet.file} has no column {name}", suggest(name, columns))
    return Table.of([columns[name] for name in names])
