"""Learns when the sun shines on an array, to tell sleep from failure and to doubt night output."""

import cmath
import math
from typing import Annotated

import msgspec

from agent.gateway.pipeline.consistency.evidence import Evidence
from agent.gateway.pipeline.plausibility import Fault
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S

HOURS = 24
# Shares of the usual output in the best hour.
DARK_SHARE, FADED_SHARE, BRIGHT_SHARE = 0.02, 0.1, 0.4
LIT_KW = 0.1
CLOCK_DAY = range(10, 14)  # the local hours that count as bright until the array has shown its own
LEARNING_RATE = 0.06  # by quarter hour, so that an hour's output follows the last four days
NIGHT_S = 1.5 * HOUR_S  # on either side of the sun's midnight
NIGHT_QUARTERS = 4

NOT_WOKEN = Fault("has no value in daylight", "check the inverter and its connection")
LIT_AT_NIGHT = Fault(
    "shows output in the middle of the night",
    "check that the point is the array's alone, without a battery, and restart its device",
)

ByHour = Annotated[list[float | None], msgspec.Meta(min_length=HOURS, max_length=HOURS)]


class Daylight(Evidence):
    usual_kw: ByHour = msgspec.field(default_factory=lambda: [None] * HOURS)  # by hour of UTC
    missed: int = 0  # bright quarter hours without a value, since the last value
    lit_at_night: int = 0

    @property
    def is_overdue(self) -> bool:
        return self.missed >= 2

    @property
    def is_lit_at_night(self) -> bool:
        return self.lit_at_night >= NIGHT_QUARTERS

    def is_dark(self, time_s: float) -> bool:
        usual_kw = self.usual_kw[_hour(time_s)]
        return usual_kw is not None and usual_kw < DARK_SHARE * self._best_kw

    def may_sleep(self, time_s: float, last_kw: float, calendar: Calendar) -> bool:
        """Return whether silence is sleep: it is dark, or the output had faded in poor light."""
        if self.is_overdue:
            return False
        has_faded = last_kw <= max(FADED_SHARE * self._best_kw, LIT_KW)
        return self.is_dark(time_s) or (has_faded and not self._is_bright(time_s, calendar))

    def learn(self, start_s: int, power_kw: float) -> None:
        hour = _hour(start_s)
        if power_kw <= max(DARK_SHARE * self._best_kw, LIT_KW):
            self.lit_at_night = 0
        elif self._is_night(start_s):
            self.lit_at_night += 1
        usual_kw = self.usual_kw[hour]
        if usual_kw is None:
            self.usual_kw[hour] = round(power_kw, 3)
        elif not self.is_lit_at_night:
            self.usual_kw[hour] = round(usual_kw + LEARNING_RATE * (power_kw - usual_kw), 3)

    def note_silence(self, start_s: int, calendar: Calendar, *, is_silent: bool) -> None:
        self.missed = self.missed + self._is_bright(start_s, calendar) if is_silent else 0

    @property
    def _best_kw(self) -> float:
        return max(filter(None, self.usual_kw), default=0.0)

    def _is_bright(self, time_s: float, calendar: Calendar) -> bool:
        usual_kw, best_kw = self.usual_kw[_hour(time_s)], self._best_kw
        if usual_kw is None or best_kw < LIT_KW:
            return _hour(time_s + calendar.offset_s(time_s)) in CLOCK_DAY
        return usual_kw > BRIGHT_SHARE * best_kw

    def _is_night(self, time_s: float) -> bool:
        """Return whether the time is opposite the middle of the day's output."""
        if None in self.usual_kw:
            return False
        noon = sum((kw or 0.0) * turn for kw, turn in zip(self.usual_kw, _TURNS, strict=True))
        midnight_s = (cmath.phase(noon) / math.tau + 0.5) * DAY_S
        return (time_s - midnight_s + NIGHT_S) % DAY_S < 2 * NIGHT_S


_TURNS = [cmath.rect(1, math.tau * (hour + 0.5) / HOURS) for hour in range(HOURS)]


def _hour(time_s: float) -> int:
    return int(time_s // HOUR_S % HOURS)
