"""A run against legionella that the device reports, and that is therefore foreseen after one."""

from dataclasses import dataclass

from forecasting.controllers.fixed_hours import clock_time
from forecasting.controllers.rule import Rule, Signals
from forecasting.controllers.weekly_run import SPARE_STEPS, WeeklyRun
from forecasting.core.arrays import Floats, State
from forecasting.core.time import STEPS_PER_DAY

USUAL_DAYS = 7
SAME_RUN_STEPS = STEPS_PER_DAY // 4  # A run may pause, as for a defrost or the utility's block.


@dataclass(frozen=True)
class RepeatedRun(WeeklyRun):
    days: int

    def active(self, signals: Signals) -> Floats:
        since = (signals.local_steps - self.first) % (self.days * STEPS_PER_DAY)
        return (since < self.steps).astype(float)

    def describe(self) -> str:
        if self.days == USUAL_DAYS:
            return super().describe()
        every = "every day" if self.days == 1 else f"every {self.days} days"
        return f"{every} from {clock_time(self.first % STEPS_PER_DAY)}"


class ReportedRuns:
    """Remembers the last run. All times are local steps."""

    def __init__(self) -> None:
        self._first = self._last = 0
        self._days = USUAL_DAYS
        self.peak_c = 0.0

    def learn(self, step: int, hottest_c: float) -> None:
        """Take a step in which the device reported a run."""
        if step - self._last > SAME_RUN_STEPS:
            days = round((step - self._first) / STEPS_PER_DAY)
            self._days = days if 1 <= days <= 31 else USUAL_DAYS
            self._first, self.peak_c = step, 0.0
        self._last, self.peak_c = step, max(self.peak_c, hottest_c)

    def rule(self, step: int, base: Rule, full_kw: float) -> RepeatedRun | None:
        """Return the rule that repeats the last run, unless the next one has failed to come."""
        if not self.peak_c or step - self._first > (self._days + 1) * STEPS_PER_DAY:
            return None
        steps = self._last - self._first + 1 + SPARE_STEPS
        return RepeatedRun(base, full_kw, self._first, steps, self._days)

    def state(self) -> State:
        return {"first": self._first, "last": self._last, "days": self._days, "peak_c": self.peak_c}

    def restore(self, state: State) -> None:
        self._first, self._last, self._days = (int(state[k]) for k in ("first", "last", "days"))
        self.peak_c = state["peak_c"]
