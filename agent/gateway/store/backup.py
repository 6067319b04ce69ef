"""A second copy of the quarter hours, a file for each day of UTC.

A day's file grows by a line as each quarter hour is stored, and is packed once nothing more can
come. A line is a checksum and a JSON row, so damage costs only the lines that it touches.
"""

import os
import re
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import suppress
from datetime import date, timedelta
from itertools import groupby
from pathlib import Path

import msgspec

from agent.common.data_folder import write_whole
from agent.gateway.store.database import Messages, Row, States, Store
from forecasting.core.calendar import EPOCH
from forecasting.core.time import DAY_S, STEP_S

FOLDER_NAME = "backup"
OPEN_DAYS = 2  # Yesterday stays unpacked too, for its late revisions.
MOST_UNSAVED = 7 * DAY_S // STEP_S
GZIP = 31  # This value of `wbits` selects the gzip format.
FILE_PATTERN = re.compile(r"(\d{4}-\d\d-\d\d)\.v1\.txt(\.gz)?")


def no_pulse() -> None:
    """Stand in for the watchdog's pulse where there is no watchdog."""


class Backup:
    """The backup's folder. Work that can span years of files calls `pulse` for each day."""

    def __init__(self, data_dir: Path, pulse: Callable[[], None] = no_pulse) -> None:
        self._folder, self._pulse = data_dir / FOLDER_NAME, pulse

    def append(self, rows: Iterable[Row]) -> None:
        filled = (row for row in rows if any(row[1:]))
        for day, of_day in groupby(filled, lambda row: row.start_s // DAY_S):
            self._folder.mkdir(exist_ok=True)
            with self._path(day, packed=False).open("ab") as file:
                file.write(_lines(of_day))
                file.flush()
                os.fsync(file.fileno())

    def sync_with(self, store: Store) -> None:
        """Copy the days that are missing, pack the finished ones, and drop the pruned ones."""
        start_s = store.first_from(0)
        if start_s is None:
            return
        self._folder.mkdir(exist_ok=True)
        last_packed = (store.end_s - 1) // DAY_S - OPEN_DAYS
        for day, path in self._files():
            if day < start_s // DAY_S:
                path.unlink()
        while start_s is not None:
            self._pulse()
            day = start_s // DAY_S
            growing, packed = self._path(day, packed=False), self._path(day, packed=True)
            span = day * DAY_S, (day + 1) * DAY_S
            if day > last_packed:
                if not growing.exists() and not packed.exists():
                    write_whole(growing, _lines(store.rows(*span)))
            elif growing.exists() or not packed.exists():
                store.add(_read(growing))  # A kill may have kept these from the store.
                write_whole(packed, zlib.compress(_lines(store.rows(*span)), wbits=GZIP))
                growing.unlink(missing_ok=True)
            start_s = store.first_from(span[1])

    def rows(self) -> Iterator[Row]:
        for _, path in self._files():
            self._pulse()
            yield from _read(path)

    def drop_from(self, start_s: int) -> None:
        """Delete whole days. `sync_with` copies again what the store still has of the first."""
        for day, path in self._files():
            if day >= start_s // DAY_S:
                path.unlink()

    def drop_days(self, store: Store, days: Container[int]) -> None:
        """Delete the files of days that are about to change. `sync_with` then copies them again."""
        for day, path in self._files():
            if day in days:
                if path.suffix != ".gz":
                    store.add(_read(path))  # A kill may have kept these from the store.
                path.unlink(missing_ok=True)

    def _files(self) -> Iterator[tuple[int, Path]]:
        for name in sorted(os.listdir(self._folder)) if self._folder.is_dir() else ():  # noqa: PTH208
            if found := FILE_PATTERN.fullmatch(name):
                with suppress(ValueError):
                    yield (date.fromisoformat(found[1]) - EPOCH).days, self._folder / name

    def _path(self, day: int, *, packed: bool) -> Path:
        return self._folder / f"{EPOCH + timedelta(days=day)}.v1.txt{'.gz' if packed else ''}"


def _lines(rows: Iterable[Row]) -> bytes:
    # The line break comes first, to separate a line from one that a power cut has torn.
    texts = (msgspec.json.encode(row if any(row[3:]) else row[:3]) for row in rows)
    return b"".join(b"\n%08x %s" % (zlib.crc32(text), text) for text in texts)


def _read(path: Path) -> Iterator[Row]:
    try:
        data = path.read_bytes()
        if path.suffix == ".gz":
            data = zlib.decompressobj(GZIP).decompress(data)
    except (OSError, zlib.error):
        return
    for line in data.splitlines():
        checksum, _, text = line.partition(b" ")
        if text and checksum == b"%08x" % zlib.crc32(text):
            yield msgspec.json.decode(text, type=Row)


class Unsaved:
    """Holds up to a week of unwritten rows. Store and backup can fail, so each has a queue."""

    def __init__(self) -> None:
        self.for_store: dict[int, Row] = {}
        self.for_backup: dict[int, Row] = {}

    def extend(self, rows: Iterable[Row]) -> None:
        for row in rows:
            for waiting in (self.for_store, self.for_backup):
                start_s, measured, estimated, *_ = waiting.get(row.start_s, row)
                waiting[start_s] = Row(start_s, measured | row.measured, row.estimated | estimated)
                if len(waiting) > MOST_UNSAVED:
                    del waiting[min(waiting)]

    def write(
        self, store: Store, backup: Backup, states: States, messages: Messages | None = None
    ) -> OSError | None:
        """Write to both. The store's error is raised, and the backup's is returned."""
        failure = None
        try:
            backup.append(row for _, row in sorted(self.for_backup.items()))
            self.for_backup.clear()
        except OSError as error:
            failure = error.with_traceback(None)
        store.save(self.for_store.values(), states, messages)
        self.for_store.clear()
        return failure
