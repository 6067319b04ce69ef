"""Learns a compressor's full power, apart from a backup element's, and notices derating."""

from itertools import pairwise

from forecasting.core.arrays import State
from forecasting.core.time import DAY_S

RUNNING_KW = 0.15
KEPT_DAYS, RECENT_DAYS = 42, 14
# An element adds at least this much to a compressor that is running at least at this power.
ELEMENT_KW, WORKING_KW = 1.5, 1.0
HELD_STEPS = 3  # An element's short runs are over within these.
# A pump is flat out when its power leaps to a level and then stays there for an hour.
FLAT_STEPS, LEAP_STEPS, LEAP_FROM, FLAT_WITHIN = 4, 2, 0.75, 0.95
CEILING_DAYS = 3


class FullPower:
    def __init__(self) -> None:
        # By day: its peak, the highest power that it held, and the powers at which it was flat out.
        self._days: dict[str, list[float]] = {}
        self._latest_kw: list[float] = []
        self._seen_kw: float | None = None  # until a day's figures change

    def learn(self, start_s: int, mean_kw: float, last_kw: float | None) -> None:
        """Learn from a step's mean and last power. The last is None if it is not for the rooms."""
        day = str(start_s // DAY_S)
        peak_kw, held_kw, *flats_kw = self._days.get(day, [0.0, 0.0])
        latest_kw = [] if last_kw is None else [*self._latest_kw, round(last_kw, 3)]
        self._latest_kw = latest_kw = latest_kw[-FLAT_STEPS - LEAP_STEPS :]
        if len(latest_kw) >= HELD_STEPS:
            held_kw = max(held_kw, min(latest_kw[-HELD_STEPS:]))
        if len(latest_kw) == FLAT_STEPS + LEAP_STEPS:
            level_kw = min(latest_kw[LEAP_STEPS:])
            is_flat = level_kw > max(FLAT_WITHIN * max(latest_kw[LEAP_STEPS:]), RUNNING_KW)
            if is_flat and latest_kw[0] < LEAP_FROM * level_kw <= latest_kw[1]:
                # After a rest it may just go on as before, so that takes two in a day.
                votes = 2 if latest_kw[0] > RUNNING_KW else 1
                flats_kw = sorted(flats_kw + [level_kw] * votes)[-2:]
        figures = [max(peak_kw, round(mean_kw, 3)), held_kw, *flats_kw]
        if figures != self._days.get(day):
            self._days[day], self._seen_kw = figures, None
        if len(self._days) > KEPT_DAYS:
            del self._days[min(self._days, key=int)]

    @property
    def last_kw(self) -> float:
        return self._latest_kw[-1] if self._latest_kw else 0.0

    @property
    def seen_kw(self) -> float:
        """Return a high daily peak of the compressor alone. It may be capable of more."""
        if self._seen_kw is None:
            self._seen_kw = self._high_peak_kw()
        return self._seen_kw

    def _high_peak_kw(self) -> float:
        peaks_kw = self._daily_peaks_kw()
        working_kw = sorted(each for each in peaks_kw if each >= WORKING_KW)
        # An element that runs for hours lifts the peaks of its days far above all the others.
        for count, (lower_kw, upper_kw) in enumerate(pairwise(working_kw), 1):
            is_apart = upper_kw >= max(lower_kw + ELEMENT_KW, 1.5 * lower_kw)
            if is_apart and count >= max(len(working_kw) / 4, CEILING_DAYS):
                peaks_kw = [each for each in peaks_kw if each <= lower_kw]
                break
        recent_kw = sorted(peaks_kw[-RECENT_DAYS:])
        return recent_kw[len(recent_kw) * 3 // 4] if recent_kw else 0.0

    @property
    def ceiling_kw(self) -> float | None:
        """Return the power at which it has been flat out on each of the last days, if any."""
        days = list(self._days.values())[-CEILING_DAYS - 1 :]
        flats_kw = [each[2] for each in days[:-1] if len(each) == 4]
        if len(flats_kw) < CEILING_DAYS or min(flats_kw) < FLAT_WITHIN * max(flats_kw):
            return None
        is_passed = FLAT_WITHIN * max(each[1] for each in days) > max(flats_kw)
        return None if is_passed else min(flats_kw)

    def _daily_peaks_kw(self) -> list[float]:
        """Return each day's peak, or the power that it held if the peak was a short element's."""
        return [
            held_kw if WORKING_KW <= held_kw <= peak_kw - WORKING_KW else peak_kw
            for peak_kw, held_kw, *_ in self._days.values()
        ]

    def state(self) -> State:
        return {"days": dict(self._days), "latest_kw": list(self._latest_kw)}

    def restore(self, state: State) -> None:
        self._days = dict(sorted(state["days"].items(), key=lambda each: int(each[0])))
        self._latest_kw, self._seen_kw = state["latest_kw"], None
