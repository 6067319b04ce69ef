"""Time and memory of `flexcast convert` on files by the minute, beside a plain Python loop."""

import argparse
import gzip
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from random import Random
from zoneinfo import ZoneInfo

ZONE = ZoneInfo("Europe/Vienna")
START_S = int(datetime(2015, 1, 1, tzinfo=ZONE).timestamp())
YEAR_ROWS = 365 * 1440
# Reads and writes the clean shape, and checks nothing.
BASELINE = """
import csv, sys
from datetime import datetime
rows = csv.reader(open(sys.argv[1])); next(rows)
for time, value in [(datetime.fromisoformat(t), float(v)) for t, v in rows]:
    sys.stdout.write(f"{time.isoformat()},{value}\\n")
"""

Line = Callable[[datetime, float, float], str]  # of a time, a power in kW and a counter in kWh
SHAPES: dict[str, tuple[str, Line]] = {
    "clean": ("time,power_kw", lambda t, kw, _: f"{t.isoformat()},{kw:.3f}"),
    "portal": (
        "Datum;Uhrzeit;Verbrauch [kWh];Status",
        lambda t, kw, _: f"{t:%d.%m.%Y;%H:%M};{kw / 60:.4f};gültig".replace(";0.", ";0,"),
    ),
    "counter": ("timestamp,import_kwh", lambda t, _, kwh: f"{t.timestamp():.0f},{kwh:.3f}"),
    "states": (
        "entity_id,state,last_changed",
        lambda t, kw, _: f"sensor.power_kw,{kw:.3f},{t:%FT%H:%M}:{kw * 9973 % 59:06.3f}{t:%z}",
    ),
}


def write(path: Path, shape: str, rows: int) -> Path:
    (header, line), dice, kwh = SHAPES[shape], Random(0), 5000.0
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", encoding="utf-8") as file:
        file.write(header + "\n")
        for row in range(rows):
            kw = dice.expovariate(2)
            file.write(line(datetime.fromtimestamp(START_S + 60 * row, ZONE), kw, kwh) + "\n")
            kwh += kw / 60
    return path


def measure(label: str, *arguments: object) -> float:
    command, quiet = [sys.executable, *map(str, arguments)], subprocess.DEVNULL
    process = subprocess.Popen(command, stdout=quiet, stderr=quiet, cwd=Path(__file__).parents[1])
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{label} has failed")
    seconds = usage.ru_utime + usage.ru_stime
    print(f"{label:34}{seconds:6.1f} s {usage.ru_maxrss / 1024:6.0f} MiB", flush=True)
    return seconds


def convert(label: str, path: Path) -> float:
    return measure(label, "flexcast.py", "convert", path, "--timezone", ZONE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=10, help="of the longest file")
    years = parser.parse_args().years
    print(f"Python {platform.python_version()}, {platform.machine()}: processor time, peak memory")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        times = {
            shape: convert(f"A year, {shape}", write(folder / shape, shape, YEAR_ROWS))
            for shape in SHAPES
        }
        convert("A year, clean, gzip", write(folder / "year.gz", "clean", YEAR_ROWS))
        measure("  baseline: csv and fromisoformat", "-c", BASELINE, folder / "clean")
        if years > 1:
            long = write(folder / "long", "clean", years * YEAR_ROWS)
            print(f"  {convert(f'{years} years, clean', long) / times['clean']:.1f} times a year's")


if __name__ == "__main__":
    main()
