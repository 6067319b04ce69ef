"""Holds quarter hours until store and backup have them, for a week at most."""

from collections.abc import Iterable, Mapping

from agent.gateway.store.backup import Backup
from agent.gateway.store.database import Row, Store
from forecasting.core.time import DAY_S, STEP_S

MOST_UNSAVED = 7 * DAY_S // STEP_S


class Unsaved:
    """Store and backup each have their own queue, because either can fail alone."""

    def __init__(self) -> None:
        self.for_store: dict[int, Row] = {}
        self.for_backup: dict[int, Row] = {}

    def extend(self, rows: Iterable[Row]) -> None:
        for row in rows:
            for waiting in (self.for_store, self.for_backup):
                start_s, measured, estimated, *_ = waiting.get(row.start_s, row)
                waiting[start_s] = Row(start_s, measured | row.measured, row.estimated | estimated)
                if len(waiting) > MOST_UNSAVED:
                    del waiting[min(waiting)]

    def write(
        self,
        store: Store,
        backup: Backup,
        states: Mapping[str, tuple[str, bytes] | None],
        messages: Mapping[int, bytes | None] | None = None,
    ) -> OSError | None:
        """Write to both. The store's error is raised, and the backup's is returned."""
        failure = None
        try:
            backup.append(row for _, row in sorted(self.for_backup.items()))
            self.for_backup.clear()
        except OSError as error:
            failure = error.with_traceback(None)
        store.save(self.for_store.values(), states, messages)
        self.for_store.clear()
        return failure
