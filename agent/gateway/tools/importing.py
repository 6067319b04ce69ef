"""Writes an import, whether or not the agent runs. SQLite's own lock keeps the two apart."""

import os
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import numpy as np

from agent.common.data_folder import AlreadyRunning, lock_folder
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import STORE_ERRORS, Store
from agent.gateway.store.history import explain_errors
from agent.gateway.store.recovery import open_store
from agent.gateway.tools.import_plan import Addition
from forecasting.core.time import DAY_S, STEP_S


def become_owner(folder: Path) -> None:
    """Switch from root to the folder's owner, since root's files would shut the agent out."""
    with suppress(OSError):
        owner = folder.stat()
        if os.geteuid() == 0 and owner.st_uid != 0:
            os.setgroups([])
            os.setgid(owner.st_gid)
            os.setuid(owner.st_uid)


def prepare(folder: Path) -> list[str]:
    """Create the store, or repair it as the agent would. Return notes for the user."""
    with explain_errors(folder), suppress(AlreadyRunning), lock_folder(folder):
        store, repair = open_store(folder, check=True)
        store.close()
        return [repair.message] if repair else []
    return []


def write(folder: Path, additions: Iterable[Addition], *, overwrite: bool) -> list[str]:
    """Write all additions or none. Return notes for the user."""
    changes = [each for each in additions if each.changed.any()]
    if not changes:
        return []
    backup, days, ends = Backup(folder), set[int](), dict[str, int]()
    with explain_errors(folder), closing(Store(folder)) as store:
        for each in changes:
            starts = np.array(each.starts)[each.changed]
            days.update((starts // DAY_S).tolist())
            name = each.series.partition(":")[0]
            ends[name] = max(int(starts[-1]) + STEP_S, ends.get(name, 0))
        backup.drop_days(store, days)
        try:
            cells = chain(*(each.cells() for each in changes))
            store.add_imported(cells, ends, overwrite=overwrite)
        finally:
            notes = []
            try:
                backup.sync_with(store)
            except STORE_ERRORS:
                notes.append("the backup is not up to date yet; the agent will see to it")
    return notes
