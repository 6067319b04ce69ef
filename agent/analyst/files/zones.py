"""Converts local times to UTC and back, across both changes of the clocks."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise

import numpy as np

from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S

WEEK_S = 7 * DAY_S


class Zone:
    """Tabulates a zone's UTC offsets over a period, so that whole arrays convert quickly."""

    def __init__(self, zone: tzinfo, first_s: float, last_s: float) -> None:
        offset_s = Calendar(zone).offset_s
        probes = range(int(first_s) - WEEK_S, int(last_s) + 2 * WEEK_S, WEEK_S)
        changes, offsets = [], [offset_s(probes[0])]
        for low, high in pairwise(probes):
            if offset_s(high) != offsets[-1]:
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if offset_s(middle) == offsets[-1] else (low, middle)
                changes.append(high)
                offsets.append(offset_s(high))
        self._changes, self._offsets = np.array(changes, float), np.array(offsets, float)

    def offsets(self, times: Floats) -> Floats:
        return self._offsets[np.searchsorted(self._changes, times, side="right")]

    def candidates(self, local: Floats) -> tuple[Floats, Floats]:
        """Return the offsets before and after a change. They differ only in the hour it moves."""
        edges = self._changes + np.array([self._offsets[:-1], self._offsets[1:]])
        before = self._offsets[np.searchsorted(edges.max(axis=0), local, side="right")]
        return before, self._offsets[np.searchsorted(edges.min(axis=0), local, side="right")]

    def localize(self, local: Floats, columns: list[Floats]) -> tuple[Floats, Flags]:
        """Return the offsets of rows given oldest first, and which lie in the skipped hour.

        Stamps that mark ends may give the moment of a change in the old offset, so that is
        tried too.
        """
        trials = [self._localize(local, columns)]
        near = np.not_equal(*self.candidates(local)) | np.not_equal(*self.candidates(local - 1))
        near &= np.any([np.abs(column) > 0 for column in columns], axis=0)
        if near.any():
            trials.append(self._localize(local - 1, columns))

        def clashes(trial: tuple[Floats, Flags]) -> int:
            times = (local - trial[0])[near]
            return int(trial[1][near].sum()) + len(times) - len(np.unique(times))

        return min(trials, key=clashes)

    def _localize(self, local: Floats, columns: list[Floats]) -> tuple[Floats, Flags]:
        before, after = self.candidates(local)
        repeated = np.flatnonzero(before > after)
        skipped, weeks = before < after, np.searchsorted(self._changes - WEEK_S, local[repeated])
        for week in np.unique(weeks):
            rows = repeated[weeks == week]
            values = np.nan_to_num([column[rows] for column in columns], nan=np.inf).T
            second = rows[_is_second_pass(local[rows], values)]
            before[second] = after[second]
        return before, skipped


def _is_second_pass(local: Floats, values: Floats) -> Flags:
    """Return which rows of the repeated autumn hour belong to its second pass."""
    back = np.flatnonzero(np.diff(local) < 0)
    if len(back) == 1:
        return np.arange(len(local)) > int(back[0])
    # The passes are interleaved, or rows repeat. A time's second value belongs to the second pass.
    second = np.zeros(len(local), bool)
    for time in np.unique(local):
        rows = np.flatnonzero(local == time)
        second[rows] = (values[rows] != values[rows[0]]).any(axis=1)
        if len(rows) > 1 and not second[rows].any():
            second[rows[-1]] = True
    return second


def format_local(local_s: float) -> str:
    return f"{datetime.fromtimestamp(local_s, UTC):%Y-%m-%d %H:%M}"


def offset_name(offset_s: float) -> str:
    hours, minutes = divmod(abs(int(offset_s)) // 60, 60)
    return f"{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"


@dataclass(frozen=True)
class Clocks:
    """Holds times as the rows write them."""

    local: Floats
    offsets: Floats  # NaN where there is none

    def __getitem__(self, rows: Ints | slice) -> "Clocks":
        return Clocks(self.local[rows], self.offsets[rows])


def find_offsets(
    file: str, clocks: Clocks, lines: Ints, columns: list[Floats], zone: tzinfo | None
) -> tuple[Floats, Flags]:
    """Return each row's UTC offset, and whether it is a filler in the hour that clocks skip."""
    local, is_local = clocks.local, np.isnan(clocks.offsets)
    if not is_local.any():
        return clocks.offsets, is_local
    if zone is None:
        where = file if is_local.all() else f"{file} line {lines[is_local.argmax()]}"
        raise UserError(
            f"{where} has local times, without a zone",
            "name it with --timezone, such as Europe/Vienna",
        )
    way = -1 if np.sign(np.diff(local)).sum() < 0 else 1
    table = Zone(zone, local.min(), local.max())
    offsets, skipped = table.localize(local[::way], [column[::way] for column in columns])
    offsets, skipped = np.where(is_local, offsets[::way], clocks.offsets), skipped[::way] & is_local
    for at in np.flatnonzero(skipped):
        if any(abs(column[at]) > 0 for column in columns):
            raise UserError(
                f"{file} line {lines[at]}: the clocks skip {format_local(local[at])} in {zone}",
                "check --timezone: times that ignore summer time need one such as UTC or Etc/GMT-1",
            )
    return offsets, skipped


def lengths_of(
    starts: Clocks, offsets: Floats, ends: Clocks, zone: tzinfo | None, *, same_date: bool
) -> Floats:
    """Return each row's length in seconds. `same_date` means that the ends give no date."""
    lengths = ends.local - starts.local
    if same_date:
        lengths[(lengths < -2 * HOUR_S) | ((lengths <= 0) & (ends.local % DAY_S == 0))] += DAY_S
    # An end such as 00:14 or 00:14:59 is the last moment inside.
    lengths = np.ceil(lengths)
    lengths += lengths % 60 == 59
    is_short = (lengths % 300 == 240) & (starts.local % 300 == 0)
    lengths += 60 * (is_short & (is_short.mean() > 0.5))
    if ((starts.local % DAY_S == 0) & (lengths == 0)).all():
        lengths += DAY_S
    stated = ~np.isnan(ends.offsets)
    found = np.where(stated, lengths + offsets - ends.offsets, lengths)
    if zone is not None and np.isnan(starts.offsets).any() and (known := ~np.isnan(lengths)).any():
        usual = np.median(lengths[known])
        table = Zone(zone, starts.local.min(), ends.local[known].max())
        first, second = (
            lengths + offsets - each for each in table.candidates(starts.local + lengths)
        )
        # Portals write the end of the last interval before a change in either offset.
        is_usual = ((lengths == usual) | (second == usual)) & (usual < DAY_S)
        guessed = np.where(is_usual, usual, np.where(first > 0, first, second))
        found = np.where(stated, found, guessed)
    return np.where(found > 0, found, np.nan)
