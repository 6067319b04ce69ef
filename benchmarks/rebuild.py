"""Times rebuilding all models from 400 days of a store, beside the last release.

    python -m benchmarks.rebuild RELEASE/bin/python

The store is the one that the release wrote for the tests, with one asset of each kind. Its last
two weeks are repeated backwards with some noise, and the heat pump gets outdoor temperatures.
"""

import argparse
import json
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.comparison import compare
from forecasting.core.time import DAY_S, STEP_S

RELEASE = Path(__file__).parents[1] / "tests" / "fixtures" / "release-0.1.0"
DAYS, REPEATED_S, BUDGET = 400, 14 * DAY_S, 0.7
# Each installation starts as the agent does, under its own names for the modules.
START = """
import sys, time
from pathlib import Path
try:
    from agent.gateway.config import file, site
    from agent.gateway.runtime.persistence import Persistence
except ImportError:
    from agent.config import file, site
    from agent.store.vault import Vault as Persistence
folder, now_s = Path(sys.argv[1]), int(sys.argv[2])
home, started = site.load_site(file.read_config(folder / "site.toml")), time.process_time()
models = Persistence(folder, home, now_s).pipeline.models
assert min(model.history_days for model in models.values()) > 100
print(time.process_time() - started)
"""


def write_store(folder: Path, end_s: int) -> None:
    """Write a store with 400 days of history and no saved models."""
    for name in ("flexcast.db", "site.toml"):
        shutil.copy(RELEASE / name, folder)
    random = np.random.default_rng(0)
    with closing(sqlite3.connect(folder / "flexcast.db")) as db, db:
        db.execute("DELETE FROM states WHERE name LIKE 'model %'")
        query = """SELECT start, series, value, estimated, name LIKE '%_kw'
                   FROM quarters JOIN series ON series = id WHERE start >= ?"""
        rows = db.execute(query, [end_s - REPEATED_S]).fetchall()
        insert = "INSERT OR IGNORE INTO quarters VALUES (?, ?, ?, ?)"
        for back_s in range(REPEATED_S, DAYS * DAY_S, REPEATED_S):
            factors = random.gamma(10, 0.1, len(rows)).round(2).tolist()
            earlier = (
                (start - back_s, series, value and value * factor**is_power, estimated)
                for (start, series, value, estimated, is_power), factor in zip(
                    rows, factors, strict=True
                )
            )
            db.executemany(insert, earlier)
        name = "pump.power_kw:outdoor_c"
        db.execute("INSERT OR IGNORE INTO series (name) VALUES (?)", [name])
        (series,) = db.execute("SELECT id FROM series WHERE name = ?", [name]).fetchone()
        times = range(end_s - DAYS * DAY_S, end_s, STEP_S)
        db.executemany(insert, ((at, series, 8 + 7 * np.sin(at / 1e5), 0) for at in times))


def rebuild_s(python: str, store: Path, end_s: int) -> float:
    """Return the processor time that an installation takes to start from a copy of the store."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(store, folder, dirs_exist_ok=True)
        return float(subprocess.check_output([python, "-I", "-B", "-c", START, folder, str(end_s)]))


def main() -> None:
    parser = argparse.ArgumentParser(description="Time a rebuild beside the release's.")
    parser.add_argument("--rounds", type=int, default=3, help="of which the fastest counts")
    parser.add_argument("other", help="the path of the release's python")
    options = parser.parse_args()
    end_s = json.loads((RELEASE / "expected.json").read_text())["end_s"]
    with tempfile.TemporaryDirectory() as name:
        write_store(Path(name), end_s)
        pythons = sys.executable, options.other
        ours, other = (partial(rebuild_s, python, Path(name), end_s) for python in pythons)
        compare(ours, other, options.rounds, BUDGET)


if __name__ == "__main__":
    main()
