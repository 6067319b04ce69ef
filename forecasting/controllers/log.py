"""A device's last four weeks by quarter hour, from which the way it is run is found."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forecasting.core.arrays import Floats, State, from_plain
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY

KEPT_DAYS = 28


class Entry(NamedTuple):
    """One quarter hour. NaN is unknown, and a step that an activation disturbed is left out.

    The device could have taken any power from `lowest_kw` to `highest_kw`. Where it is not known
    that it could have taken more than it did, `highest_kw` is its power.
    """

    power_kw: float
    lowest_kw: float
    highest_kw: float
    price: float = np.nan
    surplus_kw: float = np.nan
    level: float = np.nan  # its state at the end, such as a temperature or a charge in per cent
    pv_kw: float = np.nan


# Values are kept as whole numbers of these parts of their unit, which are short when saved.
RESOLUTIONS = np.array(Entry(100, 100, 100, 100_000, 100, 10, 100))[:, None]
LARGEST = 2**24  # A float32 holds whole numbers up to this exactly.


class Days:
    """Whole days of UTC, as columns x steps."""

    def __init__(self) -> None:
        self.start_s, self._values = 0, np.empty((len(Entry._fields), 0), np.float32)
        self._added: list[Entry] = []  # They join the array when it is read, which is far quicker.

    def __len__(self) -> int:
        return int(self._values.shape[1]) + len(self._added)

    @property
    def values(self) -> NDArray[np.float32]:
        if self._added:
            added = np.rint(np.array(self._added, float).T * RESOLUTIONS)
            added = np.minimum(np.maximum(added, -LARGEST), LARGEST)
            self.replace(self.start_s, np.concatenate([self._values, added], axis=1))
        return self._values

    def append(self, entry: Entry) -> None:
        self._added.append(entry)

    def replace(self, start_s: int, values: Floats) -> None:
        self.start_s, self._values, self._added = start_s, values.astype(np.float32), []

    def cut(self, start_s: int, steps: int) -> Floats:
        first = (self.start_s - start_s) // STEP_S
        result = np.full((len(self.values), steps), np.nan)
        low, high = max(first, 0), min(first + self.values.shape[1], steps)
        if low < high:
            result[:, low:high] = self.values[:, low - first : high - first]
        return result

    def state(self) -> State:
        columns = [
            [int(v) if v == v else None for v in each.tolist()] if np.isfinite(each).any() else []
            for each in self.values
        ]
        return {"start_s": self.start_s, "columns": columns if any(columns) else []}

    def restore(self, state: State) -> None:
        steps = max(map(len, state["columns"]), default=0)
        self.replace(int(state["start_s"]), np.full((len(Entry._fields), steps), np.nan))
        for number, column in enumerate(state["columns"]):
            if column:
                self.values[number] = from_plain(column)


class ControlLog:
    """`earlier` and `today` are saved apart, so that the weeks are written only once a day."""

    def __init__(self) -> None:
        self.earlier, self.today = Days(), Days()

    @property
    def end_s(self) -> int:
        return self.today.start_s + len(self.today) * STEP_S

    @property
    def start_s(self) -> int:
        return self.earlier.start_s if len(self.earlier) else self.today.start_s

    def add(self, start_s: int, entry: Entry) -> None:
        day_s = start_s - start_s % DAY_S
        if day_s != self.today.start_s:
            first_s = min(max(self.start_s, day_s - KEPT_DAYS * DAY_S), day_s)
            kept = self._cut(first_s, day_s)
            gaps = ~np.logical_or.accumulate(np.isfinite(kept).any(axis=0))
            skipped = int(gaps.sum()) // STEPS_PER_DAY * STEPS_PER_DAY
            self.earlier.replace(first_s + skipped * STEP_S, kept[:, skipped:])
        # Usually the entry follows the last one. Otherwise the day is cut or padded to reach it.
        if day_s != self.today.start_s or start_s != self.end_s:
            self.today.replace(day_s, self.today.cut(day_s, (start_s - day_s) // STEP_S))
        self.today.append(entry)

    def read(self, start_s: int, end_s: int) -> Floats:
        """Return the columns of `Entry` x the steps between two times."""
        return np.asarray(self._cut(start_s, end_s) / RESOLUTIONS)

    def forget(self, since_s: int) -> None:
        """Drop what the device did since then, but keep the prices and the surplus."""
        for days in self.earlier, self.today:
            days.values[:3, max((since_s - days.start_s) // STEP_S, 0) :] = np.nan

    def forget_level(self, level: float, tolerance: float) -> None:
        """Drop what the device did in the steps that ended near this level."""
        for days in self.earlier, self.today:
            days.values[:3, np.abs(days.values[5] / RESOLUTIONS[5] - level) <= tolerance] = np.nan

    def lower_limit(self, rests_above: float, unknown: tuple[float, float]) -> None:
        """Correct the log for a device that turns out to stop at a lower level than was thought.

        It had no choice where it rested above `rests_above`. Levels within `unknown` are dropped.
        """
        column = Entry._fields.index("level")
        for days in self.earlier, self.today:
            levels, (power, _, highest) = days.values[column] / RESOLUTIONS[column], days.values[:3]
            np.copyto(highest, power, where=levels > rests_above)
            days.values[column, (unknown[0] < levels) & (levels <= unknown[1])] = np.nan

    def _cut(self, start_s: int, end_s: int) -> Floats:
        steps = (end_s - start_s) // STEP_S
        if start_s >= self.today.start_s:
            return self.today.cut(start_s, steps)
        return np.asarray(np.fmax(self.earlier.cut(start_s, steps), self.today.cut(start_s, steps)))
