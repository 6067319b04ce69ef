"""Turns readings into stored and queued quarter hours, but only under a believable date."""

import logging
from collections.abc import Callable, Iterable

from agent.common import clock
from agent.common.contract.site import Problem, moment
from agent.gateway.config.setup import Setup
from agent.gateway.pipeline.pipeline import Pipeline, Quarter
from agent.gateway.runtime.activation_link import ActivationLink
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.runtime.persistence import Persistence
from agent.gateway.runtime.rate_limit import RateLimit
from agent.gateway.runtime.spread import delay_s
from agent.gateway.runtime.timekeeping import ClockWatch, is_misdated
from agent.gateway.uplink.uplink import Uplink
from drivers.device import Values

SAVE_EVERY_S, RETRY_S, SAVE_INPUTS_AFTER_S = 300.0, 60.0, 60.0
FIRST_SAVE_S = 5.0  # after the first forecast, but soon enough to show a failing disk
BACKLOG = 16  # measurements whose delivery is worth a write of its own
NOTICE_S = 3600.0  # how long a repair stays a problem

log = logging.getLogger("flexcast")


class Recorder:
    """`now` is monotonic."""

    def __init__(self, setup: Setup, uplink: Uplink) -> None:
        self._setup, self._uplink = setup, uplink
        self._activations = ActivationLink(uplink)
        self._questioned = clock.monotonic()
        self._watch = ClockWatch(self._questioned)
        self._saved = self._questioned - SAVE_EVERY_S + FIRST_SAVE_S
        self._inputs_unsaved = False
        self._early_saves = RateLimit(2, 3600)
        self._notices: dict[Problem, float] = {}  # until when

    def open(self, pulse: Callable[[], None]) -> None:
        self._persistence = Persistence(self._setup.data_dir, self._setup.site, clock.wall(), pulse)
        self._take_findings(clock.monotonic())

    def close(self) -> None:
        self._persistence.close()

    @property
    def pipeline(self) -> Pipeline:
        return self._persistence.pipeline

    @property
    def is_training(self) -> bool:
        return self._persistence.is_training

    def observe(self, time_s: float, readings: Values, hold_s: float) -> None:
        _, wall_s, doubt = self.look_at_clock()
        if not doubt and time_s <= wall_s + 1:
            self.pipeline.observe(time_s, readings, hold_s)

    def look_at_clock(self) -> tuple[float, float, Problem | None]:
        """Both times, and any doubt. A wrong date that has been corrected is undone here."""
        before, wall_s, now = clock.monotonic(), clock.wall(), clock.monotonic()
        self._watch.look(before, wall_s, now)
        is_behind = wall_s < self.pipeline.open_s
        if is_behind and self._watch.is_steady(now) and now - self._questioned >= RETRY_S:
            self._questioned = now
            self._question_history(wall_s)
        return now, wall_s, self._watch.doubt(wall_s, self.pipeline.open_s)

    def advance(self, now: float, wall_s: float, inbox: Inbox, *, look: bool = False) -> bool:
        """Whether imported history was learnt. Each save looks for some, and `look` forces one."""
        has_notices = self._activations.receive(self.pipeline, inbox, now, wall_s)
        quarters = self.pipeline.advance(wall_s - delay_s(self._setup.site.id))
        self._inputs_unsaved |= inbox.apply_inputs(self.pipeline.inputs, wall_s)
        messages = {
            quarter.start_s: self.pipeline.measurement(quarter)
            for quarter in quarters
            if self._uplink.wants(quarter) and not self._persistence.was_sent(quarter.start_s)
        }
        if quarters or look or has_notices or self._is_save_due(now):
            # Stored before it is sent, so that a restart cannot tell another story.
            self._save(now, wall_s, quarters, {s: each.encoded() for s, each in messages.items()})
        if learnt := self._persistence.train():
            log.info("learnt the imported history of %s", ", ".join(learnt))
        self._uplink.send(*messages.values())
        self._activations.send_deliveries(self.pipeline)
        self._persistence.note_delivered(self._uplink.outbox.delivered_s)
        return bool(learnt)

    def flush(self) -> None:
        now, wall_s, _ = self.look_at_clock()
        self._save(now, wall_s, (), {})

    def problems(self, now: float) -> list[Problem]:
        self._notices = {each: until for each, until in self._notices.items() if now < until}
        return [*filter(None, [self._persistence.problem]), *self._notices]

    def _is_save_due(self, now: float) -> bool:
        waited_s = now - self._saved
        if self._persistence.store_error:
            return waited_s >= RETRY_S
        has_caught_up = len(self._persistence.stored_messages) > BACKLOG and not len(
            self._uplink.outbox
        )
        has_inputs = self._inputs_unsaved and waited_s >= SAVE_INPUTS_AFTER_S
        if waited_s >= SAVE_EVERY_S:
            return True
        return (has_caught_up or has_inputs) and self._early_saves.take(now)

    def _save(
        self, now: float, wall_s: float, quarters: Iterable[Quarter], messages: dict[int, bytes]
    ) -> None:
        self._persistence.save(wall_s, quarters, self._uplink.outbox.measurements() | messages)
        self._saved, self._inputs_unsaved = now, False
        self._take_findings(now)

    def _take_findings(self, now: float) -> None:
        self._uplink.resume(self._persistence.found_messages)
        self._notices |= dict.fromkeys(self._persistence.repairs, now + NOTICE_S)
        self._persistence.found_messages, self._persistence.repairs = {}, []

    def _question_history(self, wall_s: float) -> None:
        has_earlier, later_s = self._persistence.history_around(wall_s)
        end_s, synchronised = self.pipeline.open_s, bool(clock.synchronised())
        if is_misdated(
            wall_s, later_s, end_s, has_earlier=has_earlier, synchronised=synchronised
        ) and self._persistence.set_aside_future(wall_s):
            self._uplink.outbox.forget_from(wall_s)
            message = f"the date was wrong, and what it dated {moment(later_s):%Y-%m-%d} or later"
            self._persistence.repairs.append(
                Problem("clock", f"{message} is set aside", "check the gateway's source of time")
            )
            self._take_findings(clock.monotonic())
