"""The running agent's hold on its store: whatever the disk does, there is a pipeline to run."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from agent.common.contract.site import Problem
from agent.common.data_folder import FileNameNumber
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import Pipeline, Quarter
from agent.gateway.runtime.state_saver import KEPT_QUARTERS, StateSaver, unusable
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import STORE_ERRORS, Store, is_damage
from agent.gateway.store.recovery import open_store
from agent.gateway.store.unsaved import Unsaved
from forecasting.core.time import STEP_S


class Persistence:
    """Only a store from a newer release raises. `pipeline` may be another after any call."""

    def __init__(self, folder: Path, site: Site, now_s: float) -> None:
        self.pipeline = Pipeline(site, now_s)
        self.problem: Problem | None = None
        self.repairs: list[Problem] = []  # for the caller to take
        self.found_messages: dict[int, bytes] = {}  # likewise
        self.stored_messages: dict[int, bytes] = {}
        self._folder, self._site = folder, site
        self._store: Store | None = None
        self._saver: StateSaver | None = None
        self._unsaved = Unsaved()
        self._is_loaded = False
        self._suspect = True
        self._sent_before = range(0)
        self._delivered = FileNameNumber(folder, "delivered")
        self._open(now_s)

    def close(self) -> None:
        if self._store:
            self._store.close()
        self._store = self._saver = None

    def save(self, now_s: float, quarters: Iterable[Quarter], letters: Mapping[int, bytes]) -> None:
        """`letters` are all that wait for the broker."""
        self._unsaved.extend(quarters)
        if self.problem:
            self.close()  # a connection that has once found the file read-only stays so
            self._open(now_s)
        if not self._saver:
            return
        waiting = self.found_messages | dict(letters)
        changes = {
            start_s: waiting.get(start_s)
            for start_s in waiting.keys() | self.stored_messages.keys()
            if waiting.get(start_s) != self.stored_messages.get(start_s)
        }
        if self._saver.save((), changes):
            self.stored_messages = waiting
        self.problem, self._suspect = self._saver.problem, self._saver.found_damage

    def learn_imports(self) -> list[str]:
        """After a save. Returns the series whose models have learnt their history anew."""
        if self._saver and not self._unsaved.quarters:
            try:
                return self._saver.learn_imports()
            except STORE_ERRORS as error:
                self._fail(error)
        return []

    def note_delivered(self, start_s: int) -> None:
        """While nothing can be saved, so that the next start does not contradict what was sent."""
        if self.problem and start_s:
            self._delivered.write(start_s)

    def was_sent(self, start_s: int) -> bool:
        """Whether an earlier run has published this quarter hour, from readings that are lost."""
        return start_s in self._sent_before

    def history_around(self, now_s: float) -> tuple[bool, int]:
        """Whether there is history before a time, and where the history after it starts."""
        has_earlier, later_s = False, self.pipeline.open_s
        if self._store:
            with suppress(*STORE_ERRORS):
                has_earlier = (self._store.first_from(0) or now_s) < now_s
                later_s = self._store.first_from(now_s) or later_s
        return has_earlier, min([later_s, *(s for s in self._unsaved.quarters if s >= now_s)])

    def disown_future(self, now_s: float) -> bool:
        """Unlearn all that lies after a corrected clock. False if the disk does not allow it."""
        start_s = int(now_s - now_s % STEP_S)
        if self.problem:
            self.close()
            self._open(now_s)
        if not self._store:
            return False
        try:
            self._unsaved.write(self._store, {}, None)
            Backup(self._folder).drop_from(start_s)
            self._store.disown_from(start_s, KEPT_QUARTERS)
            self._delivered.write(0)
            self._load(self._store, now_s)
            if self.pipeline.open_s > now_s:  # the states before the last leap were misdated too
                self._store.drop_states()
                self._load(self._store, now_s)
        except STORE_ERRORS as error:
            self._fail(error)
            return False
        return True

    def _open(self, now_s: float) -> None:
        try:
            self._store, repair = open_store(self._folder, check=self._suspect)
            self.repairs += filter(None, [repair])
            self._suspect = False
            self.stored_messages = self._store.letters()
            if not self._is_loaded:
                self.found_messages = dict(self.stored_messages)
            # A store that comes late knows more than a pipeline that had to start without it.
            if self._is_loaded or (self.problem and not self._store.end_s):
                self._saver = StateSaver(self._store, self.pipeline, self._unsaved)
            else:
                if self._unsaved.quarters:
                    self._unsaved.write(self._store, {}, None)
                self._load(self._store, now_s)
            self._is_loaded = True
        except STORE_ERRORS as error:
            self._fail(error)

    def _load(self, store: Store, now_s: float) -> None:
        pipeline = Pipeline(self._site, max(now_s, store.end_s))
        saver = StateSaver(store, pipeline, self._unsaved)
        saver.restore()
        self.pipeline, self._saver = pipeline, saver
        sent_until_s = max(store.end_s, self._delivered.read() + STEP_S)
        self._sent_before = range(self.pipeline.open_s, sent_until_s)

    def _fail(self, error: Exception) -> None:
        self.close()
        self.problem = unusable(self._folder, error)
        self._suspect |= is_damage(error)
