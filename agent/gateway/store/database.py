"""Quarter hours, saved states and waiting measurements, in SQLite."""

import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from agent.gateway.store import schema
from agent.gateway.store.schema import FILE_NAME, NewerStore
from forecasting.core.arrays import Floats, Ints, State
from forecasting.core.time import DAY_S, STEP_S

KEPT_QUARTERS = 3 * 366 * DAY_S // STEP_S
PIECE_S = 30 * DAY_S  # A reader blocks the agent's writes, so it reads this much at a time.
PAGE_BYTES = 2048  # A save changes little of each page, but the journal copies all of it.
LEAST_SPARE_BYTES = 96  # A saved state may grow by this much in its row.
CACHE_KIB = 256
LOCK_TIMEOUT_S = 2.0
# A garbled schema can make SQLite's own message undecodable.
STORE_ERRORS = (sqlite3.Error, OSError, UnicodeDecodeError)
# The column `estimated` holds a value's origin. Row has a field for each, in this order.
MEASURED, ESTIMATED, IMPORTED, SPREAD = ORIGINS = range(4)
ABSENT = -1  # This is the origin of a gap.
NOTHING: dict[str, float] = {}

Cell = tuple[str, int, float, int]  # series, start, value and origin
States = dict[str, tuple[str, bytes] | None]  # A state is a version and JSON. None deletes it.
Messages = Mapping[int, bytes | None]  # These are payloads by their start. None deletes one.


class Row(NamedTuple):
    """What is stored of a quarter hour."""

    start_s: int
    measured: dict[str, float]
    estimated: dict[str, float]
    imported: dict[str, float] = NOTHING
    spread: dict[str, float] = NOTHING  # These were imported from a coarser step.


class Store:
    """The open database. Methods may raise STORE_ERRORS, and opening it may raise NewerStore."""

    def __init__(self, folder: Path, name: str = FILE_NAME, *, check: bool = False) -> None:
        self.path = folder / name
        self._db = sqlite3.connect(self.path, timeout=LOCK_TIMEOUT_S)
        try:
            applied = schema.applied(self._db)
            if applied - schema.KNOWN:
                raise NewerStore(self.path)
            if applied != schema.KNOWN:
                self._db.execute(f"PRAGMA page_size = {PAGE_BYTES}")  # Only a new file takes it.
                self._db.execute("PRAGMA user_version = 0")  # A full disk fails here, cheaply.
                schema.migrate_in_child(self.path)
            if schema.applied(self._db) != schema.KNOWN:
                schema.migrate(self.path)  # This raises the child's error.
            self._db.execute("PRAGMA secure_delete = OFF")  # Wiping freed pages wears the card.
            self._db.execute(f"PRAGMA cache_size = -{CACHE_KIB}")
            # Unlike deleting the journal, this is synced: a commit outlasts a power cut.
            self._db.execute("PRAGMA journal_mode = TRUNCATE")
            self._db.execute("PRAGMA synchronous = FULL")
            if check and (found := self._db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(found.splitlines()[-1])
        except BaseException:
            self._db.close()
            raise

    def close(self) -> None:
        self._db.close()

    def save(self, rows: Iterable[Row], states: States, messages: Messages | None = None) -> None:
        """Write all of this or nothing."""
        with self._db:
            self._insert(rows)
            self._set_states(states)
            for start_s, payload in (messages or {}).items():
                self._db.execute("DELETE FROM outbox WHERE start = ?", [start_s])
                if payload:
                    packed = zlib.compress(payload)
                    self._db.execute("INSERT INTO outbox VALUES (?, ?)", [start_s, packed])

    def add(self, rows: Iterable[Row]) -> None:
        self.save(rows, {})

    def add_imported(
        self, cells: Iterable[Cell], ends: Mapping[str, int], *, overwrite: bool
    ) -> None:
        """Write all or nothing. Only `overwrite` lets a value replace a measured one.

        `ends` says where each series' new values end, for `last_import`.
        """
        with self._db:
            for name, of_series in groupby(cells, lambda cell: cell[0]):
                number = self._series_id(name)
                self._db.executemany(
                    """INSERT INTO quarters VALUES (?, ?, ?, ?) ON CONFLICT (start, series)
                       DO UPDATE SET value = excluded.value, estimated = excluded.estimated
                       WHERE estimated OR ?""",
                    ((start_s, number, *rest, overwrite) for _, start_s, *rest in of_series),
                )
            for name, end_s in ends.items():
                until_s = max(end_s, (self.last_import(name) or (0, 0))[1])
                state = msgspec.json.encode({"number": time.time_ns(), "until_s": until_s})
                self._set_states({f"imported {name}": ("1", state)})

    def last_import(self, series: str) -> tuple[int, float] | None:
        """Return a number that changes with each import of a series, and where its imports end."""
        match self.state(f"imported {series}", "1"):
            case {"number": int(number), "until_s": int(until_s) | float(until_s)}:
                return number, until_s
        return None

    def state(self, name: str, version: str) -> State | None:
        saved = self.saved_state(name)
        return saved[1] if saved and saved[0] == version else None

    def saved_state(self, name: str) -> tuple[str, State | None] | None:
        """Return a row's version and state, if it exists. An unreadable state is None."""
        row = self._db.execute("SELECT version, json FROM states WHERE name = ?", [name]).fetchone()
        if not row:
            return None
        try:
            return row[0], msgspec.json.decode(_unpacked(row[1]) or b"", type=State)
        except (ValueError, RecursionError, msgspec.DecodeError):
            return row[0], None

    def state_names(self) -> list[str]:
        return [str(name) for (name,) in self._db.execute("SELECT name FROM states")]

    def waiting_messages(self) -> dict[int, bytes]:
        rows = self._db.execute("SELECT start, payload FROM outbox")
        return {start_s: payload for start_s, packed in rows if (payload := _unpacked(packed))}

    def series(self, name: str, start_s: int, end_s: int) -> Floats:
        """Return a series as it was learnt: with estimates, and with NaN in gaps."""
        return read_series(self._db, name, range(start_s, end_s, STEP_S))[0]

    def spread(self, name: str, start_s: int, end_s: int) -> Floats:
        """Return 1 for each value of a series that is spread from a coarser step, else 0."""
        origins = read_series(self._db, name, range(start_s, end_s, STEP_S), SPREAD)[1]
        return np.where(origins == SPREAD, 1.0, 0.0)

    def rows(self, start_s: int, end_s: int) -> Iterator[Row]:
        query = """SELECT start, name, value, estimated FROM quarters JOIN series ON series = id
                   WHERE start >= ? AND start < ? ORDER BY start"""
        for time_s, cells in groupby(self._db.execute(query, [start_s, end_s]), lambda c: c[0]):
            by_origin: list[dict[str, float]] = [{} for _ in ORIGINS]
            for _, name, value, origin in cells:
                by_origin[origin if origin in ORIGINS else ESTIMATED][name] = value
            yield Row(time_s, *by_origin)

    def first_from(self, start_s: float) -> int | None:
        return self._number("SELECT min(start) FROM quarters WHERE start >= ?", start_s)

    @property
    def end_s(self) -> int:
        """The end of the last quarter hour, or 0 if there is none."""
        return self._number("SELECT max(start) + ? FROM quarters", STEP_S) or 0

    def prune(self, most_quarters: int) -> None:
        """Delete the oldest quarter hours. They are counted, so a wrong date deletes nothing."""
        if self.end_s - (self.first_from(0) or 0) > most_quarters * STEP_S:
            with self._db:
                self._prune("quarters", most_quarters)

    def drop_states(self) -> None:
        with self._db:
            self._db.execute("DELETE FROM states")

    def keep_states_before_leap(self) -> None:
        with self._db:
            self._db.execute("DELETE FROM states_before_leap")
            self._db.execute("INSERT INTO states_before_leap SELECT * FROM states")

    def set_aside_from(self, start_s: int, most_quarters: int) -> None:
        """Move misdated quarter hours out of the way, and go back to the states before them."""
        with self._db:
            self._db.execute(
                "INSERT OR REPLACE INTO misdated_quarters SELECT * FROM quarters WHERE start >= ?",
                [start_s],
            )
            self._prune("misdated_quarters", most_quarters)
            for table in ("quarters", "outbox"):
                self._db.execute(f"DELETE FROM {table} WHERE start >= ?", [start_s])
            self._db.execute("DELETE FROM states")
            self._db.execute("INSERT INTO states SELECT * FROM states_before_leap")
            self._db.execute("DELETE FROM states_before_leap")

    def salvage(self, damaged: Path) -> None:
        """Copy what can still be read of a damaged file's states and waiting messages."""
        other = sqlite3.connect(f"{damaged.absolute().as_uri()}?immutable=1", uri=True)
        for table, marks in (("states", "?, ?, ?"), ("outbox", "?, ?")):
            with self._db, suppress(*STORE_ERRORS):
                other.execute("PRAGMA writable_schema = ON")  # This tolerates a truncated file.
                for row in other.execute(f"SELECT * FROM {table}"):
                    if _unpacked(row[-1]):
                        self._db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", row)
        other.close()

    def _insert(self, rows: Iterable[Row]) -> None:
        ids: dict[str, int] = {}
        for row in rows:
            cells = {
                name: (value, origin)
                for origin, values in zip(ORIGINS, row[1:], strict=True)
                for name, value in values.items()
            }
            ids |= {name: self._series_id(name) for name in sorted(cells.keys() - ids.keys())}
            self._db.executemany(
                "INSERT OR IGNORE INTO quarters VALUES (?, ?, ?, ?)",
                sorted((row.start_s, ids[name], *cell) for name, cell in cells.items()),
            )

    def _series_id(self, name: str) -> int:
        self._db.execute("INSERT OR IGNORE INTO series (name) VALUES (?)", [name])
        return self._number("SELECT id FROM series WHERE name = ?", name) or 0

    def _set_states(self, states: States) -> None:
        for name, saved in states.items():
            if saved is None:
                self._db.execute("DELETE FROM states WHERE name = ?", [name])
            else:
                self._db.execute(
                    """INSERT INTO states VALUES (?, ?, ?) ON CONFLICT (name)
                       DO UPDATE SET version = excluded.version, json = excluded.json""",
                    [name, saved[0], self._padded(name, zlib.compress(saved[1]))],
                )

    def _padded(self, name: str, packed: bytes) -> bytes:
        """Return a packed state, filled up to its row's present size if that is near enough.

        SQLite overwrites a row of unchanged size in place. Any other size makes it rearrange the
        pages around the row too. zlib ignores what follows its stream.
        """
        query = "SELECT max(length(json)) FROM states WHERE name = ?"
        size, spare = self._number(query, name) or 0, max(len(packed) // 16, LEAST_SPARE_BYTES)
        fits = len(packed) <= size <= len(packed) + 2 * spare
        return packed.ljust(size if fits else len(packed) + spare, b"\0")

    def _prune(self, table: str, most_quarters: int) -> None:
        self._db.execute(
            f"""DELETE FROM {table} WHERE start <= (
                SELECT DISTINCT start FROM {table} ORDER BY start DESC LIMIT 1 OFFSET ?)""",
            [most_quarters],
        )

    def _number(self, query: str, argument: float | str) -> int | None:
        found: int | None = self._db.execute(query, [argument]).fetchone()[0]
        return found


def read_series(
    db: sqlite3.Connection, name: str, starts: range, only: int | None = None
) -> tuple[Floats, Ints]:
    """Return a series' values and their origins: all of them, or those of `only` one origin."""
    values, origins = np.full(len(starts), np.nan), np.full(len(starts), ABSENT)
    query = """SELECT start, value, estimated FROM series CROSS JOIN quarters ON series = id
               WHERE name = ? AND start >= ? AND start < ? AND estimated = coalesce(?, estimated)"""
    for start_s in starts[:: PIECE_S // STEP_S]:
        end_s = min(start_s + PIECE_S, starts.stop)
        for time_s, value, origin in db.execute(query, [name, start_s, end_s, only]):
            at = (time_s - starts.start) // STEP_S
            values[at], origins[at] = value, origin
    return values, origins


def is_damage(error: Exception) -> bool:
    """Return whether the file is damaged, as opposed to a full, read-only or locked disk."""
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) == sqlite3.SQLITE_ERROR
    return not isinstance(error, OSError)


def _unpacked(packed: bytes) -> bytes | None:
    try:
        return zlib.decompress(packed)
    except (zlib.error, TypeError):
        return None
