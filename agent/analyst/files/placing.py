"""Gives a register's rows their times in UTC, and their lengths where they state an end."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from agent.analyst.files.zones import Zone, wall
from agent.common.errors import UserError
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import DAY_S, HOUR_S


@dataclass(frozen=True)
class Clocks:
    """As the rows give them."""

    local: Floats
    offsets: Floats  # NaN where there is none

    def __getitem__(self, rows: Ints | slice) -> "Clocks":
        return Clocks(self.local[rows], self.offsets[rows])


def place(
    file: str, clocks: Clocks, lines: Ints, columns: list[Floats], zone: tzinfo | None
) -> tuple[Floats, Flags]:
    """Each row's offset, and whether it only fills the hour that the clocks skip."""
    local, unplaced = clocks.local, np.isnan(clocks.offsets)
    if not unplaced.any():
        return clocks.offsets, unplaced
    if zone is None:
        where = file if unplaced.all() else f"{file} line {lines[unplaced.argmax()]}"
        raise UserError(
            f"{where} has local times, without a zone",
            "name it with --timezone, such as Europe/Vienna",
        )
    way = -1 if np.sign(np.diff(local)).sum() < 0 else 1
    table = Zone(zone, local.min(), local.max())
    offsets, never = table.place(local[::way], [column[::way] for column in columns])
    offsets, never = np.where(unplaced, offsets[::way], clocks.offsets), never[::way] & unplaced
    for at in np.flatnonzero(never):
        if any(abs(column[at]) > 0 for column in columns):
            raise UserError(
                f"{file} line {lines[at]}: the clocks skip {wall(local[at])} in {zone}",
                "check --timezone: times that ignore summer time need one such as UTC or Etc/GMT-1",
            )
    return offsets, never


def lengths_of(
    starts: Clocks, offsets: Floats, ends: Clocks, zone: tzinfo | None, *, same_date: bool
) -> Floats:
    """`same_date` is for an end that is only a time of day."""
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
