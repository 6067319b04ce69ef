"""Writes an import, whether or not the agent runs. SQLite's own lock keeps the two apart."""

import os
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from agent.common.data_folder import AlreadyRunning, lock_folder
from agent.gateway.runtime.state_saver import edition_name
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import EDITION_VERSION, STORE_ERRORS, Store
from agent.gateway.store.history import explaining
from agent.gateway.store.recovery import open_store
from agent.gateway.tools.import_plan import Addition
from forecasting.core.time import DAY_S, STEP_S


def become_owner(folder: Path) -> None:
    """Under sudo, files that root made in the folder would shut the agent out."""
    with suppress(OSError):
        owner = folder.stat()
        if os.geteuid() == 0 and owner.st_uid != 0:
            os.setgroups([])
            os.setgid(owner.st_gid)
            os.setuid(owner.st_uid)


def prepare(folder: Path) -> list[str]:
    """Makes the store, or repairs it as the agent would at its start. Returns notes."""
    with explaining(folder), suppress(AlreadyRunning), lock_folder(folder):
        store, repair = open_store(folder, check=True)
        store.close()
        return [repair.message] if repair else []
    return []


def write(folder: Path, additions: Iterable[Addition], *, overwrite: bool) -> list[str]:
    """All or nothing. Returns notes."""
    changes = [each for each in additions if each.changed.any()]
    if not changes:
        return []
    backup, days, ends = Backup(folder), set[int](), dict[str, int]()
    with explaining(folder), closing(Store(folder)) as store:
        for each in changes:
            starts = np.array(each.starts)[each.changed]
            days.update((starts // DAY_S).tolist())
            name = edition_name(each.series.partition(":")[0])
            before = store.state(name, EDITION_VERSION) or {"until_s": 0}
            ends[name] = max(int(starts[-1]) + STEP_S, before["until_s"], ends.get(name, 0))
        editions = {
            name: msgspec.json.encode({"number": time.time_ns(), "until_s": until_s})
            for name, until_s in ends.items()
        }
        backup.outdate(store, days)
        try:
            store.put(chain(*(each.cells() for each in changes)), editions, overwrite=overwrite)
        finally:
            is_copied = _follow(backup, store)
    return [] if is_copied else ["the backup is not up to date yet; the agent will see to it"]


def _follow(backup: Backup, store: Store) -> bool:
    try:
        backup.follow(store)
    except STORE_ERRORS:
        return False
    return True
