"""Reads the stored series beside a running agent, without writing or locking for long."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from agent.common.errors import UserError
from agent.gateway.store import schema
from agent.gateway.store.database import STORE_ERRORS, is_damage
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import DAY_S, STEP_S

ABSENT = -1  # This is the origin of a gap.
PIECE_S = 30 * DAY_S  # A reader blocks the agent's writes, so it reads this much at a time.


class History:
    def __init__(self, db: sqlite3.Connection | None) -> None:
        self._db = db
        self._ids: dict[str, int] = dict(self._rows("SELECT name, id FROM series"))

    @property
    def names(self) -> list[str]:
        """The series' names, without the models' own inputs, whose names have a colon."""
        return sorted(name for name in self._ids if ":" not in name)

    def span(self) -> range:
        """Return the starts from the first quarter hour of any series to the last."""
        ends = [self._rows(f"SELECT {each}(start) FROM quarters") for each in ("min", "max")]
        first, last = (rows[0][0] if rows else None for rows in ends)
        return range(first, last + STEP_S, STEP_S) if first and last else range(0, 0, STEP_S)

    def read(self, name: str, starts: range) -> tuple[Floats, Ints]:
        """Return a series' values and their origins."""
        values, origins = np.full(len(starts), np.nan), np.full(len(starts), ABSENT)
        query = "SELECT start, value, estimated FROM quarters WHERE start >= ? AND start < ?"
        for start_s in range(starts.start, starts.stop, PIECE_S) if name in self._ids else ():
            end_s = min(start_s + PIECE_S, starts.stop)
            if rows := self._rows(f"{query} AND series = ?", start_s, end_s, self._ids[name]):
                times, found, kinds = np.array(rows).T
                places = (times.astype(int) - starts.start) // STEP_S
                values[places], origins[places] = found, kinds
        return values, origins

    def _rows(self, query: str, *arguments: int) -> list[Any]:
        return self._db.execute(query, arguments).fetchall() if self._db else []


@contextmanager
def open_history(folder: Path) -> Iterator[History]:
    """Open the history for reading. Without a store, it is empty."""
    path = folder / schema.FILE_NAME
    with explain_errors(folder):
        if not path.exists() or not path.stat().st_size:
            yield History(None)
            return
        schema.refuse_newer(folder)
        with closing(schema.read_only(path)) as db:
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
