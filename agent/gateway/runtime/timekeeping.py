"""Judges whether the date is plausible. It is given the clocks' readings, and reads none."""

import math

from agent.common.contract.site import Problem, moment
from forecasting.core.time import DAY_S, HOUR_S

JUMP_S = 10.0
SETTLE_S = 60.0
BEHIND_S = 5.0
EARLIEST_S = 1_577_836_800  # A clock before 2020 was never set.
FAR_S, BRIEF_S = 5 * 365 * DAY_S, 30 * DAY_S
WAIT = "nothing is learnt or forecast until then"


class ClockWatch:
    """Detects jumps of the wall clock. In all methods, `now` is monotonic."""

    def __init__(self, now: float) -> None:
        self._offsets = -math.inf, math.inf  # These bound the wall clock's last lead.
        self._steady_since = now
        self._jump: Problem | None = None

    def observe(self, before: float, wall_s: float, now: float) -> None:
        """Take a wall time that was read between two monotonic ones, so that a pause is no jump."""
        least, most = wall_s - now, wall_s - before
        forward_s, back_s = least - self._offsets[1], self._offsets[0] - most
        self._offsets = least, most
        if max(forward_s, back_s) > JUMP_S:
            way = "forward" if forward_s > back_s else "back"
            message = f"the clock has jumped {way} by {_span(max(forward_s, back_s))}"
            remedy = "check that the time is right; learning goes on after a steady minute"
            self._jump, self._steady_since = Problem("clock", message, remedy), now
        elif self.is_steady(now):
            self._jump = None

    def is_steady(self, now: float) -> bool:
        return now - self._steady_since >= SETTLE_S

    def problem(self, wall_s: float, history_end_s: int) -> Problem | None:
        if self._jump:
            return self._jump
        if wall_s < history_end_s - BEHIND_S:
            until = f"{moment(history_end_s):%Y-%m-%d %H:%M} UTC"
            message = f"the clock is behind the stored history, which reaches {until}"
            return Problem("clock", message, f"set the time; {WAIT}")
        if wall_s < EARLIEST_S:
            return Problem("clock", "the clock has not been set", f"set the time; {WAIT}")
        return None


def is_misdated(
    wall_s: float, later_s: int, end_s: int, *, has_earlier: bool, synchronised: bool
) -> bool:
    """Return whether the history from `later_s` to `end_s`, after a steady clock, is misdated.

    A wrong date leaves a leap in the history, and the corrected clock lands inside the leap.
    A clock that is merely behind lands inside the history, or before all of it.
    """
    if wall_s < EARLIEST_S or end_s - wall_s <= DAY_S:
        return False
    if synchronised:
        return True
    if has_earlier:
        return later_s - wall_s > DAY_S
    return later_s - wall_s > FAR_S and end_s - later_s < BRIEF_S


def _span(seconds: float) -> str:
    for unit, size in (("days", DAY_S), ("hours", HOUR_S), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} seconds"
