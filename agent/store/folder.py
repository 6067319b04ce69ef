"""The data folder belongs to one agent at a time."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.errors import Fault


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """The kernel drops the lock with the process, so a crash leaves nothing to clean up."""
    try:
        folder.mkdir(mode=0o750, parents=True, exist_ok=True)
        lock = (folder / "agent.lock").open("a")
    except OSError as error:
        raise Fault(
            f"cannot use the data folder {folder}: {error.strerror}",
            "set data_dir to a folder that this user may write to",
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Fault(
                f"another agent is already running on {folder}",
                "stop it first, or give this one its own data_dir",
            ) from None
        yield
