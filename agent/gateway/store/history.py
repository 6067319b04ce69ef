"""Reads the stored series beside a running agent, without writing or locking for long."""

import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from agent.common.errors import UserError
from agent.gateway.store import schema
from agent.gateway.store.database import ESTIMATED, STORE_ERRORS, is_damage, read_series
from drivers.settings import suggest
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_S


class History:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.read = partial(read_series, db)
        # The models' own inputs, whose names have a colon, are left out.
        self.names = sorted(n for (n,) in db.execute("SELECT name FROM series") if ":" not in n)
        ends = "SELECT (SELECT min(start) FROM quarters), (SELECT max(start) FROM quarters)"
        first, last = db.execute(ends).fetchone()
        self.starts = range(first, last + STEP_S, STEP_S) if first else range(0, 0, STEP_S)

    def table(
        self, wanted: Sequence[str], start_s: float | None, end_s: float | None
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return a period's times and series without estimates, and without gaps at its ends."""
        if not self.starts:
            raise UserError("the store has no history yet", "run the agent, or import some")
        first, end = (None if s is None else bisect_left(self.starts, s) for s in (start_s, end_s))
        starts, columns = self.starts[first:end], {}
        for name in wanted or self.names:
            if name not in self.names:
                raise UserError(f"the store has no series {name}", suggest(name, self.names))
            values, origins = self.read(name, starts)
            values[origins == ESTIMATED] = np.nan
            if wanted or np.isfinite(values).any():
                columns[name] = values
        if not len(known := np.flatnonzero(np.isfinite([*columns.values()]).any(axis=0))):
            remedy = "check --series, --from and --to"
            raise UserError("the store has no values in that period", remedy)
        rows = slice(known[0], known[-1] + 1)
        return np.array(starts[rows], float), {name: each[rows] for name, each in columns.items()}


@contextmanager
def open_history(folder: Path) -> Iterator[History]:
    """Open the history for reading. Without a store, it is empty."""
    path = folder / schema.FILE_NAME
    with explain_errors(folder):
        schema.refuse_newer(folder)
        exists = path.exists() and path.stat().st_size
        with closing(schema.read_only(path) if exists else sqlite3.connect(":memory:")) as db:
            if not exists:
                schema.m001_series_and_states(db)
            yield History(db)


@contextmanager
def explain_errors(folder: Path) -> Iterator[None]:
    """Turn an error of the store into one line for the user."""
    try:
        yield
    except BrokenPipeError:
        raise
    except STORE_ERRORS as error:
        if is_damage(error):
            cause = f"{folder / schema.FILE_NAME} is damaged"
            raise UserError(cause, "start the agent, which restores it, and try again") from None
        reason = getattr(error, "strerror", None) or error
        remedy = "use sudo, check that the disk has space, and try again"
        raise UserError(f"cannot use the store in {folder}: {reason}", remedy) from None
