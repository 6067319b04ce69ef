"""Quarter hours on their way to the disk: the newest revision of each, for a week."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace

from agent.gateway.pipeline.pipeline import Quarter
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import Row, Store
from forecasting.core.time import DAY_S, STEP_S

MOST_UNSAVED = 7 * DAY_S // STEP_S


class Unsaved:
    def __init__(self) -> None:
        self.quarters: dict[int, Quarter] = {}
        self._not_in_backup: deque[int] = deque(maxlen=MOST_UNSAVED)

    def extend(self, quarters: Iterable[Quarter]) -> None:
        for quarter in quarters:
            if earlier := self.quarters.get(quarter.start_s):
                estimates = earlier.estimates | quarter.estimates
                quarter = replace(quarter, estimates=estimates)
            self.quarters[quarter.start_s] = quarter
            self._not_in_backup.append(quarter.start_s)
            if len(self.quarters) > MOST_UNSAVED:
                del self.quarters[min(self.quarters)]

    def write(
        self,
        store: Store,
        states: Mapping[str, tuple[str, bytes] | None],
        letters: Mapping[int, bytes | None] | None,
    ) -> OSError | None:
        """Returns what kept them from the backup, which is no reason to leave the store behind."""
        failure = None
        starts = sorted(self.quarters.keys() & self._not_in_backup)
        try:
            Backup(store.path.parent).append(Row.of(self.quarters[each]) for each in starts)
            self._not_in_backup.clear()
        except OSError as error:
            failure = error.with_traceback(None)
        store.save(self.quarters.values(), states, letters)
        self.quarters.clear()
        return failure
