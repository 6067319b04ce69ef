"""Keeps each site's meter and activations for as long as the markets' baselines look back."""

import sqlite3
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from agent.aggregator import incoming
from agent.aggregator.orders.settlement import MeterHistory
from agent.aggregator.sites import Sites
from agent.common.errors import UserError
from forecasting.core.arrays import Floats, cut
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY
from forecasting.pool.baselines import BL01_DAYS

VERSION = 1
KEPT_DAYS = BL01_DAYS + 5
MOST_WAITING = 200_000
# A row of `days` holds a UTC day's 96 powers as little-endian floats of four bytes, NaN in a gap.
SCHEMA = f"""
CREATE TABLE IF NOT EXISTS days (site TEXT, day INT, power_kw BLOB, PRIMARY KEY (site, day));
CREATE TABLE IF NOT EXISTS events (site TEXT, step INT, end_s INT, PRIMARY KEY (site, step));
PRAGMA user_version = {VERSION};
"""


class MeterLog:
    def __init__(self, path: Path | str, sites: Sites) -> None:
        self._sites = sites
        self._powers: dict[tuple[str, int], dict[int, float]] = defaultdict(dict)  # by site and day
        self._events: dict[tuple[str, int], int] = {}
        self._pruned_day = 0
        try:
            self._database = sqlite3.connect(path)
            if self._database.execute("PRAGMA user_version").fetchone()[0] > VERSION:
                raise sqlite3.DatabaseError("it is of a later version")
            self._database.executescript(SCHEMA)
        except sqlite3.Error as error:
            remedy = "move it away; the markets' baselines then need new days"
            raise UserError(f"cannot use {path}: {error}", remedy) from None

    def take(self, site: str, kind: str, payload: bytes, now_s: float) -> None:
        """Note a measurement's grid power, or a delivery's times, until the next `flush`."""
        if len(self._powers) + len(self._events) >= MOST_WAITING:
            return
        with suppress(incoming.Rejected):
            if kind == "measurement":
                measured = incoming.decode(payload, incoming.Measurement)
                start_s, power_kw = (
                    measured.start.timestamp(),
                    measured.values.get(self._meter(site)),
                )
                is_sound = power_kw is not None and abs(power_kw) <= self._sites.most_kw
                if is_sound and _is_recent(start_s, now_s) and not start_s % STEP_S:
                    day, step = divmod(int(start_s) // STEP_S, STEPS_PER_DAY)
                    self._powers[site, day][step] = power_kw or 0.0
            elif kind == "delivery":
                delivery = incoming.decode(payload, incoming.Delivery)
                start_s, end_s = int(delivery.start.timestamp()), int(delivery.end.timestamp())
                if _is_recent(start_s, now_s) and start_s < end_s <= start_s + DAY_S:
                    self._events[site, start_s // STEP_S] = end_s

    def flush(self, now_s: float) -> None:
        """Write what has been noted, and drop what is too old. Raises sqlite3.Error."""
        with self._database as database:
            for (site, day), powers_kw in self._powers.items():
                whole_kw = self._days(site, day, 1)
                whole_kw[list(powers_kw)] = list(powers_kw.values())
                row = site, day, whole_kw.astype("<f4").tobytes()
                database.execute("REPLACE INTO days VALUES (?, ?, ?)", row)
            events = [(*key, end_s) for key, end_s in self._events.items()]
            database.executemany("REPLACE INTO events VALUES (?, ?, ?)", events)
            if (oldest := int(now_s) // DAY_S - KEPT_DAYS) != self._pruned_day:
                database.execute("DELETE FROM days WHERE day < ?", [oldest])
                database.execute("DELETE FROM events WHERE end_s < ?", [oldest * DAY_S])
        self._powers.clear()
        self._events.clear()
        self._pruned_day = oldest

    def read(self, site: str, start_s: int, steps: int) -> MeterHistory:
        """Return a site's quarter hours from a start. Those that cannot be read are gaps."""
        day, first = divmod(start_s // STEP_S, STEPS_PER_DAY)
        count = (first + steps) // STEPS_PER_DAY + 1
        try:
            power_kw = self._days(site, day, count)
            query = f"SELECT step * {STEP_S}, end_s FROM events WHERE site = ?"
            events = self._database.execute(query, [site]).fetchall()
        except sqlite3.Error:
            return MeterHistory(np.full(steps, np.nan), [])
        for number in range(count):
            for step, value in self._powers.get((site, day + number), {}).items():
                power_kw[number * STEPS_PER_DAY + step] = value
        return MeterHistory(cut(power_kw, first, steps), events)

    def close(self) -> None:
        self._database.close()

    def _days(self, site: str, first: int, count: int) -> Floats:
        power_kw = np.full((count, STEPS_PER_DAY), np.nan)
        query = "SELECT day, power_kw FROM days WHERE site = ? AND day >= ? AND day < ?"
        for day, data in self._database.execute(query, [site, first, first + count]):
            power_kw[day - first] = np.frombuffer(data, "<f4")
        return power_kw.ravel()

    def _meter(self, site: str) -> str:
        """Return the series of a site's grid meter."""
        outlooks = self._sites.by_name[site].outlooks.items()
        names = (kind.split("/")[1] for kind, each in outlooks if each.kind == "grid")
        return f"{next(names, 'grid')}.power_kw"


def _is_recent(time_s: float, now_s: float) -> bool:
    return now_s - KEPT_DAYS * DAY_S <= time_s <= now_s + DAY_S
