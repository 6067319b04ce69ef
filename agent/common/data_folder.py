"""Locks a data folder for one process, and writes files that survive a power cut."""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from agent.common.errors import UserError

DISK_TROUBLE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create and lock the folder. The lock needs no write, and ends with the process."""
    with ExitStack() as stack:
        try:
            folder.mkdir(mode=0o750, parents=True, exist_ok=True)
            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise AlreadyRunning(folder) from None
        except OSError as error:
            if error.errno not in DISK_TROUBLE:  # The store reports those, and the agent runs on.
                raise UserError(
                    f"cannot use the data folder {folder}: {error.strerror}",
                    "set data_dir to a folder that this user may write to",
                ) from None
        yield


class AlreadyRunning(UserError):
    def __init__(self, folder: Path) -> None:
        remedy = "stop it first, or give this one its own data_dir"
        super().__init__(f"another agent is already running on {folder}", remedy)


def free_mb(folder: Path) -> int | None:
    try:
        disk = os.statvfs(folder)
    except OSError:
        return None
    return disk.f_bavail * disk.f_frsize // 1_000_000


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file atomically: a power cut leaves either the old content or the new."""
    draft = path.with_name(f"{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


class FileNameNumber:
    """A number, at first 0, kept in an empty file's name, since renaming works on a full disk."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name
        self._number = 0
        with suppress(OSError, ValueError):
            numbers = [int(path.suffix[1:]) for path in folder.glob(f"{name}.*")]
            self._number = max(numbers, default=0)
            if not numbers:
                self._path(0).touch()

    def read(self) -> int:
        return self._number

    def write(self, number: int) -> None:
        if number != self._number:
            with suppress(OSError):
                self._path(self._number).rename(self._path(number))
                self._number = number

    def _path(self, number: int) -> Path:
        return self._folder / f"{self._name}.{number}"
