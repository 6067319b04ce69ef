"""Opens the store. One that is damaged or gone is rebuilt from the backup."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from agent.common.contract.site import Problem
from agent.common.errors import UserError
from agent.gateway.store.backup import Backup, no_pulse
from agent.gateway.store.database import STORE_ERRORS, Store, is_damage
from agent.gateway.store.history import explain_errors
from agent.gateway.store.schema import FILE_NAME, read_only, refuse_newer

REMEDY = "if this happens again, replace the card and check the power supply"


def open_store(
    folder: Path, *, check: bool, pulse: Callable[[], None] = no_pulse
) -> tuple[Store, Problem | None]:
    """Return the store, and a note if it had to be repaired. `check` reads the whole file."""
    path, aside = folder / FILE_NAME, None
    folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    if path.exists() and path.stat().st_size:
        try:
            return Store(folder, check=check), None
        except STORE_ERRORS as error:
            if not is_damage(error):
                raise
        aside = _set_aside(path)
    backup = Backup(folder, pulse)
    has_backup = next(backup.rows(), None) is not None
    if not aside and not has_backup:
        return Store(folder), None
    _rebuild(path, backup, aside)
    cause = f"was damaged, and is set aside as {aside.name}" if aside else "was missing"
    outcome = "its history is restored from the backup" if has_backup else "there was no backup yet"
    return Store(folder), Problem("store", f"{path} {cause}: {outcome}", REMEDY)


@contextmanager
def open_copy(folder: Path) -> Iterator[Store]:
    """Open a temporary copy of the store, which a running agent cannot change meanwhile."""
    import tempfile  # The agent itself does without it, and without the compressors it brings.

    path = folder / FILE_NAME
    with explain_errors(folder):
        if not path.exists():
            remedy = "start the agent, or import a history"
            raise UserError(f"there is no store in {folder}", remedy)
        refuse_newer(folder)
        with tempfile.TemporaryDirectory(prefix="flexcast-") as scratch:
            copy = Path(scratch, FILE_NAME)
            with closing(read_only(path)) as source, closing(sqlite3.connect(copy)) as target:
                source.execute("SELECT count(*) FROM sqlite_master")  # Fails soon on a lock.
                source.backup(target)
            with closing(Store(copy.parent)) as store:
                yield store


def _set_aside(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    if _journal(path).exists():
        _journal(path).rename(_journal(aside))
    return path.rename(aside)


def _rebuild(path: Path, backup: Backup, damaged: Path | None) -> None:
    """Rebuild the store under another name first, so that a kill leaves no half of it."""
    draft = path.with_name(f"{path.name}.new")
    for leftover in (draft, _journal(draft), _journal(path)):
        leftover.unlink(missing_ok=True)
    with closing(Store(path.parent, draft.name)) as store:
        store.add(backup.rows())
        if damaged:
            store.salvage(damaged)
    _journal(draft).unlink(missing_ok=True)
    draft.replace(path)


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")
