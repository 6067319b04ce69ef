"""Trains models on stored history, in pieces short enough for a slow gateway's watchdog.

A model cannot take older history after newer. So when its past changes, a replacement is trained
beside it, and takes over once it has caught up. The size of the pieces does not affect the result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import msgspec
import numpy as np

from agent.gateway.pipeline.parts import encode
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.arrays import Floats, State
from forecasting.core.model import SPREAD, Model
from forecasting.core.time import DAY_S
from forecasting.reference.registry import DEFAULT_MODEL

WINDOW_S = 400 * DAY_S  # A fresh model is trained on this much history.
PIECE_S = 30 * DAY_S


class TrainingData(Protocol):
    """The plain values that training needs. The runtime hands in the store."""

    @property
    def end_s(self) -> int: ...
    def first_from(self, start_s: float) -> int | None: ...
    def series(self, name: str, start_s: int, end_s: int) -> Floats: ...
    def spread(self, name: str, start_s: int, end_s: int) -> Floats: ...
    def saved_state(self, name: str) -> tuple[str, State | None] | None: ...
    def last_import(self, series: str) -> tuple[int, float] | None: ...


@dataclass
class _Job:
    series: str
    model: Model
    market: str | None
    import_revision: list[int] | None
    next_s: int
    window_end_s: int = 0


class Trainer:
    """Retrains outdated models on stored history, a piece at a time.

    Every closed quarter hour must be in the data that a method is given.
    """

    def __init__(self, pipeline: Pipeline, on_misfit: Callable[[str, Exception], None]) -> None:
        self.saved_until_s = 0  # Every model's saved state reaches at least this far.
        self._pipeline, self._learning, self._on_misfit = pipeline, pipeline.learning, on_misfit
        self._import_revisions: dict[str, list[int] | None] = {}  # What each model has learnt.
        self._imported: list[str] = []
        self._job: _Job | None = None

    @property
    def pending(self) -> list[str]:
        """The series whose history an import, a late notice or a new price market has changed."""
        return [*self._learning.outdated, *self._imported]

    def restore(self, data: TrainingData, pulse: Callable[[], None]) -> None:
        """Bring a fresh pipeline's models up to date, calling `pulse` after each piece."""
        self.saved_until_s = self._pipeline.open_s
        for series, model in self._pipeline.models.items():
            job = self._start(data, series, model, self._pipeline.trained_until_s(series))
            while self._train_piece(data, job, PIECE_S):
                pulse()
            self._import_revisions[series] = job.import_revision

    def look_for_imports(self, data: TrainingData) -> list[str]:
        """Queue and return the series that have imported history which their models lack."""
        found = {series: self._import_revision(data, series) for series in self._pipeline.models}
        self._imported = [s for s in found if found[s] != self._import_revisions.get(s)]
        if self._job and self._job.import_revision != found[self._job.series]:
            self._job = None
        return list(self._imported)

    def history_changed(self, start_s: int) -> None:
        """Start the replacement again if it has already learnt the changed quarter hour."""
        if self._job and self._job.next_s > start_s:
            self._job = None

    def train(self, data: TrainingData) -> None:
        """Train the pending models on at most `PIECE_S` of history in all."""
        left_s = PIECE_S
        while self.pending and left_s > 0:
            if not self._job or self._job.market != self._learning.market:
                series = self._job.series if self._job else self.pending[0]
                valid_s = self._learning.outdated.get(series, 0)
                self._job = self._start(data, series, self._learning.fresh(series), valid_s)
                left_s -= DAY_S  # Restoring a saved model takes time too.
            job = self._job
            left_s -= self._train_piece(data, job, max(left_s, DAY_S))
            if self._piece_start(data, job) is None:
                self._learning.adopt(job.series, job.model)
                self._import_revisions[job.series], self._job = job.import_revision, None
                self._imported = [each for each in self._imported if each != job.series]

    def model_states(self) -> Iterator[tuple[str, tuple[str, bytes]]]:
        """Yield each model's row name, version and JSON, one at a time to save memory."""
        for series, model in self._pipeline.models.items():
            state = {
                "until_s": self._pipeline.trained_until_s(series),
                "edition": self._import_revisions.get(series),
                "model": model.state(lambda piece: msgspec.Raw(encode(piece))),
            }
            yield f"model {series}", (self._version(series), encode(state))

    def _start(self, data: TrainingData, series: str, model: Model, valid_until_s: int) -> _Job:
        """Return a job that goes on from the saved model, if that ends by `valid_until_s`."""
        open_s, revision = self._pipeline.open_s, self._import_revision(data, series)
        from_s = min(open_s, data.end_s or open_s) - WINDOW_S
        row = data.saved_state(name := f"model {series}") if valid_until_s else None
        if row and row[0] == self._version(series):
            saved = row[1] or {}
            try:
                if fits := saved["edition"] == revision and saved["until_s"] <= valid_until_s:
                    self._check_model(series, saved)
            except Exception as error:  # A wrong shape can provoke any error.
                self._on_misfit(name, error)
                fits = False
            if fits:
                model.restore(saved["model"])
                from_s = max(from_s, int(saved["until_s"]))
        self.saved_until_s = min(self.saved_until_s, from_s)
        return _Job(series, model, self._learning.market, revision, from_s)

    def _check_model(self, series: str, saved: State) -> None:
        """Raise if a saved model does not fit. It is tried on a spare one."""
        spare = self._learning.fresh(series)
        if saved["model"].keys() != spare.state().keys():
            raise ValueError("its keys are not the expected ones")
        spare.restore(saved["model"])
        if isinstance(spare, DEFAULT_MODEL):  # Others would be fitted for this, which is slow.
            unknown = {name: np.full(1, np.nan) for name in spare.inputs}
            spare.forecast(saved["until_s"], 1, unknown)
            spare.learn(saved["until_s"], np.zeros(1), unknown)

    def _piece_start(self, data: TrainingData, job: _Job) -> int | None:
        """Return where a job goes on, or None if it has caught up.

        Gaps within a window are learnt as gaps. Those between two windows are skipped, such as
        the empty years after a leap of the date.
        """
        start_s = job.next_s if job.next_s < job.window_end_s else data.first_from(job.next_s)
        is_due = start_s is not None and start_s < self._pipeline.trained_until_s(job.series)
        return start_s if is_due else None

    def _train_piece(self, data: TrainingData, job: _Job, most_s: int) -> int:
        """Train a job's model on its next piece, and return how many seconds that covered."""
        if (start_s := self._piece_start(data, job)) is None:
            return 0
        if start_s >= job.window_end_s:
            job.window_end_s = start_s + WINDOW_S
        end_s = min(start_s + most_s, job.window_end_s, self._pipeline.trained_until_s(job.series))
        read = partial(data.series, start_s=start_s, end_s=end_s)
        values, inputs = self._learning.training_data(job.series, job.model, read)
        if (spread := data.spread(job.series, start_s, end_s)).any():
            inputs[SPREAD] = spread
        job.model.learn(start_s, values, inputs)
        job.next_s = end_s
        return end_s - start_s

    def _import_revision(self, data: TrainingData, series: str) -> list[int] | None:
        """Return the last import's number, and whether the model has got past all of it."""
        if not (found := data.last_import(series)):
            return None
        return [found[0], int(found[1] <= self._pipeline.trained_until_s(series))]

    def _version(self, series: str) -> str:
        """Return what a saved model must match. Its history is laid out by the local clock."""
        version, site = self._learning.version(series), self._pipeline.site
        kind = getattr(site.assets.get(series.partition(".")[0]), "kind", "home")
        return f"{version} {kind} {site.calendar.zone}"
