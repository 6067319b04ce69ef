"""Saves a pipeline and brings it back.

Models are large, so they are written once a day. What they learnt since is learnt again from
the stored quarter hours, which gives the same state to the last bit.
"""

import sqlite3
from collections import deque
from collections.abc import Iterable

import msgspec

from agent.site.learning import stored_input
from agent.site.messages import STEP_S, Problem
from agent.site.pipeline import Pipeline, Quarter
from agent.store.database import Store, unusable
from forecasting.arrays import DAY_S

PIPELINE_VERSION = "1"
MODELS_EVERY_S = DAY_S
RELEARN_S = 400 * DAY_S
MOST_UNSAVED = 7 * DAY_S // STEP_S


class Keeper:
    def __init__(self, store: Store, pipeline: Pipeline) -> None:
        self.problem: Problem | None = None
        self._store = store
        self._pipeline = pipeline
        self._unsaved: deque[Quarter] = deque(maxlen=MOST_UNSAVED)
        self._saved: dict[str, bytes] = {}
        self._models_saved_s = 0

    def restore(self) -> None:
        try:
            parts = {
                name: self._store.state(name, PIPELINE_VERSION) for name in self._pipeline.state()
            }
            if parts["intake"]:
                self._pipeline.restore({name: part or {} for name, part in parts.items()})
            open_s = self._models_saved_s = self._pipeline.open_s
            for series, model in self._pipeline.models.items():
                from_s, until_s = open_s - RELEARN_S, self._pipeline.taught_s(series)
                if saved := self._store.state(f"model {series}", self._version(series)):
                    model.restore(saved["model"])
                    from_s = max(from_s, saved["until_s"])
                inputs = {
                    name: self._store.series(stored_input(series, name), from_s, until_s)
                    for name in model.inputs
                }
                model.learn(from_s, self._store.series(series, from_s, until_s), inputs)
                self._models_saved_s = min(self._models_saved_s, from_s)
        except (sqlite3.Error, msgspec.DecodeError) as error:
            raise unusable(self._store.path, error) from None

    def save(self, quarters: Iterable[Quarter] = ()) -> None:
        """A failure becomes `problem`, and the quarter hours wait for the next try."""
        self._unsaved.extend(quarters)
        open_s = self._pipeline.open_s
        try:
            parts = {
                name: msgspec.json.encode(part) for name, part in self._pipeline.state().items()
            }
            changed = {
                name: (PIPELINE_VERSION, text)
                for name, text in parts.items()
                if self._saved.get(name) != text
            }
            self._store.save(self._unsaved, changed)
            self._unsaved.clear()
            self._saved = parts
            if open_s - self._models_saved_s >= MODELS_EVERY_S:
                # One at a time, because a state as plain numbers takes room in memory.
                for series, model in self._pipeline.models.items():
                    state = msgspec.json.encode(
                        {"until_s": self._pipeline.taught_s(series), "model": model.state()}
                    )
                    self._store.save((), {f"model {series}": (self._version(series), state)})
                self._models_saved_s = open_s
        except sqlite3.Error as error:
            fault = unusable(self._store.path, error)
            self.problem = Problem("store", fault.cause, fault.remedy)
        else:
            self.problem = None

    def _version(self, series: str) -> str:
        """A model's history is laid out by the local clock, so it fits one zone only."""
        model, site = self._pipeline.models[series], self._pipeline.site
        kind = getattr(site.assets.get(series.partition(".")[0]), "kind", "home")
        return f"{model.name} {model.version} {kind} {site.calendar.zone}"
