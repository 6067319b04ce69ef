"""Works out what an import changes in the store, and writes it, whether or not the agent runs."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from agent.common.contract.site import moment
from agent.common.data_folder import AlreadyRunning, lock_folder
from agent.common.errors import UserError
from agent.gateway.control.channel import LEARNING_S, LearnRequest, ask
from agent.gateway.pipeline.assets.base import LARGEST_KW, Quantity
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.learning import stored_input
from agent.gateway.pipeline.pipeline import HOME_LOAD, Pipeline
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import (
    ABSENT,
    ESTIMATED,
    IMPORTED,
    KEPT_QUARTERS,
    MEASURED,
    SPREAD,
    STORE_ERRORS,
    Cell,
    Store,
)
from agent.gateway.store.history import History, explain_errors
from agent.gateway.store.recovery import open_store
from forecasting.core.arrays import Flags, Floats, Ints, group_means
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY
from forecasting.rls.history import WINDOW_DAYS

DECIMALS = 6


@dataclass(frozen=True)
class Addition:
    """One series' imported values and its stored ones, with an entry for each quarter hour."""

    series: str
    starts: range
    values: Floats
    origins: Ints
    old_values: Floats
    old_origins: Ints
    overwrite: bool

    @property
    def same(self) -> Flags:
        """True where the store has this value already, and not merely as an estimate of it."""
        is_promoted = (self.old_origins == ESTIMATED) & (self.origins != ESTIMATED)
        return np.asarray((np.abs(self.values - self.old_values) < 10.0**-DECIMALS) & ~is_promoted)

    @property
    def kept(self) -> Flags:
        """True where the stored value stays: it was measured, or the new one is an estimate."""
        better: Flags = (self.old_origins == MEASURED) & (not self.overwrite)
        better |= (self.origins == ESTIMATED) & ~np.isin(self.old_origins, (ABSENT, ESTIMATED))
        return better & ~np.isnan(self.values) & ~self.same

    @property
    def changed(self) -> Flags:
        return ~(np.isnan(self.values) | self.same | self.kept)

    def counts(self) -> dict[str, int]:
        is_new = self.old_origins == ABSENT
        flags = self.changed & is_new, self.changed & ~is_new, self.same, self.kept
        names = "added", "replaced", "unchanged", "kept"
        return {name: int(each.sum()) for name, each in zip(names, flags, strict=True)}

    def cells(self) -> Iterator[Cell]:
        for at in np.flatnonzero(self.changed).tolist():
            yield self.series, self.starts[at], float(self.values[at]), int(self.origins[at])


class ImportPlan:
    def __init__(self, site: Site, history: History, *, overwrite: bool) -> None:
        self.additions: list[Addition] = []
        self.notes: list[str] = []
        self._site, self._history, self._overwrite = site, history, overwrite

    def add(self, series: str, starts: range, values: Floats, origins: Ints) -> None:
        old = self._history.read(series, starts)
        values = np.round(values, DECIMALS) + 0.0
        self.additions.append(Addition(series, starts, values, origins, *old, self._overwrite))

    def derive(self) -> None:
        """Add what the pipeline would have derived from these series, had it been running."""
        given = {each.series: each for each in self.additions}
        assets = self._site.build_assets()
        for asset in assets:
            for quantity, guess in asset.forecasts.items():
                for name in guess.inputs:
                    if found := given.get(asset.series(name)):
                        self._copy_input(found, stored_input(asset.series(quantity), name))
        signs = {a.series("power_kw"): a.load_sign for a in assets if a.load_sign}
        grid = next((a.series("power_kw") for a in assets if a.settings.kind == "grid"), None)
        parts = [given[name] for name in signs if name in given]
        if grid and parts and HOME_LOAD not in given:
            self._derive_load(grid, signs, parts)

    def _copy_input(self, found: Addition, copy: str) -> None:
        """Update the copy that a model keeps of its input, where that has changed or is absent."""
        is_due = found.changed | np.isnan(self._history.read(copy, found.starts)[0])
        values = np.where(is_due, self._merged(found.series, found.starts)[0], np.nan)
        self.add(copy, found.starts, values, np.full(len(values), ESTIMATED))

    def _derive_load(self, grid: str, signs: Mapping[str, int], parts: list[Addition]) -> None:
        """Add the home's own load, which is the grid's power less that of the assets."""
        first_s, end_s = min(p.starts.start for p in parts), max(p.starts.stop for p in parts)
        starts = range(first_s, end_s, STEP_S)
        grid_kw = self._merged(grid, starts)[0]
        wanted = np.zeros(len(starts), bool)
        for part in parts:
            wanted[_inside(part.starts, starts)] |= part.changed
        wanted &= ~np.isnan(grid_kw)
        load_kw, is_spread, is_guessed = np.zeros(len(starts)), *np.zeros((2, len(starts)), bool)
        for series, sign in signs.items():
            values, origins = self._merged(series, starts)
            absent = np.isnan(values) & wanted
            if absent.any():
                values = np.where(absent, self._usual(series, starts, values), values)
                self.notes.append(
                    f"{series} has no history for {absent.sum()} of these quarter hours, so its "
                    f"usual power stands in to work out {HOME_LOAD}: import it too if you have it"
                )
            load_kw += sign * values
            is_spread, is_guessed = is_spread | (origins == SPREAD), is_guessed | absent
        load_kw[is_guessed] = _apply_floor(load_kw[is_guessed], np.minimum(grid_kw[is_guessed], 0))
        origins = np.select([is_guessed, is_spread], [ESTIMATED, SPREAD], IMPORTED)
        if wanted.any():
            self.add(HOME_LOAD, starts, np.where(wanted, load_kw, np.nan), origins)

    def _merged(self, series: str, starts: range) -> tuple[Floats, Ints]:
        """Return values and origins as the store will have them after the import."""
        values, origins = self._history.read(series, starts)
        for each in (each for each in self.additions if each.series == series):
            places, changed = _inside(each.starts, starts), each.changed
            values[places] = np.where(changed, each.values, values[places])
            origins[places] = np.where(changed, each.origins, origins[places])
        return values, origins

    def _usual(self, series: str, starts: range, values: Floats) -> Floats:
        """Return the mean by time of day, in this period and the last weeks, or else the prior."""
        calendar = self._site.calendar

        def slots(starts: range) -> Ints:
            return calendar.local_steps(starts.start, len(starts), STEP_S) % STEPS_PER_DAY

        latest = self._history.starts[-28 * STEPS_PER_DAY :]
        seen = np.concatenate([values, self._history.read(series, latest)[0]])
        means = group_means(seen, np.concatenate([slots(starts), slots(latest)]), STEPS_PER_DAY)
        day = range(starts.stop, starts.stop + DAY_S, STEP_S)
        usual = np.zeros(STEPS_PER_DAY)
        prior = Pipeline(self._site, day.start).models[series]
        usual[slots(day)] = prior.expect(day.start, STEPS_PER_DAY)
        return np.where(np.isnan(means), usual, means)[slots(starts)]


def _apply_floor(load_kw: Floats, floor_kw: Floats) -> Floats:
    """Return the load raised to a floor, with its energy kept as far as possible.

    The load was derived from an asset's usual power, so it is too low where the asset was off
    and too high where it ran. What the floor adds to the low values is taken from the high ones,
    but never over half of them, because the usual power may be too large as a whole.
    """
    above = np.maximum(load_kw - floor_kw, 0)
    share = (load_kw - floor_kw).sum() / above.sum() if above.any() else 1.0
    return floor_kw + above * max(float(share), 0.5)


def _inside(part: range, whole: range) -> slice:
    first = (part.start - whole.start) // STEP_S
    return slice(first, first + len(part))


def allowed_ranges(site: Site) -> dict[str, Quantity]:
    """Return the allowed range of every series that the agent would store."""
    ranges: dict[str, Quantity] = {}
    for asset in site.build_assets():
        derived = dict.fromkeys(asset.forecasts, Quantity(0, LARGEST_KW))
        if "circulation" in asset.reads:
            derived["circulation_kw"] = Quantity(0, LARGEST_KW)
        ranges |= {asset.series(name): each for name, each in (derived | asset.reads).items()}
        if asset.settings.kind == "grid":
            ranges[HOME_LOAD] = asset.reads["power_kw"]
    return ranges


def select_values(
    file: str, name: str, series: Series, is_spread: Flags, allowed: Quantity, now_s: float
) -> tuple[tuple[range, Floats, Ints], list[str]]:
    """Check a file's series. Return the starts, values and origins to store, and notes."""
    values, notes = series.values, []
    if (wrong := (values < allowed.lowest) | (values > allowed.highest)).any():
        at = int(wrong.argmax())
        raise UserError(
            f"{name} would be {values[at]:g} at {moment(series.time_s(at)):%Y-%m-%d %H:%M} UTC, "
            f"outside {allowed.lowest:g} to {allowed.highest:g}",
            "check --unit, --column and --series, or empty that cell",
        )
    end = min(len(values), math.floor((now_s - series.start_s) / STEP_S))
    # A portal may fill up today. Anything later would put the store ahead of the clock.
    if end <= 0 or series.end_s > now_s + DAY_S:
        cause = f"{file} reaches into the future, to {moment(series.end_s):%Y-%m-%d %H:%M} UTC"
        raise UserError(cause, "check the order of day and month, and this computer's clock")
    first = max(0, end - KEPT_QUARTERS)
    if end < len(values):
        notes.append(f"{len(values) - end} quarter hours have not ended yet, and are left out")
    if first:
        days = KEPT_QUARTERS * STEP_S // DAY_S
        notes.append(f"the store keeps {days} days, so older ones are left out")
    if (age := (now_s - series.end_s) // DAY_S) > WINDOW_DAYS / 2:
        notes.append(f"it ends {age:.0f} days ago, and habits come from the last {WINDOW_DAYS}")
    if is_spread.any():
        notes.append("coarser steps are spread evenly over quarter hours, with their energy kept")
    starts = range(series.time_s(first), series.time_s(end), STEP_S)
    origins = np.where(is_spread, SPREAD, IMPORTED)
    return (starts, values[first:end], origins[first:end]), notes


def prepare(folder: Path) -> list[str]:
    """Create the store, or repair it as the agent would. Return notes for the user.

    Root first becomes the folder's owner, since root's files would shut the agent out.
    """
    with suppress(OSError):
        owner = folder.stat()
        if os.geteuid() == 0 and owner.st_uid != 0:
            os.setgroups([])
            os.setgid(owner.st_gid)
            os.setuid(owner.st_uid)
    with explain_errors(folder), suppress(AlreadyRunning), lock_folder(folder):
        store, repair = open_store(folder, check=True)
        store.close()
        return [repair.message] if repair else []
    return []


def write(folder: Path, additions: Iterable[Addition], *, overwrite: bool) -> list[str]:
    """Write all additions or none, and return notes. SQLite's lock keeps the agent apart."""
    changes = [each for each in additions if each.changed.any()]
    if not changes:
        return []
    backup, days, ends = Backup(folder), set[int](), dict[str, int]()
    with explain_errors(folder), closing(Store(folder)) as store:
        for each in changes:
            starts = np.array(each.starts)[each.changed]
            days.update((starts // DAY_S).tolist())
            name = each.series.partition(":")[0]
            ends[name] = max(int(starts[-1]) + STEP_S, ends.get(name, 0))
        backup.drop_days(store, days)
        try:
            cells = chain(*(each.cells() for each in changes))
            store.add_imported(cells, ends, overwrite=overwrite)
        finally:
            notes = []
            try:
                backup.sync_with(store)
            except STORE_ERRORS:
                notes.append("the backup is not up to date yet; the agent will see to it")
    return notes


def notify_agent(folder: Path) -> str:
    """Ask a running agent to learn the import, and return a line that says how that went."""
    try:
        answer = ask(folder, LearnRequest(), LEARNING_S + 5)
    except UserError:
        answer = b"false"
    if answer is None:
        return "The agent will learn it when it starts."
    return "The agent has learnt it." if answer == b"true" else "The agent will learn it shortly."
