"""Saves a pipeline to a store, and restores it from there.

Models are large, so they are written once a day. What they learnt since is learnt again from
the stored quarter hours, which gives the same state to the last bit.
"""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from agent.common.contract.site import Problem
from agent.gateway.pipeline.pipeline import Pipeline, Quarter
from agent.gateway.pipeline.training import Trainer
from agent.gateway.runtime.saved_parts import note_loss, restore_parts, row_names, rows_of
from agent.gateway.store.backup import Backup, Unsaved, no_pulse
from agent.gateway.store.database import KEPT_QUARTERS, STORE_ERRORS, Row, Store, is_damage
from agent.gateway.store.schema import FILE_NAME
from forecasting.core.time import DAY_S


class StateSaver:
    """Saves one pipeline, also across a reopened store, so that nothing is learnt twice."""

    def __init__(
        self,
        store: Store,
        pipeline: Pipeline,
        unsaved: Unsaved | None = None,
        pulse: Callable[[], None] = no_pulse,
    ) -> None:
        self.store_error: Exception | None = None
        self.backup_error: OSError | None = None
        self.trainer = Trainer(pipeline, self._note_loss)
        self._store, self._pipeline, self._pulse = store, pipeline, pulse
        self._backup = Backup(store.path.parent, pulse)
        self._unsaved = unsaved or Unsaved()
        self._saved: dict[str, tuple[str, bytes]] = {}
        self._started_s = self._saved_open_s = pipeline.open_s
        self._tidied_s = 0

    @property
    def problem(self) -> Problem | None:
        error = self.store_error or self.backup_error
        return store_problem(self._store.path.parent, error) if error else None

    def restore(self) -> None:
        """Restore all that fits into a fresh pipeline. Raises only STORE_ERRORS."""
        restore_parts(self._store, self._pipeline, self._started_s)
        self._saved_open_s = self._pipeline.open_s
        self.trainer.restore(self._store, self._pulse)

    def reopened(self, store: Store, *, is_new: bool) -> None:
        """Go on with another connection. A new or rebuilt file may lack the models."""
        self._store, self._saved = store, {}
        if is_new:
            self.trainer.saved_until_s = self._tidied_s = 0

    def save(
        self, quarters: Iterable[Quarter] = (), messages: Mapping[int, bytes | None] | None = None
    ) -> bool:
        """Save what has changed, and return whether that worked. If not, it stays queued."""
        self._unsaved.extend(map(row_of, quarters))
        if corrections := self._pipeline.learning.corrections:
            self._unsaved.extend(Row(start_s, {}, marks) for start_s, marks in corrections.items())
            self.trainer.history_changed(min(corrections))
            corrections.clear()
        open_s, is_stored, self.store_error = self._pipeline.open_s, False, None
        parts = rows_of(self._pipeline)
        changed: dict[str, tuple[str, bytes] | None] = {
            name: row for name, row in parts.items() if self._saved.get(name) != row
        }
        try:
            if not self._saved:
                # The first save deletes the rows of an older layout, and of removed assets.
                changed |= dict.fromkeys(row_names(self._store) - parts.keys())
            if open_s - self._saved_open_s > DAY_S:  # The date may be wrong.
                self._store.keep_states_before_leap()
            self.backup_error = self._unsaved.write(self._store, self._backup, changed, messages)
            self._saved, self._saved_open_s, is_stored = parts, open_s, True
            self.trainer.train(self._store)  # This usually settles a late notice at once.
            self._save_daily(open_s)
        except STORE_ERRORS as error:
            self.store_error = error.with_traceback(None)
        return is_stored

    def _save_daily(self, open_s: int) -> None:
        # An outdated model must not overwrite the state that its replacement starts from.
        if open_s - self.trainer.saved_until_s >= DAY_S and not self.trainer.pending:
            for name, state in self.trainer.model_states():
                self._store.save((), {name: state})
                self._pulse()
            self.trainer.saved_until_s = open_s
        if open_s - self._tidied_s >= DAY_S:
            self._store.prune(KEPT_QUARTERS)
            try:
                self._backup.sync_with(self._store)
                self._tidied_s = open_s
            except OSError as error:
                self.backup_error = error.with_traceback(None)

    def _note_loss(self, name: str, cause: Exception) -> None:
        note_loss(self._pipeline, name, cause, max(self._started_s, self._pipeline.open_s))


def row_of(quarter: Quarter) -> Row:
    """Return what is stored of a quarter hour: neither gaps nor values that may be revised."""

    def settled(values: Mapping[str, float | None]) -> dict[str, float]:
        return {
            name: value
            for name, value in values.items()
            if value is not None and value == value and name not in quarter.provisional
        }

    return Row(quarter.start_s, settled(quarter.values), settled(quarter.estimates))


def store_problem(folder: Path, error: Exception) -> Problem:
    if is_damage(error):
        return Problem("store", f"{folder / FILE_NAME} is damaged", "it is restored by itself")
    reason = getattr(error, "strerror", None) or error
    remedy = "free some space, and check that the disk is not read-only; it then goes on by itself"
    return Problem("store", f"cannot write to {folder}: {reason}", remedy)
