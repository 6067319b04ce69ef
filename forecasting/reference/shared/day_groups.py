"""Deeg's groups of days that may resemble each other."""

from dataclasses import dataclass

import numpy as np

from forecasting.core.arrays import Flags, Ints
from forecasting.core.calendar import EPOCH, SATURDAY, SUNDAY

NAMES = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
UP_TO_SUNDAY = {
    0: "all days",
    SATURDAY: "weekends and public holidays",
    SUNDAY: "Sundays and public holidays",
}
SPANS = ((0, SUNDAY), (0, 4), (SATURDAY, SUNDAY), (0, 3), (1, 3), *((n, n) for n in range(7)))


@dataclass(frozen=True)
class Group:
    first: int  # weekday, as `Calendar.describe` gives it
    last: int
    school_holidays: bool | None = None  # None for either
    bridge_days: bool = False  # those alone; they otherwise count as Saturdays

    def holds(self, days: Ints, weekdays: Ints, school_holidays: Flags) -> Flags:
        held = (self.first <= weekdays) & (weekdays <= self.last)
        if self.school_holidays is not None:
            held &= school_holidays == self.school_holidays
        return held & (plain_weekday(days) < SATURDAY) if self.bridge_days else held

    def __str__(self) -> str:
        name = " to ".join(dict.fromkeys((NAMES[self.first], NAMES[self.last])))
        if self.bridge_days:
            name = "bridge days"
        elif self.last == SUNDAY:
            name = UP_TO_SUNDAY[self.first]
        terms = {None: "", True: " in school holidays", False: " outside school holidays"}
        return name + terms[self.school_holidays]


def groups_of(day: int, weekday: int, school_holidays: bool) -> list[Group]:
    """The wider come first, and so win a tie."""
    spans = [span for span in SPANS if span[0] <= weekday <= span[1]]
    groups = [Group(*span, school) for school in (None, school_holidays) for span in spans]
    if weekday == SATURDAY != plain_weekday(np.array([day]))[0]:
        groups.append(Group(SATURDAY, SATURDAY, bridge_days=True))
    return groups


def plain_weekday(days: Ints) -> Ints:
    """Whatever holiday falls on it. Monday is 0."""
    return (days + EPOCH.weekday()) % 7
