"""Decides when forecasts and offers are made."""

import logging
import zlib

from agent.common import heap
from agent.common.contract.site import Message, Problem
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.uplink.metered import space_out
from forecasting.core.time import DAY_S, HOUR_S, STEP_S

SPREAD_S = 45
# Further outlooks are limited to so many in so many seconds.
EXTRA, METERED_EXTRA = (8, HOUR_S), (3, DAY_S)
NOTICED, METERED_NOTICED = (10, 60), (12, DAY_S)

log = logging.getLogger("flexcast")


def delay_s(site: str) -> int:
    """Return how late a site closes each quarter hour, so that a fleet does not send at once."""
    return zlib.crc32(site.encode()) % (SPREAD_S + 1)


class ForecastSchedule:
    """Issues each quarter hour, on a notice, and when an asset or input goes stale or returns."""

    def __init__(self, *, metered: bool) -> None:
        self.problem: Problem | None = None
        self._metered = metered
        self._extra = RateLimit(*(METERED_EXTRA if metered else EXTRA))
        self._noticed = RateLimit(*(METERED_NOTICED if metered else NOTICED))
        self._basis: object = None
        self._revision = 0
        self._covered = range(0)

    def due(self, pipeline: Pipeline, now: float, wall_s: float) -> list[Message]:
        """Return a new outlook if one is due, and else nothing. `now` is monotonic."""
        inputs = {name for name, end_s in pipeline.inputs.reach(wall_s).items() if end_s}
        basis = pipeline.visible(wall_s), inputs
        if not (
            int(wall_s) not in self._covered
            or (pipeline.ledger.revision != self._revision and self._noticed.take(now))
            or (basis != self._basis and self._extra.take(now))
        ):
            return []
        self._revision = pipeline.ledger.revision
        start_s = int(wall_s) - (int(wall_s) - delay_s(pipeline.site.id)) % STEP_S
        spacing_s = STEP_S
        try:
            outlook, self.problem = pipeline.outlook(wall_s), None
            if self._metered:
                outlook, spacing_s = space_out(outlook)
        except Exception as error:  # A restart would meet it again, and lose measurements too.
            log.exception("forecasting failed")
            message = f"forecasting failed ({type(error).__name__})"
            outlook, self.problem = [], Problem("agent", message, "report it, with flexcast diag")
        heap.release_free_memory()
        self._basis, self._covered = basis, range(start_s, start_s + spacing_s)
        return outlook
