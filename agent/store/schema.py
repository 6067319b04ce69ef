"""The database's layout. Migrations are only ever appended; a released one never changes."""

from sqlite_utils import Database, Migrations

migrations = Migrations("flexcast")


@migrations()
def m001_series_and_states(db: Database) -> None:
    db.execute("CREATE TABLE series (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE)")
    # Ordered by time, so that a new quarter hour touches one page of the card. A gap has no row.
    db.execute(
        """CREATE TABLE quarters (
            start INTEGER NOT NULL,
            series INTEGER NOT NULL REFERENCES series (id),
            value REAL NOT NULL,
            estimated INTEGER NOT NULL,
            PRIMARY KEY (start, series)
        ) WITHOUT ROWID"""
    )
    db.execute(
        "CREATE TABLE states (name TEXT PRIMARY KEY, version TEXT NOT NULL, json TEXT NOT NULL)"
    )
