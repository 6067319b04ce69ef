"""How a device is doing, from the outcomes of its polls. Times are monotonic seconds."""

from dataclasses import dataclass, field
from typing import Literal

from drivers.device import Reading, Values
from drivers.errors import DeviceError

SILENCE_S = 60.0
SILENT_PERIODS = 3

DeviceState = Literal["waiting", "up", "shaky", "down"]


def silence_s(period_s: float) -> float:
    """After this long without a reply a device is down, and its last values no longer hold."""
    return max(SILENCE_S, SILENT_PERIODS * period_s)


@dataclass
class Health:
    period_s: float
    heard: float  # the last reply, or the start
    answered: bool = False
    fault: DeviceError | None = None
    values: Values = field(default_factory=dict)
    note: tuple[str, str] | None = None

    def record(self, outcome: Reading | DeviceError, now: float) -> None:
        if isinstance(outcome, DeviceError):
            self.fault = outcome
        else:
            self.heard, self.answered, self.fault = now, True, None
            self.values, self.note = self.values | outcome.values, outcome.note

    def state(self, now: float) -> DeviceState:
        if now - self.heard >= silence_s(self.period_s):
            return "down"
        if not self.answered:
            return "waiting"
        return "shaky" if self.fault else "up"
