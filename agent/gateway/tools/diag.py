"""Collects the files for `flexcast diag`, without secrets. A part that fails stops no other."""

import json
import platform
import re
import sqlite3
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib.metadata import distributions
from pathlib import Path

import msgspec

from agent import __version__
from agent.common.data_folder import free_mb
from agent.common.errors import UserError
from agent.common.mqtt.settings import read_secret
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.control.channel import StatusRequest, ask
from agent.gateway.store.schema import FILE_NAME, read_only
from agent.gateway.tools.check import read_all
from agent.gateway.tools.record import record_configured
from agent.gateway.tools.status import current_report
from drivers.settings import read_toml

COMMAND_TIMEOUT_S = 10
LONGEST_TEXT = 1 << 20
USUAL_DATA_DIR = "/var/lib/flexcast"
COMMANDS = {
    "journal.txt": "journalctl --unit flexcast --lines 1000 --no-pager",
    "unit.txt": "systemctl status flexcast --lines 0 --no-pager",
    "clock.txt": "timedatectl",
}


def collect(config_path: Path) -> tuple[dict[str, str], dict[str, str]]:
    """Return the text of each file, and the reason for each missing one, both by file name."""
    secrets, folder = [], Path(USUAL_DATA_DIR)
    with suppress(UserError):
        secrets = list(secrets_in(read_toml(config_path, ""), config_path.parent))
        folder = read_config(config_path).data_dir
    parts: dict[str, Callable[[], object]] = {
        "system.json": _system,
        "configuration.json": lambda: redact_table(read_toml(config_path, "see --config")),
        "status.json": lambda: msgspec.to_builtins(current_report(read_config(config_path))),
        "last-report.json": lambda: json.loads((folder / "status.json").read_bytes()),
        "folder.json": partial(_folder, folder),
        "store.json": partial(_store, folder),
        **{name: partial(_output, command) for name, command in COMMANDS.items()},
    }
    files, failures = {}, {}

    @contextmanager
    def noting_failure(name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # This command must work when anything else is broken.
            failures[name] = redact_text(str(error), secrets)

    for name, gather in parts.items():
        with noting_failure(name):
            found = gather()
            text = found if isinstance(found, str) else _json(found)
            files[name] = redact_text(text, secrets)[-LONGEST_TEXT:]
    with noting_failure("recordings"):
        config = read_config(config_path)
        setup = load_setup(config)
        ask(folder, StatusRequest(), COMMAND_TIMEOUT_S)  # A hung agent would stall every read.
        for device, outcome in read_all(config, setup).items():
            # A recording holds no secret, and redacting would take its digits for a key.
            with noting_failure(name := f"recordings/{device}.toml"):
                files[name] = record_configured(config, setup, device, outcome)
    return files | {"failures.json": _json(failures)}, failures


def _json(value: object) -> str:
    return json.dumps(value, indent=1, default=str, ensure_ascii=False)


def _system() -> object:
    ports = ("ttyUSB*", "ttyACM*", "ttyAMA*", "serial/by-id/*")
    return {
        "flexcast": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "sqlite": sqlite3.sqlite_version,
        "time": time.strftime("%Y-%m-%d %H:%M:%S %z"),
        "uptime_s": round(time.monotonic()),
        "serial_ports": sorted(str(port) for each in ports for port in Path("/dev").glob(each)),
        "packages": {each.name: each.version for each in distributions()},
    }


def _folder(folder: Path) -> object:
    sizes = {path.name: path.lstat().st_size for path in sorted(folder.iterdir())}
    backups = sorted(path.name for path in folder.glob("backup/*"))
    return {"free_mb": free_mb(folder), "bytes": sizes, "newest_backups": backups[-5:]}


def _store(folder: Path) -> object:
    """Return a summary of the store, with none of the household's history."""
    queries = {
        "check": "PRAGMA quick_check(5)",
        "migrations": "SELECT name FROM _sqlite_migrations",
        "series": "SELECT name FROM series",
        "values": """SELECT count(*), datetime(min(start), 'unixepoch'),
                     datetime(max(start), 'unixepoch') FROM quarters""",
        "states": "SELECT name, version, length(json) FROM states",
        "outbox": "SELECT count(*) FROM outbox",
    }
    with closing(read_only(folder / FILE_NAME)) as db:
        return {name: db.execute(query).fetchall() for name, query in queries.items()}


def _output(command: str) -> str:
    done = subprocess.run(command.split(), capture_output=True, timeout=COMMAND_TIMEOUT_S)
    return (done.stdout + done.stderr).decode(errors="replace")


HIDDEN = "(hidden)"
SECRET_KEY = re.compile(r"pass|pw|secret|token|key|auth|pin$|latitude|longitude", re.IGNORECASE)
# This matches a URL's login and query, and whatever looks like a meter's key.
SECRET_TEXT = re.compile(r"(?<=://)[^\s\"]*(?=@)|(?<=\w\?)[^\s\"]+|(?:[0-9A-Fa-f][ :-]?){32,}")
SHORTEST_SECRET = 4


def redact_table(value: object, key: str = "") -> object:
    if isinstance(value, dict):
        return {name: redact_table(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [redact_table(each, key) for each in value]
    if SECRET_KEY.search(key) or (key == "url" and "@" in str(value)):
        return HIDDEN
    return value


def secrets_in(value: object, folder: Path, key: str = "") -> Iterator[str]:
    """Yield the values of secret keys, or the lines of the files that they name."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from secrets_in(each, folder, name)
    elif isinstance(value, str) and SECRET_KEY.search(key):
        lines = [value]
        with suppress(UserError):
            lines = read_secret(folder / value, key).splitlines()
        yield from (line.strip() for line in lines if len(line.strip()) >= SHORTEST_SECRET)


def redact_text(text: str, secrets: list[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return SECRET_TEXT.sub(HIDDEN, text)
