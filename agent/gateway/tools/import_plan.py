"""Works out what an import would change in the store, without writing anything."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.learning import stored_input
from agent.gateway.pipeline.pipeline import HOME_LOAD, Pipeline
from agent.gateway.store.database import ESTIMATED, IMPORTED, MEASURED, SPREAD, Cell
from agent.gateway.store.history import ABSENT, History
from forecasting.core.arrays import Flags, Floats, Ints
from forecasting.core.time import DAY_S, STEP_S, STEPS_PER_DAY

DECIMALS = 6


@dataclass(frozen=True)
class Addition:
    """What an import brings to one series. Each array has a value for every start."""

    series: str
    starts: range
    values: Floats
    origins: Ints
    old_values: Floats
    old_origins: Ints
    overwrite: bool

    @property
    def same(self) -> Flags:
        is_promoted = (self.old_origins == ESTIMATED) & (self.origins != ESTIMATED)
        return np.asarray((np.abs(self.values - self.old_values) < 10.0**-DECIMALS) & ~is_promoted)

    @property
    def kept(self) -> Flags:
        """Where the stored value stays. An estimate replaces only another estimate."""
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
                        told = stored_input(asset.series(quantity), name)
                        values, _ = self._merged(found.series, found.starts)
                        is_open = found.changed | np.isnan(
                            self._history.read(told, found.starts)[0]
                        )
                        origins = np.full(len(values), ESTIMATED)
                        self.add(told, found.starts, np.where(is_open, values, np.nan), origins)
        signs = {a.series("power_kw"): a.load_sign for a in assets if a.load_sign}
        grid = next((a.series("power_kw") for a in assets if a.settings.kind == "grid"), None)
        parts = [given[name] for name in signs if name in given]
        if grid and parts and HOME_LOAD not in given:
            self._derive_load(grid, signs, parts)

    def _derive_load(self, grid: str, signs: Mapping[str, int], parts: list[Addition]) -> None:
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

        def slots(starts: range) -> Ints:
            return (
                self._site.calendar.local_steps(starts.start, len(starts), STEP_S) % STEPS_PER_DAY
            )

        latest = self._history.span()[-28 * STEPS_PER_DAY :]
        seen = np.concatenate([values, self._history.read(series, latest)[0]])
        known = ~np.isnan(seen)
        places = np.concatenate([slots(starts), slots(latest)])[known]
        counts = np.bincount(places, minlength=STEPS_PER_DAY)
        day = range(starts.stop, starts.stop + DAY_S, STEP_S)
        usual = np.zeros(STEPS_PER_DAY)
        usual[slots(day)] = (
            Pipeline(self._site, day.start).models[series].expect(day.start, STEPS_PER_DAY)
        )
        np.divide(
            np.bincount(places, seen[known], STEPS_PER_DAY), counts, out=usual, where=counts > 0
        )
        return usual[slots(starts)]


def _apply_floor(load_kw: Floats, floor_kw: Floats) -> Floats:
    """Return the load raised to a floor, with its energy kept as far as possible.

    A usual power is too much where its asset was off, and too little where it ran.
    What the floor adds to the first is taken from the second, though never over half of it,
    because the guess may be too large as a whole.
    """
    above = np.maximum(load_kw - floor_kw, 0)
    share = (load_kw - floor_kw).sum() / above.sum() if above.any() else 1.0
    return floor_kw + above * max(float(share), 0.5)


def _inside(part: range, whole: range) -> slice:
    first = (part.start - whole.start) // STEP_S
    return slice(first, first + len(part))
