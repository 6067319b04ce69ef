"""Derives power from an energy counter, which may be coarse, glitch, be reset or be replaced."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import msgspec

from forecasting.core.arrays import State
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S

COARSE_STEPS_KWH = (1.0, 0.1, 0.01)
JITTER_KWH = 0.002  # a float32's last digit, at a home's yearly use
CONFIRMATIONS = 3
# A new level that does not move is accepted after this long, unless it is 0.
STILL_FOR_S = 1800
HOUSEHOLD_KW = 50.0  # anything faster has to go on for a few readings
IDLE_KW = 0.08  # a coarse counter's next step is awaited as long as it would take at this power
BATCH_S = 3900.0  # some counters are brought up to date only once an hour
BATCH_KW = 25.0
LARGE_BATCH_KWH = 6.0  # believed only when it is read a second time
FREQUENT_S = 300.0  # readings further apart cannot tell such a counter from a short use
RESET_WITHIN_S = 4500  # A device's clock drifts, and may ignore summer time.
LARGEST_PERIOD_KWH = 5000.0  # Above this, a counter is not one of a day, a week or a month.

Reading = tuple[float, float]  # time, kWh


class Span(NamedTuple):
    from_s: float
    to_s: float
    power_kw: float


@dataclass(slots=True)
class EnergyCounter:
    max_kw: float
    last: Reading | None = None
    suspect: Reading | None = None  # the first reading at an unexplained level
    agreeing: int = 0
    left: Reading | None = None  # the level given up for the present one
    usual_kw: float = HOUSEHOLD_KW
    step_kwh: float = COARSE_STEPS_KWH[0]  # 0 for a fine counter
    has_risen: bool = False
    is_smooth: bool = False  # it last rose at two readings in a row
    changed_s: float = 0.0
    booked_s: float = 0.0  # until when its spans have been given
    interval_s: float = 0.0
    last_rise: Span | None = None  # It is not saved.

    @property
    def lookback_s(self) -> float:
        """Return over how much of the past the next rise may be spread."""
        step_s = self.step_kwh / IDLE_KW * HOUR_S
        return max(step_s, BATCH_S) if self._may_batch else step_s

    @property
    def is_resting(self) -> bool:
        """Return whether zero power is the best guess for the time that is not yet booked."""
        still_s = self.last[0] - self.changed_s if self.last else 0.0
        return self.is_smooth or not self.has_risen or still_s >= self.lookback_s

    @property
    def _may_batch(self) -> bool:
        return not self.is_smooth and self.interval_s <= FREQUENT_S

    def may_have_reset(self, time_s: float, calendar: Calendar) -> bool:
        """Return whether a local midnight lies near the time since the last reading."""
        return self._spans_time_of_day(-calendar.offset_s(time_s), time_s)

    def read(
        self, time_s: float, kwh: float, longest_gap_s: float, calendar: Calendar
    ) -> list[Span] | None:
        """Return the power that a reading has made known, or None if the reading is rejected."""
        before = self.last
        if before is None:
            return self._adopt(time_s, kwh)
        if -JITTER_KWH <= kwh - before[1] < 0:
            kwh = before[1]
        if kwh < before[1] and self._is_reset(before, time_s, kwh, calendar):
            return self._reset(before, time_s, kwh, longest_gap_s)
        if not self._follows(before, time_s, kwh):
            return self._confirm_jump(time_s, kwh)
        if time_s - before[0] > longest_gap_s:
            return self._adopt(time_s, kwh)
        self.last, self.suspect = (time_s, kwh), None
        self.interval_s = time_s - before[0] or self.interval_s
        if kwh > before[1]:
            return self._book(before, time_s, kwh - before[1])
        return [self.rest_until(time_s - self.lookback_s)]

    def rest_until(self, time_s: float) -> Span:
        """Book zero power until then. Any energy that was used is booked with the next rise."""
        from_s, read_s = self.booked_s, self.last[0] if self.last else self.booked_s
        self.booked_s = max(from_s, min(time_s, read_s))
        return Span(from_s, self.booked_s, 0.0)

    def state(self) -> State:
        unsaved = ("max_kw", "last_rise")
        return {key: value for key, value in asdict(self).items() if key not in unsaved}

    def restore(self, state: State) -> None:
        saved = msgspec.convert(state | {"max_kw": self.max_kw}, EnergyCounter)
        for key in state:
            setattr(self, key, getattr(saved, key))

    def _book(self, before: Reading, time_s: float, rise_kwh: float) -> list[Span]:
        if self.step_kwh:
            self.step_kwh = min(self.step_kwh, _step_of(rise_kwh))
        from_s, was_still = self.booked_s, self.changed_s < before[0]
        # One step may have built up since the last booking, and more only if the counter lags.
        slow_kwh = rise_kwh if self._may_batch else min(rise_kwh, self.step_kwh)
        self.is_smooth, self.has_risen = not was_still, True
        self.changed_s = self.booked_s = time_s
        if time_s <= before[0]:
            return []
        self.last_rise = Span(from_s, time_s, rise_kwh * HOUR_S / (time_s - from_s))
        slow_kw = slow_kwh * HOUR_S / (time_s - from_s)
        fast_kw = (rise_kwh - slow_kwh) * HOUR_S / (time_s - before[0])
        return [Span(from_s, before[0], slow_kw), Span(before[0], time_s, slow_kw + fast_kw)]

    def _spans_time_of_day(self, at_s: float, time_s: float) -> bool:
        if not self.last or self.last[1] > LARGEST_PERIOD_KWH:
            return False
        from_s = self.last[0] - RESET_WITHIN_S
        return from_s + (at_s - from_s) % DAY_S <= time_s + RESET_WITHIN_S

    def _is_reset(self, before: Reading, time_s: float, kwh: float, calendar: Calendar) -> bool:
        """Return whether a fall starts a new day, week or month.

        A glitch reads 0 too, so 0 is believed only at the time of day of an earlier new start.
        """
        is_small = _is_possible((before[0], 0.0), time_s, kwh, min(BATCH_KW, self.max_kw))
        if not is_small or kwh > before[1] / 2:
            return False
        is_repeated = self.left and time_s - self.left[0] > DAY_S / 2
        if self.left and is_repeated and self._spans_time_of_day(self.left[0], time_s):
            return True
        return kwh > 0 and self.may_have_reset(time_s, calendar)

    def _reset(self, before: Reading, time_s: float, kwh: float, longest_s: float) -> list[Span]:
        """Go on from a reset. It hides the last energy before it, so the last power is kept."""
        from_s, rise = self.booked_s, self.last_rise
        self.left = (before[0], 0.0)  # The counter will not return to its old level.
        self._adopt(time_s, kwh)
        if not 0 < time_s - before[0] <= 2 * longest_s:
            return []
        power_kw = kwh * HOUR_S / (time_s - from_s)
        if rise and before[0] - rise.to_s < rise.to_s - rise.from_s:
            power_kw = max(power_kw, rise.power_kw)
        return [Span(from_s, time_s, power_kw)]

    def _follows(self, before: Reading, time_s: float, kwh: float) -> bool:
        rise_kwh = kwh - before[1]
        if rise_kwh <= COARSE_STEPS_KWH[0]:
            return rise_kwh >= 0
        is_steady = _is_possible(before, time_s, kwh, min(self.usual_kw, self.max_kw))
        if self.left and time_s - self.left[0] < DAY_S and 0 <= kwh - self.left[1] < rise_kwh:
            # The counter may be returning from a dip, which used no energy.
            return is_steady and self.left[1] < before[1] + COARSE_STEPS_KWH[0]
        lag_s = min(time_s - self.changed_s, BATCH_S) if self._may_batch else 0.0
        if rise_kwh > LARGE_BATCH_KWH and not (self.suspect and self.suspect[1] == kwh):
            return is_steady
        return is_steady or rise_kwh <= min(BATCH_KW, self.max_kw) * lag_s / HOUR_S

    def _confirm_jump(self, time_s: float, kwh: float) -> list[Span] | None:
        suspect = self.suspect
        if not (suspect and suspect[1] and _is_possible(suspect, time_s, kwh, self.max_kw)):
            suspect, self.agreeing = (time_s, kwh), 0
        self.suspect = since_s, level = suspect
        self.agreeing += 1
        if self.agreeing < CONFIRMATIONS or (kwh == level and time_s - since_s < STILL_FOR_S):
            return None
        if time_s > since_s:
            self.usual_kw = max(self.usual_kw, 3 * (kwh - level) * HOUR_S / (time_s - since_s))
        self.left = self.last
        return self._adopt(time_s, kwh)

    def _adopt(self, time_s: float, kwh: float) -> list[Span]:
        """Go on from this level, and leave the time since the last reading unknown."""
        self.step_kwh = min(self.step_kwh, _step_of(kwh))
        self.last, self.suspect = (time_s, kwh), None
        self.changed_s = self.booked_s = time_s
        return []


def _is_possible(before: Reading, time_s: float, kwh: float, max_kw: float) -> bool:
    return 0 <= kwh - before[1] <= max_kw * (time_s - before[0]) / HOUR_S + COARSE_STEPS_KWH[0]


def _step_of(kwh: float) -> float:
    fitting = (step for step in COARSE_STEPS_KWH if abs(kwh / step - round(kwh / step)) < 1e-4)
    return next(fitting, 0.0)
