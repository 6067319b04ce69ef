"""A device that runs in fixed hours of the local clock: a time switch, or an off-peak supply."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecasting.controllers.rule import PARAMETER_COST, Override, Past, Rule, Signals, running_kw
from forecasting.core.arrays import Floats, Ints
from forecasting.core.calendar import SATURDAY, plain_weekday
from forecasting.core.time import STEP_S, STEPS_PER_DAY

# Hours that nothing speaks for stay off, so a period ends where it was last seen to run.
UNSEEN_COST = 0.001
ALIKE_GAIN = 0.3  # Weekends keep the hours of the whole week, unless the log speaks against that.
ROUNDED_SHARE = 0.15  # An edge this near to a step's own is the two clocks' difference.


@dataclass(frozen=True)
class FixedHours(Override):
    name = "timer"
    shares: Floats  # of each step of the day that is on, for workdays and for weekends

    @classmethod
    def fit(cls, past: Past, base: Rule) -> Self | None:
        base_kw = base.power_kw(past)
        slots, is_weekend = day_slots(past.local_steps)
        gains = past.gains(base_kw)
        if not (gains > 0).any():
            return None

        def hours(counted: Floats, assumed: Floats | float = -UNSEEN_COST) -> Floats:
            by_slot = np.bincount(slots, gains * counted, STEPS_PER_DAY).astype(float)
            on = _best_periods(np.add(by_slot, assumed))
            return _with_edges(on, past, base_kw, past.weights * counted)

        every_day = hours(np.ones(len(slots)))
        alike = ALIKE_GAIN * every_day - UNSEEN_COST
        by_type = [hours(days, alike) for days in (1.0 - is_weekend, is_weekend)]
        tables = np.array([every_day] * 2), np.array(by_type)
        rules = [
            cls(base, past.full_kw, table) for table in tables if table.any() and not table.all()
        ]
        rules = [replace(rule, on_kw=running_kw(past, rule.active(past))) for rule in rules]
        return min(rules, key=lambda rule: rule.cost(past), default=None)

    def active(self, signals: Signals) -> Floats:
        slots, is_weekend = day_slots(signals.local_steps)
        return np.asarray(self.shares[is_weekend.astype(int), slots])

    def describe(self) -> str:
        workdays, weekends = (" and ".join(_periods(each)) for each in self.shares)
        negation = "" if self.on_kw else "not "
        if workdays == weekends:
            return negation + workdays
        named = (workdays, "on workdays"), (weekends, "at weekends")
        return negation + ", ".join(f"{periods} {days}" for periods, days in named if periods)

    @property
    def parameters(self) -> int:
        on = self.shares > 0
        edges = (on != np.roll(on, 1, axis=1)).sum(axis=1)
        is_daily = (self.shares[0] == self.shares[1]).all()
        return self.base.parameters + int(edges[0] if is_daily else edges.sum() + 2)


def clock_time(steps: float) -> str:
    """Return a time of day, given in steps, as hours and minutes."""
    minutes = 5 * round(steps * STEP_S / 300)
    return f"{minutes // 60 % 24:02}:{minutes % 60:02}"


def day_slots(local_steps: Ints) -> tuple[Ints, Floats]:
    """Return each step's place in its day, and 1 if that day is of a weekend."""
    days, slots = np.divmod(local_steps, STEPS_PER_DAY)
    return slots, (plain_weekday(days) >= SATURDAY).astype(float)


def _best_periods(gains: Floats) -> Floats:
    """Return 1 for the steps of the periods that gain most, when each edge costs a parameter."""
    # The day is a circle. It is cut open where it is most plainly off.
    first = int(gains.argmin())
    off, on, choices = 0.0, -np.inf, []
    for gain in np.roll(gains, -first).tolist():
        choices.append((on - PARAMETER_COST > off, on >= off - PARAMETER_COST))
        off, on = max(off, on - PARAMETER_COST), max(on, off - PARAMETER_COST) + gain
    path = [on - PARAMETER_COST > off]
    for was_on in reversed(choices[1:]):
        path.append(was_on[path[-1]])
    return np.roll(np.array(path[::-1], dtype=float), first)


def _with_edges(on: Floats, past: Past, base_kw: Floats, weights: Floats) -> Floats:
    """Return the periods with each edge moved to where it lies within its step."""
    slots, shares = past.local_steps % STEPS_PER_DAY, on.copy()
    room_kw = running_kw(past, on[slots]) - base_kw
    weights = weights * (past.highest_kw >= 0.9 * past.full_kw) * (room_kw > 0.5 * past.full_kw)
    taken = np.bincount(slots, weights * (past.power_kw - base_kw), STEPS_PER_DAY)
    possible = np.bincount(slots, weights * room_kw, STEPS_PER_DAY)
    for slot in np.flatnonzero((np.roll(on, 1) != np.roll(on, -1)) & (possible > 0)):
        if ROUNDED_SHARE < (share := taken[slot] / possible[slot]) < 1 - ROUNDED_SHARE:
            shares[slot] = share
    return shares


def _periods(shares: Floats) -> list[str]:
    on = shares > 0
    if on.all():
        return ["all day"]
    firsts, lasts = (np.flatnonzero(on & ~np.roll(on, by)) for by in (1, -1))
    lasts = np.roll(lasts, -int(on[0] and on[-1]))
    return [
        f"from {clock_time(first + 1 - shares[first])} to {clock_time(last + shares[last])}"
        for first, last in zip(firsts, lasts, strict=True)
    ]
