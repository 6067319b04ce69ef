"""Deeg 4.2 and 7.1: the mean of those past days that scatter least."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.calendar import EPOCH, SATURDAY, SUNDAY, plain_weekday
from forecasting.reference.shared.past import Past
from forecasting.reference.shared.point_model import PointModel

NAMES = ("Mondays", "Tuesdays", "Wednesdays", "Thursdays", "Fridays", "Saturdays", "Sundays")
UP_TO_SUNDAY = {
    0: "all days",
    SATURDAY: "weekends and public holidays",
    SUNDAY: "Sundays and public holidays",
}
SPANS = ((0, SUNDAY), (0, 4), (SATURDAY, SUNDAY), (0, 3), (1, 3), *((n, n) for n in range(7)))
YEAR_DAYS = 365.25
WIDEST_DAYS, NO_WINDOW = 70, 183
SMOOTHED_WIDTHS = 5
FEWEST_DAYS = 4  # a single day has no dispersion, and would always win
WIDTHS = np.arange(1, WIDEST_DAYS + 1)


@dataclass(frozen=True)
class Group:
    """A class of days that may resemble each other."""

    first: int  # weekday, as `Calendar.describe` gives it
    last: int
    school_holidays: bool | None = None  # None for either
    bridge_days: bool = False  # True selects only bridge days, which else count as Saturdays

    def __str__(self) -> str:
        name = " to ".join(dict.fromkeys((NAMES[self.first], NAMES[self.last])))
        if self.bridge_days:
            name = "bridge days"
        elif self.last == SUNDAY:
            name = UP_TO_SUNDAY[self.first]
        terms = {None: "", True: " in school holidays", False: " outside school holidays"}
        return name + terms[self.school_holidays]


def groups_of(day: int, weekday: int, school_holidays: bool) -> list[Group]:
    """Return the groups that a day belongs to. The wider ones come first, and so win a tie."""
    spans = [span for span in SPANS if span[0] <= weekday <= span[1]]
    groups = [Group(*span, school) for school in (None, school_holidays) for span in spans]
    if weekday == SATURDAY != plain_weekday(np.array([day]))[0]:
        groups.append(Group(SATURDAY, SATURDAY, bridge_days=True))
    return groups


@dataclass(frozen=True)
class Choice:
    """A day's forecast, with the group and window chosen for it or for each of its slots."""

    profile: Floats
    groups: list[Group]
    widths: Ints


@dataclass(frozen=True)
class Days:
    """The past days, without those that have many gaps."""

    numbers: Ints
    table: Floats  # days x slots
    weekdays: Ints
    school_holidays: Flags
    choices: dict[int, Choice] = field(default_factory=dict)
    dispersions: dict[Group, Floats] = field(default_factory=dict)

    def members(self, group: Group) -> Flags:
        held = (group.first <= self.weekdays) & (self.weekdays <= group.last)
        if group.school_holidays is not None:
            held &= self.school_holidays == group.school_holidays
        return held & (plain_weekday(self.numbers) < SATURDAY) if group.bridge_days else held

    def distances(self, day: int) -> Floats:
        """Return each past day's distance in days from the same date, ignoring the year."""
        return np.abs((self.numbers - day + YEAR_DAYS / 2) % YEAR_DAYS - YEAR_DAYS / 2).round()

    def overall(self, group: Group) -> Floats:
        if group not in self.dispersions:
            self.dispersions[group] = dispersion(self.table[self.members(group)])
        return self.dispersions[group]

    def by_width(self, group: Group, day: int) -> Floats:
        """Return the dispersion as window widths x slots, smoothed over widths (algorithm 3)."""
        distances = np.where(self.members(group), self.distances(day), np.inf)
        order = np.argsort(distances, kind="stable")
        counts = np.searchsorted(distances[order], WIDTHS, side="right")
        nearest = self.table[order[: counts[-1]]]
        sums, enough = nearest.cumsum(axis=0), counts >= FEWEST_DAYS
        smoothed = np.full((len(WIDTHS), self.table.shape[1]), np.inf)
        if enough.any():
            sizes, places = np.unique(counts[enough], return_inverse=True)
            raw = [np.abs(nearest[:n] - sums[n - 1] / n).sum(axis=0) / (n - 1) for n in sizes]
            ranks = np.arange(len(places))
            near = 1.0 * (np.abs(ranks - ranks[:, None]) <= SMOOTHED_WIDTHS // 2)
            smoothed[enough] = near @ np.array(raw)[places] / near.sum(axis=1)[:, None]
        return smoothed


class TypicalDay(PointModel[Days]):
    name = "typical-day"
    usual_window_days = 731
    longest_horizon_days = 366

    def fit(self, past: Past) -> Days | None:
        count = past.known_days(self.window_days)
        numbers = np.arange(past.today - count, past.today)
        stretch = past.end - count * past.per_day, count * past.per_day
        whole = np.isfinite(past.values(*stretch)).reshape(count, past.per_day).mean(axis=1) >= 0.8
        if whole.sum() < FEWEST_DAYS:
            return None
        table = past.filled(*stretch).reshape(count, past.per_day)[whole]
        weekdays, school = np.array([past.describe(day) for day in numbers[whole].tolist()]).T
        return Days(numbers[whole], table, weekdays, school > 0)

    def predict(self, fit: Days, past: Past, steps: int) -> Floats:
        slot = past.end % past.per_day
        days = range(past.today, past.today + (slot + steps - 1) // past.per_day + 1)
        profiles = [self._choice(fit, past, day).profile for day in days]
        return np.concatenate(profiles)[slot : slot + steps]

    def explain(self, fit: Days, past: Past) -> list[str]:
        notes = []
        for day in range(past.today, past.today + 7):
            choice = self._choice(fit, past, day)
            group = max(choice.groups, key=choice.groups.count)
            width = int(np.sort(choice.widths)[len(choice.widths) // 2])
            days = "a day" if width == 1 else f"{width} days"
            window = f"within {days} of that date" if width < NO_WINDOW else "of all seasons"
            mostly = "mostly " if len(choice.groups) > 1 else ""
            date = EPOCH + timedelta(days=day)
            notes.append(f"For {date:%a %Y-%m-%d} it {mostly}averages {group}, {window}.")
        return notes

    def choose(self, days: Days, groups: list[Group], day: int) -> Choice:
        """Choose a group and its window, then revise both within that window (algorithm 1)."""

        def best_width(group: Group) -> int:
            smoothed = days.by_width(group, day).sum(axis=1)
            better = smoothed.min() < days.overall(group).sum()
            return int(WIDTHS[smoothed.argmin()]) if better else NO_WINDOW

        group = min(groups, key=lambda each: days.overall(each).sum())
        width, distances = best_width(group), days.distances(day)
        near = distances <= width
        revised = min(groups, key=lambda g: dispersion(days.table[days.members(g) & near]).sum())
        if revised != group:
            group, width = revised, best_width(revised)
        chosen = days.table[days.members(group) & (distances <= width)]
        return Choice(chosen.mean(axis=0), [group], np.array([width]))

    def _choice(self, days: Days, past: Past, day: int) -> Choice:
        if day not in days.choices:
            days.choices[day] = self.choose(days, groups_of(day, *past.describe(day)), day)
        return days.choices[day]


class TypicalSlots(TypicalDay):
    """Section 7.1: a group, and then a window, for each time of day."""

    name = "typical-day-slots"
    refit_days = 7

    def choose(self, days: Days, groups: list[Group], day: int) -> Choice:
        best = np.argmin([days.overall(group) for group in groups], axis=0)
        profile, widths = np.empty(len(best)), np.empty(len(best), dtype=np.int64)
        distances = days.distances(day)[:, None]
        for number in np.unique(best).tolist():
            group, slots = groups[number], best == number
            smoothed = days.by_width(group, day)[:, slots]
            better = smoothed.min(axis=0) < days.overall(group)[slots]
            widths[slots] = np.where(better, WIDTHS[smoothed.argmin(axis=0)], NO_WINDOW)
            chosen = days.members(group)[:, None] & (distances <= widths[slots])
            profile[slots] = (days.table[:, slots] * chosen).sum(axis=0) / chosen.sum(axis=0)
        return Choice(profile, [groups[number] for number in best], widths)


def dispersion(table: Floats) -> Floats:
    """Return equation 3.1 for each slot, divided by n - 1 so that small groups do not win."""
    if len(table) < FEWEST_DAYS:
        return np.full(table.shape[1], np.inf)
    return np.asarray(np.abs(table - table.mean(axis=0)).sum(axis=0) / (len(table) - 1))
