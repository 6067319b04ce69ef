"""Remembers for a week which parts of the saved state did not fit, so that somebody sees it."""

from agent.common.contract.site import Problem
from forecasting.core.time import DAY_S

SHOWN_S = 7 * DAY_S
MOST_NAMED = 8
REMEDY = (
    "all else is kept, and habits are learnt again by themselves; send the notices again if "
    "bookings are named, and report it if this followed an upgrade"
)


class Losses:
    def __init__(self) -> None:
        self._found_s: dict[str, float] = {}

    def add(self, name: str, now_s: float) -> None:
        self._found_s = self._recent(now_s) | {name: now_s}

    def problems(self, now_s: float) -> list[Problem]:
        if not (names := sorted(self._recent(now_s))):
            return []
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        named = ", ".join(names[:MOST_NAMED]) + more
        return [Problem("store", f"saved state did not fit and was dropped: {named}", REMEDY)]

    def state(self) -> dict[str, float]:
        return dict(self._found_s)

    def restore(self, state: dict[str, float]) -> None:
        self._found_s = dict(state)

    def _recent(self, now_s: float) -> dict[str, float]:
        return {name: at_s for name, at_s in self._found_s.items() if abs(now_s - at_s) < SHOWN_S}
