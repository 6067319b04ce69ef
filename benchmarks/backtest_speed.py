"""How long the command takes for one year and for ten: `python -m benchmarks.backtest_speed`."""

import subprocess
import sys
import tempfile
import time
from datetime import UTC, datetime
from pathlib import Path

from agent.demo.habits import load_kw
from forecasting.core.time import DAY_S, STEP_S

START_S = 1_420_070_400


def seconds(folder: Path, years: int) -> float:
    times = range(START_S, START_S + years * 365 * DAY_S, STEP_S)
    rows = (f"{datetime.fromtimestamp(t, UTC).isoformat()},{load_kw(t):.3f}\n" for t in times)
    (folder / "load.csv").write_text("time,power_kw\n" + "".join(rows))
    arguments = "backtest load.csv --timezone Europe/Vienna --holidays AT-4 --output out.csv"
    started = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "flexcast", *arguments.split()],
        cwd=folder,
        check=True,
        stdout=subprocess.DEVNULL,
    )
    return time.perf_counter() - started


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        one, ten = seconds(Path(name), 1), seconds(Path(name), 10)
    print(f"One year at 15 minutes: {one:.1f} s (budget 5)")
    print(f"Ten years: {ten:.1f} s, {ten / one:.1f} times that (budget 12)")
