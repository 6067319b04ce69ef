"""Tracks a heat pump's compressor: its last switch, its power, and how long it was blocked."""

import numpy as np

from forecasting.core.arrays import Floats, Ints, State
from forecasting.core.calendar import Calendar
from forecasting.core.hourly_profile import HourlyProfile
from forecasting.core.time import DAY_S, STEP_S

RUNNING_KW = 0.15
PEAK_DAYS = 14
LOW_QUANTILE, QUANTILE_RATE = 0.1, 0.05
# Standing still at an hour in which it nearly always runs counts as being blocked.
NEARLY_ALWAYS = 0.85


class Compressor:
    state_version = 2

    def __init__(self) -> None:
        self.running = HourlyProfile()
        self._blocked_s: list[int] = []  # starts of steps
        self._peaks_kw: dict[str, float] = {}  # by day
        self._was_running, self._switched_s, self._until_s = False, 0, 0
        self.least_kw = 0.0  # a running estimate of a low quantile of its power while it runs

    def learn(
        self,
        calendar: Calendar,
        start_s: int,
        mean_kw: float,
        last_kw: float,
        heats_water: bool,
        *,
        disturbed: bool = False,
        paused: bool = False,
    ) -> None:
        """Learn from a step's mean and last power for the rooms.

        A step that an activation or its rebound has `disturbed` says nothing of its usual running.
        """
        ran = mean_kw > RUNNING_KW or heats_water
        self._blocked_s = [each for each in self._blocked_s if each > start_s - DAY_S]
        if paused or (not ran and self.running.at(calendar, start_s)[0][0] >= NEARLY_ALWAYS):
            self._blocked_s.append(start_s)
        if not disturbed:
            self.running.learn(calendar, start_s, ran)
        day = str(start_s // DAY_S)
        self._peaks_kw[day] = max(self._peaks_kw.get(day, 0.0), round(mean_kw, 3))
        if len(self._peaks_kw) > PEAK_DAYS:
            del self._peaks_kw[min(self._peaks_kw, key=int)]
        if last_kw > RUNNING_KW and not heats_water and not disturbed:
            least_kw = self.least_kw or last_kw
            self.least_kw = least_kw * (1 + QUANTILE_RATE * (LOW_QUANTILE - (last_kw < least_kw)))
        self._until_s = start_s + STEP_S
        if (last_kw > RUNNING_KW) != self._was_running:
            self._was_running, self._switched_s = last_kw > RUNNING_KW, self._until_s

    @property
    def full_kw(self) -> float:
        """Return a high daily peak. The very highest ones may be a backup heater's."""
        peaks = sorted(self._peaks_kw.values())
        return peaks[len(peaks) * 3 // 4] if peaks else 0.0

    @property
    def modulates(self) -> bool:
        return self.least_kw < 0.7 * self.full_kw

    def last_switch(self, now_s: float, power_kw: float | None) -> tuple[bool, float]:
        """Return whether it runs, and the latest time at which it can have started or stopped."""
        running = self._was_running if power_kw is None else power_kw > RUNNING_KW
        is_unchanged = running == self._was_running and now_s - self._until_s <= 2 * STEP_S
        return running, self._switched_s if is_unchanged else now_s

    def blocked_s(self, times_s: Ints) -> Floats:
        """Return for how long it was blocked in the day before each time."""
        recent = np.array(self._blocked_s) >= times_s[:, None] - DAY_S
        return np.asarray(recent.sum(axis=1) * float(STEP_S))

    def state(self) -> State:
        return {
            "running": self.running.state(),
            "blocked_s": list(self._blocked_s),
            "peaks_kw": dict(self._peaks_kw),
            "least_kw": self.least_kw,
            "switch": [self._was_running, self._switched_s, self._until_s],
        }

    def restore(self, state: State) -> None:
        self.running.restore(state["running"])
        self._blocked_s, self._peaks_kw = state["blocked_s"], state["peaks_kw"]
        self._was_running, self._switched_s, self._until_s = state["switch"]
        self.least_kw = state["least_kw"]

    @staticmethod
    def upgrade_state(version: int, state: State) -> State:
        return state | {"running": HourlyProfile.upgrade_state(version, state["running"])}
