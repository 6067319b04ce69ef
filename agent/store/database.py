"""Quarter hours and saved states, in SQLite."""

import sqlite3
from collections.abc import Iterable, Mapping
from pathlib import Path

import msgspec
import numpy as np
from sqlite_utils import Database

from agent.site.messages import STEP_S
from agent.site.pipeline import Quarter
from agent.store.schema import migrations
from drivers.errors import Fault
from forecasting.arrays import Floats, State

FILE_NAME = "flexcast.db"
CACHE_KIB = 256


class Store:
    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        try:
            self._db = Database(self.path, execute_plugins=False)
            self._db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
            self._refuse_newer()
            migrations.apply(self._db)
        except sqlite3.Error as error:
            raise unusable(self.path, error) from None

    def close(self) -> None:
        self._db.close()

    def save(self, quarters: Iterable[Quarter], states: Mapping[str, tuple[str, bytes]]) -> None:
        """All or nothing. States are given by name, each as its version and its JSON."""
        with self._db.atomic():
            ids: dict[str, int] = dict(self._db.execute("SELECT name, id FROM series").fetchall())
            for quarter in quarters:
                for name, value in (quarter.values | quarter.estimates).items():
                    if value is None or name in quarter.provisional:
                        continue
                    if name not in ids:
                        added = self._db.execute("INSERT INTO series (name) VALUES (?)", [name])
                        ids[name] = added.lastrowid or 0
                    self._db.execute(
                        "INSERT OR IGNORE INTO quarters VALUES (?, ?, ?, ?)",
                        [quarter.start_s, ids[name], value, name in quarter.estimates],
                    )
            for name, (version, state) in states.items():
                self._db.execute(
                    "INSERT OR REPLACE INTO states VALUES (?, ?, ?)",
                    [name, version, state.decode()],
                )

    def state(self, name: str, version: str) -> State | None:
        query = "SELECT json FROM states WHERE name = ? AND version = ?"
        row = self._db.execute(query, [name, version]).fetchone()
        return msgspec.json.decode(row[0], type=State) if row else None

    def series(self, name: str, start_s: int, end_s: int) -> Floats:
        """As it was learnt: with estimates, and NaN in gaps."""
        values = np.full(max(0, (end_s - start_s) // STEP_S), np.nan)
        query = """SELECT start, value FROM quarters WHERE start >= ? AND start < ?
                   AND series = (SELECT id FROM series WHERE name = ?)"""
        for time_s, value in self._db.execute(query, [start_s, end_s, name]):
            values[(time_s - start_s) // STEP_S] = value
        return values

    def _refuse_newer(self) -> None:
        with Database(memory=True, execute_plugins=False) as empty:
            known = {migration.name for migration in migrations.pending(empty)}
        if any(migration.name not in known for migration in migrations.applied(self._db)):
            raise Fault(
                f"{self.path} was written by a newer flexcast", "install that version again"
            )


def unusable(path: Path, error: Exception) -> Fault:
    if isinstance(error, sqlite3.OperationalError):
        return Fault(f"cannot use {path}: {error}", "check the free space and the permissions")
    return Fault(f"{path} is damaged: {error}", "move it aside, or restore a copy")
