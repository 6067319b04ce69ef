"""Opens the store. One that is damaged or gone is rebuilt from the backup."""

from contextlib import closing
from itertools import count
from pathlib import Path

from agent.common.contract.site import Problem
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import STORE_ERRORS, Store, is_damage
from agent.gateway.store.schema import FILE_NAME

REMEDY = "if this happens again, replace the card and check the power supply"


def open_store(folder: Path, *, check: bool) -> tuple[Store, Problem | None]:
    """Also tells of a repair. `check` reads the whole file."""
    path, aside = folder / FILE_NAME, None
    folder.mkdir(mode=0o750, parents=True, exist_ok=True)
    if path.exists() and path.stat().st_size:
        try:
            return _opened(folder, check=check), None
        except STORE_ERRORS as error:
            if not is_damage(error):
                raise
        aside = _set_aside(path)
    has_backup = next(Backup(folder).rows(), None) is not None
    if not aside and not has_backup:
        return Store(folder), None
    _rebuild(path, aside)
    cause = f"was damaged, and is set aside as {aside.name}" if aside else "was missing"
    outcome = "its history is restored from the backup" if has_backup else "there was no backup yet"
    return Store(folder), Problem("store", f"{path} {cause}: {outcome}", REMEDY)


def _opened(folder: Path, *, check: bool) -> Store:
    store = Store(folder)
    try:
        if check:
            store.check()
    except BaseException:
        store.close()
        raise
    return store


def _set_aside(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.damaged-{number}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    if _journal(path).exists():
        _journal(path).rename(_journal(aside))
    return path.rename(aside)


def _rebuild(path: Path, damaged: Path | None) -> None:
    """Under another name, so that a kill meanwhile leaves no half of a history."""
    draft = path.with_name(f"{path.name}.new")
    for leftover in (draft, _journal(draft), _journal(path)):
        leftover.unlink(missing_ok=True)
    with closing(Store(path.parent, draft.name)) as store:
        store.add(Backup(path.parent).rows())
        if damaged:
            store.salvage(damaged)
    _journal(draft).unlink(missing_ok=True)
    draft.replace(path)


def _journal(path: Path) -> Path:
    return path.with_name(f"{path.name}-journal")
