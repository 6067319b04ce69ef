"""Saves a pipeline to its store and restores it. Whatever the disk does, there is a pipeline.

Models are large, so they are written once a day. What they learnt since is learnt again from
the stored quarter hours, which gives the same state to the last bit.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from agent.common.contract.site import Problem
from agent.common.data_folder import FileNameNumber
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import Pipeline, Quarter
from agent.gateway.pipeline.training import Trainer
from agent.gateway.runtime.saved_parts import note_loss, restore_parts, row_names, rows_of
from agent.gateway.store.backup import Backup, Unsaved, no_pulse
from agent.gateway.store.database import (
    KEPT_QUARTERS,
    STORE_ERRORS,
    Messages,
    Row,
    States,
    Store,
    is_damage,
)
from agent.gateway.store.recovery import open_copy, open_store
from agent.gateway.store.schema import FILE_NAME
from forecasting.core.time import DAY_S, STEP_S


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
        self._saved: dict[str, int] = {}  # A hash of each row is kept, as a copy would be large.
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

    def save(self, quarters: Iterable[Quarter] = (), messages: Messages | None = None) -> bool:
        """Save what has changed, and return whether that worked. If not, it stays queued."""
        self._unsaved.extend(map(row_of, quarters))
        if corrections := self._pipeline.learning.corrections:
            self._unsaved.extend(Row(start_s, {}, marks) for start_s, marks in corrections.items())
            self.trainer.history_changed(min(corrections))
            corrections.clear()
        open_s, is_stored, self.store_error = self._pipeline.open_s, False, None
        hashes: dict[str, int] = {}
        changed: States = {}
        for name, row in rows_of(self._pipeline):
            hashes[name] = hash(row)
            if hashes[name] != self._saved.get(name):
                changed[name] = row
        try:
            if not self._saved:
                # The first save deletes the rows of an older layout, and of removed assets.
                changed |= dict.fromkeys(row_names(self._store) - hashes.keys())
            if open_s - self._saved_open_s > DAY_S:  # The date may be wrong.
                self._store.keep_states_before_leap()
            self.backup_error = self._unsaved.write(self._store, self._backup, changed, messages)
            self._saved, self._saved_open_s, is_stored = hashes, open_s, True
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


class Persistence:
    """Opens, repairs and reopens the store. Only a store from a newer release raises.

    Any call may replace `pipeline`. Long work calls `pulse` between its pieces.
    """

    def __init__(
        self, folder: Path, site: Site, now_s: float, pulse: Callable[[], None] = no_pulse
    ) -> None:
        self.pipeline = Pipeline(site, now_s)
        self.store_error: Exception | None = None
        # The caller takes and empties these two.
        self.repairs: list[Problem] = []
        self.found_messages: dict[int, bytes] = {}
        self.stored_messages: dict[int, bytes] = {}
        self._folder, self._site, self._pulse = folder, site, pulse
        self._backup = Backup(folder, pulse)
        self._store: Store | None = None
        self._saver: StateSaver | None = None
        self._unsaved = Unsaved()
        self._imported: list[str] = []
        self._needs_check = True
        self._sent_before = range(0)
        self._delivered = FileNameNumber(folder, "delivered")
        self._open(now_s)

    @property
    def problem(self) -> Problem | None:
        error = self.store_error or (self._saver and self._saver.backup_error)
        return store_problem(self._folder, error) if error else None

    @property
    def is_training(self) -> bool:
        """Whether `train` has work. It waits until all that the pipeline learnt is stored."""
        is_stored = not (self.store_error or self.pipeline.learning.corrections)
        return bool(is_stored and self._saver and self._saver.trainer.pending)

    def close(self) -> None:
        if self._store:
            self._store.close()
        self._store = None

    def save(
        self, now_s: float, quarters: Iterable[Quarter], messages: Mapping[int, bytes]
    ) -> None:
        """Save the pipeline, and look for imports. `messages` are all that wait for the broker."""
        self._unsaved.extend(map(row_of, quarters))
        if self.store_error:
            self._open(now_s)
        if not (self._store and self._saver):
            return
        waiting = self.found_messages | dict(messages)
        changes = {
            start_s: waiting.get(start_s)
            for start_s in waiting.keys() | self.stored_messages.keys()
            if waiting.get(start_s) != self.stored_messages.get(start_s)
        }
        if self._saver.save((), changes):
            self.stored_messages = waiting
        self.store_error = self._saver.store_error
        if self.store_error:  # The store stays open, because the date is checked against it.
            self._needs_check = is_damage(self.store_error)
            return
        try:
            found = self._saver.trainer.look_for_imports(self._store)
            self._imported += [series for series in found if series not in self._imported]
        except STORE_ERRORS as error:
            self._fail(error)

    def train(self) -> list[str]:
        """Train for one piece. Once all is learnt, return the series that had been imported."""
        if self.is_training and self._saver and self._store:
            try:
                self._saver.trainer.train(self._store)
            except STORE_ERRORS as error:
                self._fail(error)
        if self._saver and self._saver.trainer.pending:
            return []
        imported, self._imported = self._imported, []
        return imported

    def note_delivered(self, start_s: int) -> None:
        """Note what was sent while saving fails, so that the next start does not contradict it."""
        if self.store_error and start_s:
            self._delivered.write(start_s)

    def was_sent(self, start_s: int) -> bool:
        """Return whether an earlier run published this quarter hour from readings now lost."""
        return start_s in self._sent_before

    def history_around(self, now_s: float) -> tuple[bool, int]:
        """Return whether there is history before a time, and where the history after it starts."""
        has_earlier, later_s = False, self.pipeline.open_s
        if self._store:
            with suppress(*STORE_ERRORS):
                has_earlier = (self._store.first_from(0) or now_s) < now_s
                later_s = self._store.first_from(now_s) or later_s
        return has_earlier, min([later_s, *(s for s in self._unsaved.for_store if s >= now_s)])

    def set_aside_future(self, now_s: float) -> bool:
        """Unlearn all that lies after a corrected clock. Return whether the disk allowed it."""
        start_s = int(now_s - now_s % STEP_S)
        if self.store_error:
            self._open(now_s)
        if not self._store:
            return False
        try:
            self._unsaved.write(self._store, self._backup, {})
            self._unsaved.for_backup.clear()  # Misdated rows must not reach it later.
            self._backup.drop_from(start_s)
            self._store.set_aside_from(start_s, KEPT_QUARTERS)
            self._delivered.write(0)
            self._load(self._store, now_s)
            if self.pipeline.open_s > now_s:  # The states before the last leap were misdated too.
                self._store.drop_states()
                self._load(self._store, now_s)
        except STORE_ERRORS as error:
            self._fail(error)
            return False
        return True

    def _open(self, now_s: float) -> None:
        self.close()  # A connection that has once found the file read-only stays so.
        try:
            store, repair = open_store(self._folder, check=self._needs_check, pulse=self._pulse)
            self._store, self._needs_check = store, False
            self.repairs += filter(None, [repair])
            self.stored_messages = store.waiting_messages()
            if self._saver:
                self._saver.reopened(store, is_new=bool(repair) or not store.end_s)
                return
            self.found_messages = dict(self.stored_messages)
            if self.store_error and not store.end_s:
                self._saver = StateSaver(store, self.pipeline, self._unsaved, self._pulse)
                return
            # A store that comes late knows more than a pipeline that had to start without it.
            if self._unsaved.for_store:
                self._unsaved.write(store, self._backup, {})
            self._load(store, now_s)
        except STORE_ERRORS as error:
            self._fail(error)

    def _load(self, store: Store, now_s: float) -> None:
        pipeline = Pipeline(self._site, max(now_s, store.end_s))
        saver = StateSaver(store, pipeline, self._unsaved, self._pulse)
        saver.restore()
        self.pipeline, self._saver = pipeline, saver
        sent_until_s = max(store.end_s, self._delivered.read() + STEP_S)
        self._sent_before = range(self.pipeline.open_s, sent_until_s)

    def _fail(self, error: Exception) -> None:
        self.close()
        self.store_error = error.with_traceback(None)
        self._needs_check |= is_damage(error)


def load_snapshot(folder: Path, site: Site, now_s: float) -> tuple[Pipeline, int]:
    """Return a pipeline restored from a copy of the store, and where its history ends."""
    with open_copy(folder) as store:
        pipeline = Pipeline(site, max(now_s, store.end_s))
        StateSaver(store, pipeline).restore()
        return pipeline, store.end_s
