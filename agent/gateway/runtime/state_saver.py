"""Saves a pipeline and brings it back.

Models are large, so they are written once a day. What they learnt since is learnt again from
the stored quarter hours, which gives the same state to the last bit.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from agent.common.contract.site import Problem
from agent.gateway.pipeline.parts import encode
from agent.gateway.pipeline.pipeline import Pipeline, Quarter
from agent.gateway.runtime.saved_parts import note_loss, restore_parts, row_names, rows_of
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import EDITION_VERSION, STORE_ERRORS, Row, Store, is_damage
from agent.gateway.store.schema import FILE_NAME
from agent.gateway.store.unsaved import Unsaved
from forecasting.core.arrays import State
from forecasting.core.model import SPREAD, Model
from forecasting.core.time import DAY_S, STEP_S
from forecasting.reference.registry import DEFAULT_MODEL

RELEARN_S = 400 * DAY_S
KEPT_QUARTERS = 3 * 366 * DAY_S // STEP_S
LEAP_S = DAY_S
LONG_LESSON_S = 60 * DAY_S


class StateSaver:
    def __init__(self, store: Store, pipeline: Pipeline, unsaved: Unsaved | None = None) -> None:
        self.problem: Problem | None = None
        self.found_damage = False
        self._store = store
        self._pipeline = pipeline
        self._unsaved = unsaved or Unsaved()
        self._saved: dict[str, tuple[str, bytes]] = {}
        self._started_s = pipeline.open_s
        self._editions: dict[str, list[int] | None] = {}  # as each model has learnt them
        self._saved_open_s = pipeline.open_s
        self._models_saved_s = self._tidied_s = 0

    def restore(self) -> None:
        """Restore all that fits into a fresh pipeline. Raises only STORE_ERRORS."""
        restore_parts(self._store, self._pipeline, self._started_s)
        self._models_saved_s = self._saved_open_s = self._pipeline.open_s
        for series, model in self._pipeline.models.items():
            self._editions[series] = self._edition(series)
            from_s = self._recall(series, model, self._pipeline.trained_until_s(series))
            self._models_saved_s = min(self._models_saved_s, from_s)
            self._teach(series, model, from_s)

    def learn_imports(self) -> list[str]:
        """Teach anew each model whose history has changed. All quarter hours must be stored."""
        models = self._pipeline.models
        changed = [
            series for series in models if self._edition(series) != self._editions.get(series)
        ]
        for series in changed:
            self.relearn(series)
        return changed

    def relearn(self, series: str, sound_until_s: int = 0) -> int:
        """A model cannot take older history after newer, so a fresh one learns it.

        It starts from the saved model, if that has learnt nothing after `sound_until_s`. Returns
        how many seconds of history it was taught.
        """
        model, edition = self._pipeline.learning.fresh(series), self._edition(series)
        from_s = self._recall(series, model, sound_until_s)
        self._teach(series, model, from_s)
        self._pipeline.learning.adopt(series, model)
        self._editions[series] = edition
        self._models_saved_s = min(self._models_saved_s, from_s)
        return self._store.end_s - (self._store.first_from(from_s) or self._store.end_s)

    def save(
        self, quarters: Iterable[Quarter] = (), letters: Mapping[int, bytes | None] | None = None
    ) -> bool:
        """Whether they reached the store. If not, they wait for the next try, with a `problem`."""
        self._unsaved.extend(quarters)
        open_s, is_stored = self._pipeline.open_s, False
        parts = rows_of(self._pipeline)
        changed: dict[str, tuple[str, bytes] | None] = {
            name: row for name, row in parts.items() if self._saved.get(name) != row
        }
        try:
            if (
                not self._saved
            ):  # Rows of an older layout, or of a removed asset, go with this save.
                changed |= dict.fromkeys(row_names(self._store) - parts.keys())
            if open_s - self._saved_open_s > LEAP_S:  # the date may be wrong
                self._store.keep_states_before_leap()
            failure: Exception | None = self._unsaved.write(self._store, changed, letters)
            self._saved, self._saved_open_s, is_stored = parts, open_s, True
            self._mend()
            self._daily(open_s)
        except STORE_ERRORS as error:
            failure = error.with_traceback(None)
        self.problem = unusable(self._store.path.parent, failure) if failure else None
        self.found_damage = failure is not None and is_damage(failure)
        return is_stored

    def _mend(self) -> None:
        """After a late notice of an activation, or a change of the market for prices."""
        learning = self._pipeline.learning
        if rows := [Row(s, {}, values) for s, values in sorted(learning.corrections.items())]:
            Backup(self._store.path.parent).append(rows)
            self._store.add(rows)
            learning.corrections.clear()
        for series, sound_until_s in list(learning.outdated.items()):
            if self.relearn(series, sound_until_s) > LONG_LESSON_S:
                break  # the others wait for the next save, or a slow gateway's watchdog would bite

    def _recall(self, series: str, model: Model, until_s: int) -> int:
        """Restore the saved model, if it fits and ends by then. Returns where to teach on from."""
        open_s = self._pipeline.open_s
        from_s = min(open_s, self._store.end_s or open_s) - RELEARN_S
        row = self._store.saved_state(name := f"model {series}") if until_s else None
        if not row or row[0] != self._version(series):
            return from_s
        saved, edition = row[1] or {}, self._edition(series)
        try:
            if saved["edition"] != edition or saved["until_s"] > until_s:
                return from_s
            self._try_model(series, saved)
        except Exception as error:  # A wrong shape can provoke any error.
            note_loss(self._pipeline, name, error, max(self._started_s, open_s))
            return from_s
        model.restore(saved["model"])
        return max(from_s, int(saved["until_s"]))

    def _try_model(self, series: str, saved: State) -> None:
        """Raise if a saved model does not fit. A spare one takes the risk."""
        spare = self._pipeline.learning.fresh(series)
        if saved["model"].keys() != spare.state().keys():
            raise ValueError("its keys are not the expected ones")
        spare.restore(saved["model"])
        if isinstance(spare, DEFAULT_MODEL):  # Others would be trained for this, which is slow.
            unknown = {name: np.full(1, np.nan) for name in spare.inputs}
            spare.forecast(saved["until_s"], 1, unknown)
            spare.learn(saved["until_s"], np.zeros(1), unknown)

    def _teach(self, series: str, model: Model, from_s: int) -> None:
        until_s = self._pipeline.trained_until_s(series)
        # In pieces, which passes over the empty years after a leap of the date.
        while (first_s := self._store.first_from(from_s)) is not None and first_s < until_s:
            from_s = min(until_s, first_s + RELEARN_S)
            read = partial(self._store.series, start_s=first_s, end_s=from_s)
            values, inputs = self._pipeline.learning.lessons(series, model, read)
            if (spread := self._store.spread(series, first_s, from_s)).any():
                inputs[SPREAD] = spread
            model.learn(first_s, values, inputs)

    def _edition(self, series: str) -> list[int] | None:
        """The series' last import, and whether all of it lies where the model has got to."""
        found = self._store.state(edition_name(series), EDITION_VERSION)
        match found:
            case {"number": int(number), "until_s": int(until_s) | float(until_s)}:
                return [number, int(until_s <= self._pipeline.trained_until_s(series))]
        return None

    def _daily(self, open_s: int) -> None:
        if open_s - self._models_saved_s >= DAY_S:
            # One at a time, because a state as plain numbers takes room in memory.
            for series, model in self._pipeline.models.items():
                taught = {
                    "until_s": self._pipeline.trained_until_s(series),
                    "edition": self._editions.get(series),
                }
                state = encode(taught | {"model": model.state()})
                self._store.save((), {f"model {series}": (self._version(series), state)})
            self._models_saved_s = open_s
        if open_s - self._tidied_s >= DAY_S:
            self._store.prune(KEPT_QUARTERS)
            Backup(self._store.path.parent).follow(self._store)
            self._tidied_s = open_s

    def _version(self, series: str) -> str:
        """A model's history is laid out by the local clock, so it fits one zone only."""
        version, site = self._pipeline.learning.version(series), self._pipeline.site
        kind = getattr(site.assets.get(series.partition(".")[0]), "kind", "home")
        return f"{version} {kind} {site.calendar.zone}"


def edition_name(series: str) -> str:
    """Of the state that every import renews, which outdates a saved model."""
    return f"imported {series}"


def unusable(folder: Path, error: Exception) -> Problem:
    if is_damage(error):
        return Problem("store", f"{folder / FILE_NAME} is damaged", "it is restored by itself")
    reason = getattr(error, "strerror", None) or error
    remedy = "free some space, and check that the disk is not read-only; it then goes on by itself"
    return Problem("store", f"cannot write to {folder}: {reason}", remedy)
