"""Replays a folder with site.toml and readings.csv, and judges its assets from that log alone."""

import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from agent.common.contract.site import Flexibility, Measurement, Message
from benchmarks.datasets import read_table
from benchmarks.habits import PER_DAY
from forecasting.core.arrays import Floats, Ints
from forecasting.core.time import HOUR_S, TICK_H, TICK_S

SAMPLE_S = 60
ROW_HOLDS_S = 1800  # A longer silence is a gap.
KNOWN_SHARE = 0.9  # A hold is judged if this much of it was logged.


def replayed(folder: Path, every_s: int) -> list[Message]:
    """Return the measurements and offers that `flexcast replay` prints for the folder's log."""
    arguments = ["replay", "readings.csv", "--config", "site.toml", "--every", f"{every_s // 60}m"]
    command = [sys.executable, "-m", "flexcast", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    found = []
    for line in map(msgspec.json.decode, done.stdout.splitlines()):
        if "values" in line["payload"]:
            found.append(Message(line["topic"], msgspec.convert(line["payload"], Measurement)))
        elif "/flexibility/" in line["topic"]:
            found.append(Message(line["topic"], msgspec.convert(line["payload"], Flexibility)))
    return found


def plates(folder: Path) -> dict[str, dict[str, Any]]:
    """Return the settings of the folder's assets, by name."""
    return dict(tomllib.loads((folder / "site.toml").read_text(encoding="utf-8"))["assets"])


def read_ticks(path: Path) -> tuple[int, dict[str, Floats]]:
    """Return a log's first full hour, and from then each tick's mean power or opening level."""
    table = read_table(path, lambda names: names, None)
    start_s = int(np.ceil(table.times[0] / HOUR_S)) * HOUR_S
    end_s = np.ceil(table.times[-1] / HOUR_S) * HOUR_S
    samples_s = np.arange(start_s, end_s, SAMPLE_S).reshape(-1, TICK_S // SAMPLE_S)
    rows = table.times.searchsorted(samples_s, "right") - 1
    is_fresh, columns = samples_s - table.times[rows] < ROW_HOLDS_S, {}
    for name, values in table.columns.items():
        held = np.where(is_fresh, values[rows], np.nan)
        columns[name] = held.mean(axis=1) if name.endswith("_kw") else held[:, 0]
    return start_s, columns


class LoggedAsset:
    """A flexible asset of a measured home, of which only the log and the rating plate are known."""

    def __init__(self, folder: Path, name: str, unknown_days: int) -> None:
        """Read the asset's series, and add days of gap so that its last offers can be judged."""
        self.start_s, columns = read_ticks(folder / "readings.csv")
        self.log = {
            series.replace(name, "it", 1): np.append(values, [np.nan] * unknown_days * PER_DAY)
            for series, values in columns.items()
            if series.startswith(f"{name}.")
        }
        self._plate = plate = plates(folder)[name]
        rated_kw = plate.get("max_kw") or plate.get("heater_kw")
        self._full_kw = float(rated_kw or np.nanmax(self.log["it.power_kw"]))
        self._least_kw = -self._full_kw if plate["kind"] == "battery" else 0.0

    def longest(self, sign: int, starts: Ints) -> Floats:
        """Return into how many ticks a battery's charge or room would have lasted, or else NaN."""
        if self._plate["kind"] != "battery":
            return np.full(len(starts), np.nan)
        soc_pct = self.log["it.soc_pct"][starts]
        left_pct = 100 - soc_pct if sign > 0 else soc_pct - self._plate.get("reserve_pct", 5)
        left_kwh = np.maximum(left_pct, 0) / 100 * self._plate["capacity_kwh"]
        return np.asarray(np.ceil(np.round(left_kwh / self._full_kw / TICK_H, 6)))

    def moved_kw(self, sign: int, start: int, ticks: int) -> float:
        """Return the mean power that was there to move, or NaN if too little of it was logged."""
        power_kw = self.log["it.power_kw"][start : start + ticks]
        if np.isfinite(power_kw).mean() < KNOWN_SHARE:
            return np.nan
        usual_kw = float(np.nanmean(power_kw))
        return usual_kw - self._least_kw if sign < 0 else self._full_kw - usual_kw
