"""The database's layout. Migrations are only ever appended; a released one never changes."""

import sqlite3
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from agent.common.errors import UserError

if TYPE_CHECKING:
    from sqlite_utils import Database

FILE_NAME = "flexcast.db"
MIGRATION_SET = "flexcast"


class NewerStore(UserError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} was written by a newer flexcast", "install that version again")


def m001_series_and_states(db: "Database | sqlite3.Connection") -> None:
    db.execute("CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)")
    # Ordered by time, so that a new quarter hour touches one page of the card. A gap has no row.
    for table in ("quarters", "misdated_quarters"):
        db.execute(
            f"""CREATE TABLE {table} (
                start INTEGER NOT NULL,
                series INTEGER NOT NULL REFERENCES series (id),
                value REAL NOT NULL,
                estimated INTEGER NOT NULL,
                PRIMARY KEY (start, series)
            ) WITHOUT ROWID"""
        )
    # `json` and `payload` are packed by zlib, whose checksum also shows damage.
    for table in ("states", "states_before_leap"):
        db.execute(
            f"""CREATE TABLE {table} (
                name TEXT PRIMARY KEY, version TEXT NOT NULL, json BLOB NOT NULL
            )"""
        )
    db.execute("CREATE TABLE outbox (start INTEGER PRIMARY KEY, payload BLOB NOT NULL)")


MIGRATIONS = (m001_series_and_states,)
KNOWN = {migration.__name__ for migration in MIGRATIONS}


def applied(db: sqlite3.Connection) -> set[str]:
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = '_sqlite_migrations'").fetchone():
        return set()
    query = "SELECT name FROM _sqlite_migrations WHERE migration_set = ?"
    return {name for (name,) in db.execute(query, [MIGRATION_SET])}


def read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)


def refuse_newer(folder: Path) -> None:
    with suppress(sqlite3.Error, UnicodeError), closing(read_only(folder / FILE_NAME)) as db:
        if applied(db) - KNOWN:
            raise NewerStore(folder / FILE_NAME)


def migrate(path: Path) -> None:
    from sqlite_utils import Database, Migrations

    migrations = Migrations(MIGRATION_SET)
    for migration in MIGRATIONS:
        migrations()(migration)
    with closing(Database(path, execute_plugins=False)) as db:
        migrations.apply(db)


def migrate_in_child(path: Path) -> None:
    """Migrate in a child process, to keep sqlite-utils out of memory. A failure is silent."""
    import subprocess  # Most starts do without it.

    with suppress(OSError):
        command = [sys.executable, "-m", __name__, str(path.absolute())]
        subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, check=False)


if __name__ == "__main__":
    migrate(Path(sys.argv[1]))
