"""Tracks a heat pump's compressor: its last switch, its power, and how long it was blocked."""

from bisect import bisect_right

import numpy as np

from forecasting.assets.full_power import RUNNING_KW, FullPower
from forecasting.core.arrays import Floats, Ints, State
from forecasting.core.calendar import Calendar
from forecasting.core.hourly_profile import HourlyProfile
from forecasting.core.time import DAY_S, STEP_S

LOW_QUANTILE, QUANTILE_RATE = 0.1, 0.05
# Standing still at an hour in which it nearly always runs counts as being blocked.
NEARLY_ALWAYS = 0.85


class Compressor:
    state_version = 2

    def __init__(self) -> None:
        self.running = HourlyProfile()
        self._blocked_s: list[int] = []  # starts of steps, in order
        self.full = FullPower()
        self._was_running, self._switched_s, self._until_s = False, 0, 0
        self.least_kw = 0.0  # a running estimate of a low quantile of its power while it runs
        # Whether it ran at the latest reading, and since when, if it was seen to switch.
        self.seen: tuple[bool | None, float] = None, -np.inf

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
        blocked: bool | None = None,
        has_other_power: bool = False,
    ) -> None:
        """Learn from a step's mean and last power for the rooms.

        A step that an activation or its rebound has `disturbed` says nothing of its usual running.
        `blocked` is None unless the device reports it. A backup heater or a defrost is other power.
        """
        ran = mean_kw > RUNNING_KW or heats_water
        del self._blocked_s[: bisect_right(self._blocked_s, start_s - DAY_S)]
        if blocked is None:
            blocked = self.running.mean_at(calendar, start_s) >= NEARLY_ALWAYS
        if paused or (blocked and not ran):
            self._blocked_s.append(start_s)
        if not disturbed:
            self.running.learn(calendar, start_s, ran)
        is_own = not (heats_water or has_other_power)
        self.full.learn(start_s, mean_kw * (not has_other_power), last_kw if is_own else None)
        if last_kw > RUNNING_KW and is_own and not disturbed:
            least_kw = self.least_kw or last_kw
            self.least_kw = least_kw * (1 + QUANTILE_RATE * (LOW_QUANTILE - (last_kw < least_kw)))
        self._until_s = start_s + STEP_S
        if (last_kw > RUNNING_KW) != self._was_running:
            self._was_running, self._switched_s = last_kw > RUNNING_KW, self._until_s

    @property
    def modulates(self) -> bool:
        return self.least_kw < 0.7 * self.full.seen_kw

    @property
    def cycles(self) -> bool:
        """Return whether it often rests of its own accord, because it cannot run more slowly."""
        return not self.modulates and self.running.mean < NEARLY_ALWAYS

    def run_share(self, mean_kw: float, last_kw: float) -> float:
        """Return roughly for how much of a step it ran. Call it before `learn`."""
        if mean_kw <= RUNNING_KW:
            return 0.0
        if last_kw > RUNNING_KW:
            return 1.0 if self._was_running else min(mean_kw / last_kw, 1.0)
        return min(mean_kw / self.full.last_kw, 1.0) if self.full.last_kw > RUNNING_KW else 0.5

    @property
    def rested_s(self) -> int:
        """Return for how long it has not been seen to run."""
        return 0 if self._was_running else self._until_s - self._switched_s

    def last_switch(self, now_s: float, power_kw: float | None) -> tuple[bool, float]:
        """Return whether it runs, and the latest time at which it can have started or stopped."""
        running = self._was_running if power_kw is None else power_kw > RUNNING_KW
        is_unchanged = running == self._was_running and now_s - self._until_s <= 2 * STEP_S
        return running, self._switched_s if is_unchanged else now_s

    def observe(self, time_s: float, power_kw: float) -> None:
        """Take in a single reading, which dates a switch more exactly than the steps do."""
        runs, (ran, switched_s) = power_kw > RUNNING_KW, self.seen
        self.seen = runs, switched_s if ran in (runs, None) else time_s

    def blocked_s(self, times_s: Ints) -> Floats:
        """Return for how long it was blocked in the day before each time."""
        recent = np.array(self._blocked_s) >= times_s[:, None] - DAY_S
        return np.asarray(recent.sum(axis=1) * float(STEP_S))

    def state(self) -> State:
        return {
            "running": self.running.state(),
            "blocked_s": list(self._blocked_s),
            "full": self.full.state(),
            "least_kw": self.least_kw,
            "switch": [self._was_running, self._switched_s, self._until_s],
        }

    def restore(self, state: State) -> None:
        self.running.restore(state["running"])
        self.full.restore(state["full"])
        self._blocked_s = sorted(state["blocked_s"])
        self._was_running, self._switched_s, self._until_s = state["switch"]
        self.least_kw = state["least_kw"]

    @staticmethod
    def upgrade_state(version: int, state: State) -> State:
        state = state | {"running": HourlyProfile.upgrade_state(version, state["running"])}
        days = {day: [peak_kw, 0.0] for day, peak_kw in state.pop("peaks_kw").items()}
        return state | {"full": {"days": days, "latest_kw": []}}
