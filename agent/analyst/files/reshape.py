"""Brings two other shapes into the usual one: a row for each time, and a time in each cell."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

from agent.analyst.files import words
from agent.analyst.files.cells import cut, cut_span, read_clock
from agent.analyst.files.head import Head
from agent.analyst.files.text import Row
from agent.common.errors import UserError

FEWEST_SLOTS = 4
NUMBERED_SLOTS = (24, 48, 96, 144, 288)
_SLOT = re.compile(r"\d\d?[:h]\d\d.*\d|\d\d?[:h]\d\d(?: ?[ap]m)?|\d\d? ?[ap]m", re.IGNORECASE)


def padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))


def by_interval(file: str, head: Head, rows: Iterable[Row]) -> tuple[Head, Iterable[Row]]:
    """A row for each day, with a column for each interval, becomes a row for each interval."""
    slots = _timed_slots(head.names) or _numbered_slots(file, head.names)
    if not slots:
        return head, rows
    names, first = head.names, min(slots)
    # What follows the intervals is the day's total or quality, and its unit may be theirs.
    rest = [at for at in range(len(names)) if at not in slots]
    kept = [at for at in rest if not (words.TOTAL(names[at]) or words.unit_in(names[at]))]
    said = " ".join([names[first], *head.units[first : first + 1]])
    unit = words.unit_in(said) or words.unit_in(" ".join(filter(words.TOTAL, names)))
    side = "end" if words.END(said) else "of day"
    name = f"value {words.direction(said)} {unit}"
    header = [*(names[at] for at in kept), f"time {side}", " ".join(name.split())]

    def long() -> Iterator[Row]:
        for line, cells in rows:
            cells = padded(cells, len(names))
            start = [cells[at] for at in kept]
            if cells[: len(names)] != names:
                yield from ((line, [*start, slot, cells[at]]) for at, slot in slots.items())

    return replace(head, names=header, units=[]), long()


def _timed_slots(names: list[str]) -> dict[int, str]:
    found = {at: _SLOT.search(name) for at, name in enumerate(names)}
    slots = {at: each[0] for at, each in found.items() if each}
    slots = {at: slot for at, slot in slots.items() if cut_span(slot) or read_clock(slot)}
    if len(slots) < FEWEST_SLOTS:
        return {}
    last = max(slots)
    if not cut_span(slots[last]) and (read_clock(slots[last]) or [1])[0] == 0:
        slots[last] = "24:00"
    return slots


def _numbered_slots(file: str, names: list[str]) -> dict[int, str]:
    found = {at: re.fullmatch(r"\D{0,12}(\d{1,3})\D{0,8}", name) for at, name in enumerate(names)}
    numbers = {at: int(each[1]) for at, each in found.items() if each}
    count = len(numbers)
    if count < 24 or any(b != a + 1 for a, b in pairwise(numbers.values())):
        return {}
    if min(numbers.values()) > 1 or count not in (*NUMBERED_SLOTS, 25, 50, 100):
        return {}
    if count not in NUMBERED_SLOTS:
        cause = f"{file} numbers {count} intervals a day, so their times are not known"
        raise UserError(cause, "put each one's time of day into the header")
    edges = ["{:02}:{:02}".format(*divmod(n * 1440 // count, 60)) for n in range(count + 1)]
    return {
        at: f"{start} - {end}" for at, (start, end) in zip(numbers, pairwise(edges), strict=True)
    }


def span_column(sample: list[Row]) -> int | None:
    """The place of a column such as 00:00-00:15. In 00:00-05:00 the second may be an offset."""
    for at in range(min(len(sample[0][1]), 64)):
        cells = [row[at] for _, row in sample[:20] if len(row) > at]
        spans = [span for cell in cells if (span := cut_span(cell))]
        is_offset = cut(cells[0]) and len({end for _, end in spans}) < min(3, len(spans))
        if len(spans) > len(cells) / 2 and not is_offset:
            return at
    return None


def with_span_cut(head: Head, rows: Iterable[Row], at: int) -> tuple[Head, Iterable[Row]]:
    def widened(cells: list[str], *parts: str) -> list[str]:
        return [*padded(cells, at)[:at], *parts, *cells[at + 1 :]]

    def cut_rows() -> Iterator[Row]:
        known: dict[str, tuple[str, str]] = {}
        for line, cells in rows:
            cell = padded(cells, at + 1)[at]
            if cell not in known:
                known = known if len(known) < 2000 else {}
                known[cell] = cut_span(cell) or (cell, "")
            if cells != head.names:
                yield line, widened(cells, *known[cell])

    name = words.END.removed(words.START.removed(padded(head.names, at + 1)[at]))
    zone = "".join(re.findall(r"(?i)(?:utc|gmt)[-+\d:]*", padded(head.names, at + 1)[at]))
    names = widened(head.names, f"start {zone or name}", f"end {zone or name}")
    return replace(head, names=names, units=widened(head.units, "", "")), cut_rows()
