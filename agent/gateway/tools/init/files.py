"""Puts a new site's files on the disk, where and as the installed service needs them."""

import grp
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from zoneinfo import available_timezones

from agent.common.errors import UserError
from agent.gateway.config.file import SERVICE_USER, service_data_dir
from agent.gateway.tools.init.draft import Draft


def system_zone() -> str | None:
    """Return the name of the system's time zone, if it has one."""
    names = [os.environ.get("TZ", "").lstrip(":")]
    with suppress(OSError):
        names.append(str(Path("/etc/localtime").readlink()))
    with suppress(OSError, ValueError):
        names.append(Path("/etc/timezone").read_text(encoding="ascii").strip())
    zones = available_timezones()
    return next((zone for n in names if (zone := n.rpartition("zoneinfo/")[2]) in zones), None)


def refuse_unwritable(path: Path) -> None:
    """Fail before the first question, and not after the last."""
    real = Path(os.path.realpath(path))
    nearest = next(each for each in real.parents if os.path.lexists(each))
    if os.path.isdir(real):  # noqa: PTH112 (Path.is_dir raises in a folder that is barred.)
        raise UserError(f"{path} is a folder", f"name a file, such as {path / 'site.toml'}")
    if os.path.lexists(real) and not real.is_file():
        raise UserError(f"{path} is not a regular file", "name another file with --config")
    if not (os.access(nearest, os.W_OK | os.X_OK) and nearest.is_dir()):
        raise UserError(f"cannot write {path}", "use sudo, or name another file with --config")


def save(draft: Draft, before: bytes) -> Path | None:
    """Write the file and its secrets. Return where the old file is kept, if it was replaced."""
    path, is_service = draft.path, service_data_dir(draft.path) is not None
    copy = None
    try:
        if (path.read_bytes() if path.exists() else b"") != before:
            raise UserError(f"{path} has changed meanwhile", "run init again")
        path.parent.mkdir(parents=True, exist_ok=True)
        for name, secret in draft.secrets.items():
            data = secret.encode(errors="surrogateescape") + b"\n"
            _write(path.parent / name, data, 0o640 if is_service else 0o600, is_service)
        if before.strip() and not draft.kept:
            names = (path.with_name(f"{path.name}.old{n or ''}") for n in range(1 << 16))
            copy = next(each for each in names if not os.path.lexists(each))
            _write(copy, before, 0o600, is_service)
        _write(path.resolve(), draft.content(), None if draft.kept else 0o640, is_service)
    except OSError as error:
        remedy = "use sudo, and check that the disk has space"
        raise UserError(f"cannot write {path}: {error.strerror}", remedy) from None
    return copy


def _write(path: Path, data: bytes, mode: int | None, is_service: bool) -> None:
    """Replace a file atomically. Without a `mode`, it keeps its owner and its permissions."""
    handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(handle, "wb") as file:
            with suppress(KeyError, PermissionError):
                if mode is None:
                    os.fchown(handle, path.stat().st_uid, path.stat().st_gid)
                elif is_service:
                    os.fchown(handle, -1, grp.getgrnam(SERVICE_USER).gr_gid)
            os.fchmod(handle, path.stat().st_mode & 0o777 if mode is None else mode)
            file.write(data)
            file.flush()
            os.fsync(handle)
        Path(name).replace(path)
    finally:
        Path(name).unlink(missing_ok=True)
