"""Decides when forecasts and offers are made."""

import logging

from agent.live import heap
from agent.live.ration import Ration
from agent.mqtt.metered import spaced_out
from agent.site.messages import STEP_S, Message, Problem
from agent.site.pipeline import Pipeline

EXTRA_AN_HOUR, METERED_EXTRA_A_DAY = 8, 3

log = logging.getLogger("flexcast")


class Issuer:
    """At each quarter hour, and at once when an asset or an input goes stale or comes back."""

    def __init__(self, *, metered: bool) -> None:
        self.problem: Problem | None = None
        self._metered = metered
        self._extra = Ration(METERED_EXTRA_A_DAY, 86400) if metered else Ration(EXTRA_AN_HOUR, 3600)
        self._basis: object = None
        self._covered = range(0)

    def due(self, pipeline: Pipeline, now: float, wall_s: float) -> list[Message]:
        inputs = {name for name, end_s in pipeline.inputs.reach(wall_s).items() if end_s}
        basis = pipeline.visible(wall_s), inputs
        if int(wall_s) in self._covered and (basis == self._basis or not self._extra.take(now)):
            return []
        start_s, spacing_s = int(wall_s - wall_s % STEP_S), STEP_S
        try:
            outlook, self.problem = pipeline.outlook(wall_s), None
            if self._metered:
                outlook, spacing_s = spaced_out(outlook)
        except Exception as error:  # a restart would meet it again, and lose the measurements too
            log.exception("forecasting failed")
            message = f"forecasting failed ({type(error).__name__})"
            outlook, self.problem = [], Problem("agent", message, "report it, with flexcast diag")
        heap.give_back()
        self._basis, self._covered = basis, range(start_s, start_s + spacing_s)
        return outlook
