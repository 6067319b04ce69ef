"""Holds one direction's published promises against hindsight, and keeps their record."""

from typing import NamedTuple

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints, State
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.flexibility.offer import Shift
from forecasting.flexibility.scenarios import FIRM_GRAIN_KW, Level
from forecasting.flexibility.steering import RISK_MULTIPLES, Steering, every_choice

MOST_WAITING = 1024
KNOWN_SHARE = 0.9  # of a hold, for it to be judged
WATCHED_AFTER_S = 2 * HOUR_S  # The first hours of an aftermath count towards that share.
METER_ERROR_KW = 0.005
WEEK_S, RECORD_WEEKS = 7 * DAY_S, 12

# A waiting promise is a row of whole numbers: its step since 1970, then for the hold (minutes) and
# the firm power (watts) what was published and the scenarios' spread.
_WIDTH = len(RISK_MULTIPLES) + 1
_HOLD, _FIRM = 1, 1 + _WIDTH


class Record(NamedTuple):
    tried: int
    hold_kept: float | None
    firm_kept: float | None


class Evidence(NamedTuple):
    """What one direction could have done, from `start_s` until the latest settled quarter hour."""

    start_s: int
    longest_s: Floats  # by step
    movable_kw: Floats  # by tick; NaN in a gap or an activation
    aftermath_s: int
    off_from: float = np.inf  # a step


class Promises:
    """A sample of published promises that wait to be judged."""

    def __init__(self) -> None:
        self.rows = np.zeros((0, 1 + 2 * _WIDTH), np.int32)

    @property
    def earliest_s(self) -> int | None:
        return int(self.rows[:, 0].min()) * STEP_S if len(self.rows) else None

    def add(self, start_s: int, shift: Shift, steps: Ints) -> None:
        """Keep these steps of an offer that starts at `start_s`."""
        holds = _with_spread(shift.hold_s, shift.hold_spread_s)[:, steps] / 60
        firm = _with_spread(shift.firm_kw, shift.firm_spread_kw)[:, steps] * 1000
        rows = np.vstack([start_s // STEP_S + steps, holds, firm]).T.round().astype(np.int32)
        self.rows = np.vstack([self.rows, rows[holds[:2].any(axis=0)]])[-MOST_WAITING:]

    def take_due(self, end_s: int) -> Floats:
        """Remove and return, as columns, those whose boldest hold was over by `end_s`."""
        rows = self.rows.astype(float)
        is_due = rows[:, 0] * STEP_S + 60 * rows[:, _HOLD : _HOLD + 2].max(axis=1) <= end_s
        self.rows = self.rows[~is_due]
        return np.asarray(rows[is_due].T)

    def state(self) -> State:
        return {"rows": self.rows.tolist()}

    def restore(self, state: State) -> None:
        self.rows = np.array(state["rows"], np.int32).reshape(len(state["rows"]), 1 + 2 * _WIDTH)


class Audit:
    """One direction's record, and the steering that follows from it."""

    def __init__(self) -> None:
        self.hold, self.firm = Steering(), Steering()
        # Each is a week's number, promises judged, holds judged and kept, firm judged and kept.
        self._weeks: list[list[int]] = []

    def level(self, confidence: float) -> Level:
        risk = 1 - confidence
        return Level(confidence, self.hold.caution(risk), self.firm.caution(risk))

    def record(self) -> Record:
        _, tried, holds, held, firm, there = map(sum, zip([0] * 6, *self._weeks, strict=True))
        return Record(tried, held / holds if holds else None, there / firm if firm else None)

    def review(self, promises: Promises, evidence: Evidence) -> None:
        """Judge the promises that are due, and drop those of them that a gap hides."""
        steps = len(evidence.longest_s)
        end_s = evidence.start_s + steps * STEP_S
        due = promises.take_due(end_s - evidence.aftermath_s)
        due[0] -= evidence.start_s // STEP_S
        due = due[:, (due[0] >= 0) & (due[0] < steps)]
        starts, movable_kw = due[0].astype(int), evidence.movable_kw
        hold_s = _choices(due[_HOLD:_FIRM] * 60, TICK_S)
        firm_kw = _choices(due[_FIRM:] / 1000, FIRM_GRAIN_KW)

        longest_s = evidence.longest_s[starts]
        watched_s = hold_s + min(evidence.aftermath_s, WATCHED_AFTER_S)
        is_seen = np.isfinite(_mean_over(movable_kw, starts, watched_s)) & ~np.isnan(longest_s)
        of_holds = (hold_s > 0) & is_seen, hold_s <= longest_s, hold_s / HOUR_S

        there_kw = _mean_over(movable_kw, starts, hold_s[-1])
        is_sold = (firm_kw > 0) & (hold_s[-1] > 0) & np.isfinite(there_kw)
        is_there = there_kw >= firm_kw - METER_ERROR_KW
        of_firm = is_sold, is_there, firm_kw * hold_s[-1] / HOUR_S
        holds, firm = _count(*of_holds), _count(*of_firm)

        # What fails because the device was switched off is on record, but no caution prevents it.
        is_on = starts + hold_s[-1] / STEP_S < evidence.off_from
        for steering, (is_tried, is_kept, sizes) in (self.hold, of_holds), (self.firm, of_firm):
            steering.learn(*_count(is_tried[:-1] & is_on, is_kept[:-1], sizes[:-1]))
        tried = (((hold_s[-1] > 0) & is_seen[-1]) | is_sold[-1]).sum()
        kept = [n for each, failed, _ in (holds, firm) for n in (each[-1], each[-1] - failed[-1])]
        self._add(end_s // WEEK_S, [int(each) for each in (tried, *kept)])

    def state(self) -> State:
        return {"hold": self.hold.state(), "firm": self.firm.state(), "weeks": self._weeks}

    def restore(self, state: State) -> None:
        self.hold.restore(state["hold"])
        self.firm.restore(state["firm"])
        self._weeks = np.array(state["weeks"], int).reshape(len(state["weeks"]), 6).tolist()

    def _add(self, week: int, counts: list[int]) -> None:
        weeks = {each[0]: each[1:] for each in self._weeks if 0 <= week - each[0] < RECORD_WEEKS}
        weeks[week] = np.add(weeks.get(week, 0), counts).tolist()
        self._weeks = [[number, *each] for number, each in weeks.items()]


def _with_spread(published: Floats, spread: Floats | None) -> Floats:
    """Return the published values above their spread. Without one, no caution changes them."""
    if spread is None:
        spread = np.tile(published, (len(RISK_MULTIPLES), 1))
    return np.vstack([published, spread])


def _choices(rows: Floats, grain: float) -> Floats:
    """Return what each caution would have promised, and last what was published."""
    return np.vstack([every_choice(rows[1:], grain), rows[0]])


def _mean_over(by_tick: Floats, starts: Ints, lengths_s: Floats) -> Floats:
    """Return the mean over each span from a step's start, or NaN if too little of it is known."""
    is_known, first = np.isfinite(by_tick), starts * TICKS_PER_STEP
    ticks = np.maximum(np.ceil(lengths_s / TICK_S).astype(int), 1)
    last = np.minimum(first + ticks, len(by_tick))
    sums, counts = (np.append(0, each.cumsum()) for each in (np.nan_to_num(by_tick), is_known))
    known = counts[last] - counts[first]
    return np.asarray(
        (sums[last] - sums[first]) / np.where(known >= KNOWN_SHARE * ticks, known, np.nan)
    )


def _count(is_tried: Flags, is_kept: Flags, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each choice's number of promises and of failures, and the size of those kept."""
    tried, failed = is_tried.sum(axis=1), (is_tried & ~is_kept).sum(axis=1)
    return 1.0 * tried, 1.0 * failed, sizes.sum(axis=1, where=is_tried & is_kept)
