"""The markets' baselines from past days: Elexon's BL01 and CAISO's 10-in-10, for one meter."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecasting.core.arrays import Floats, Ints, cut
from forecasting.core.time import STEPS_PER_DAY

HOUR = STEPS_PER_DAY // 24
BL01_DAYS, CAISO_DAYS = 60, 45  # how far back each looks
WORKING_DAYS, FEWEST_WORKING_DAYS, OTHER_DAYS = 10, 5, 4
CAISO_FACTORS = 0.8, 1.2


@dataclass(frozen=True)
class Meter:
    """A meter's quarter hours over whole local days, the event's included."""

    power_kw: Floats  # NaN marks a gap.
    local_steps: Ints  # as `Calendar.local_steps` numbers them
    working_days: Collection[int]
    event_days: Collection[int]

    @cached_property
    def days(self) -> dict[int, slice]:
        """The steps of each day."""
        days, firsts = np.unique(self.local_steps // STEPS_PER_DAY, return_index=True)
        ends = [*firsts[1:].tolist(), len(self.local_steps)]
        return dict(zip(days.tolist(), map(slice, firsts.tolist(), ends), strict=True))

    def like_days(self, day: int, reach: int) -> Floats:
        """Return the newest whole days of that day's type without an event, as days x steps."""
        is_working = day in self.working_days
        curves = (
            self.power_kw[self.days[past]]
            for past in range(day - 1, day - 1 - reach, -1)
            if past in self.days
            and past not in self.event_days
            and (past in self.working_days) == is_working
        )
        whole = [each for each in curves if len(each) == STEPS_PER_DAY and np.isfinite(each).all()]
        return np.array(whole[: WORKING_DAYS if is_working else OTHER_DAYS])

    def by_day(self, steps: slice, baseline_of: Callable[[int], Floats | None]) -> Floats:
        """Return a curve with the baselines of the days that `steps` touch, and NaN elsewhere."""
        curve = np.full(len(self.power_kw), np.nan)
        for day in np.unique(self.local_steps[steps] // STEPS_PER_DAY).tolist():
            if (baseline_kw := baseline_of(day)) is not None:
                curve[self.days[day]] = baseline_kw
        return curve


def bl01_delivery_kw(meter: Meter, event: slice, first_dispatch: int | None = None) -> Floats:
    """Return baseline less meter in the event's steps, or NaN where either is unknown.

    Both are half-hourly. `first_dispatch` is the step of the day's first event, and asks for the
    in-day adjustment.
    """

    def baseline_of(day: int) -> Floats | None:
        past, is_working = meter.like_days(day, BL01_DAYS), day in meter.working_days
        if len(past) < (FEWEST_WORKING_DAYS if is_working else OTHER_DAYS):
            return None
        if not is_working:
            past = past[np.argsort(past.sum(axis=1))[1:3]]
        # When the clocks change, the day's first hour repeats, or its second is left out.
        steps = np.arange(meter.days[day].stop - meter.days[day].start)
        slots = np.where(steps < HOUR, steps, steps + STEPS_PER_DAY - len(steps))
        return np.asarray(past.mean(axis=0)[slots])

    window = (event.start if first_dispatch is None else first_dispatch // 2 * 2) - 4 * HOUR
    saved_kw = meter.by_day(slice(max(window, 0), event.stop), baseline_of) - meter.power_kw
    saved_kw = saved_kw.reshape(-1, 2).mean(axis=1).repeat(2)
    if first_dispatch is None:
        return np.asarray(saved_kw[event])
    return np.asarray(saved_kw[event] - np.nan_to_num(cut(saved_kw, window, 3 * HOUR).mean()))


def caiso_delivery_kw(meter: Meter, event: slice) -> Floats:
    """Return the adjusted 10-in-10 baseline less the meter, or NaN where either is unknown."""

    def baseline_of(day: int) -> Floats | None:
        past = meter.like_days(day, CAISO_DAYS)
        if len(past) < (WORKING_DAYS if day in meter.working_days else OTHER_DAYS):
            return None
        return np.asarray(past.mean(axis=0)[meter.local_steps[meter.days[day]] % STEPS_PER_DAY])

    window = event.start - 4 * HOUR
    baseline_kw = meter.by_day(slice(max(window, 0), event.stop), baseline_of)
    usual_kw, today_kw = (cut(kw, window, 3 * HOUR).mean() for kw in (baseline_kw, meter.power_kw))
    is_known = usual_kw > 0 and np.isfinite(today_kw)
    factor = np.clip(today_kw / usual_kw, *CAISO_FACTORS) if is_known else 1.0
    return np.asarray(factor * baseline_kw[event] - meter.power_kw[event])
