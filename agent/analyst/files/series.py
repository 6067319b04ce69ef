"""A column of an evenly spaced table as a series."""

from agent.analyst.files.spans import Spans, find_steps, usual_of
from agent.analyst.files.table import Table
from agent.common.errors import UserError
from forecasting.core.series import Series


def as_series(table: Table, column: str) -> Series:
    times = table.times
    steps = find_steps(times) if len(times) > 1 else None
    if steps is None:
        raise UserError(
            f"the rows of {column} have no even step", "pass them through flexcast convert"
        )
    step_s = usual_of(steps)
    return Spans(column, times, times + steps, table.columns[column], step_s).even(step_s)
