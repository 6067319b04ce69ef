"""Turns readings into stored and queued quarter hours, but only while the date is plausible."""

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
from agent.gateway.runtime.schedule import delay_s
from agent.gateway.runtime.timekeeping import ClockWatch, is_misdated
from agent.gateway.uplink.uplink import Uplink
from drivers.device import Values
from forecasting.core.time import HOUR_S

SAVE_EVERY_S, RETRY_S, SAVE_INPUTS_AFTER_S = 300.0, 60.0, 60.0
FIRST_SAVE_S = 5.0  # This is after the first forecast, but soon enough to show a failing disk.
BACKLOG = 16  # Once more stored measurements than this are delivered, an early save drops them.
REPAIR_SHOWN_S = HOUR_S

log = logging.getLogger("flexcast")


class Recorder:
    """Decides when to save. In all methods, `now` is monotonic."""

    def __init__(self, setup: Setup, uplink: Uplink) -> None:
        self._setup, self._uplink = setup, uplink
        self._activations = ActivationLink(uplink)
        self._date_checked = clock.monotonic()
        self._watch = ClockWatch(self._date_checked)
        self._saved = self._date_checked - SAVE_EVERY_S + FIRST_SAVE_S
        self._inputs_unsaved = False
        self._early_saves = RateLimit(2, HOUR_S)
        self._repairs: dict[Problem, float] = {}  # Each is shown until this time.

    def open(self, pulse: Callable[[], None]) -> None:
        self._persistence = Persistence(self._setup.data_dir, self._setup.site, clock.wall(), pulse)
        self._take_recovered(clock.monotonic())

    def close(self) -> None:
        self._persistence.close()

    @property
    def pipeline(self) -> Pipeline:
        return self._persistence.pipeline

    @property
    def is_training(self) -> bool:
        return self._persistence.is_training

    def observe(self, time_s: float, readings: Values, hold_s: float) -> None:
        _, wall_s, clock_problem = self.check_clock()
        if not clock_problem and time_s <= wall_s + 1:
            self.pipeline.observe(time_s, readings, hold_s)

    def check_clock(self) -> tuple[float, float, Problem | None]:
        """Return monotonic time, wall time and any problem with it. Undo a corrected wrong date."""
        before, wall_s, now = clock.monotonic(), clock.wall(), clock.monotonic()
        self._watch.observe(before, wall_s, now)
        is_behind = wall_s < self.pipeline.open_s
        if is_behind and self._watch.is_steady(now) and now - self._date_checked >= RETRY_S:
            self._date_checked = now
            self._undo_wrong_date(wall_s)
        return now, wall_s, self._watch.problem(wall_s, self.pipeline.open_s)

    def advance(self, now: float, wall_s: float, inbox: Inbox, *, force_save: bool = False) -> bool:
        """Close, store and send what is due. Return whether imported history is now learnt."""
        pipeline = self.pipeline  # A save may replace it.
        has_notices = self._activations.advance(pipeline, inbox, now, wall_s)
        quarters = self.pipeline.advance(wall_s - delay_s(self._setup.site.id))
        self._inputs_unsaved |= inbox.apply_inputs(self.pipeline.inputs, wall_s)
        messages = {
            quarter.start_s: self.pipeline.measurement(quarter)
            for quarter in quarters
            if not self._persistence.was_sent(quarter.start_s)
        }
        if quarters or force_save or has_notices or self._is_save_due(now):
            # Each is stored before it is sent, so that a restart cannot publish other values.
            stored = {s: each.encoded() for s, each in messages.items() if self._uplink.wants(each)}
            self._save(now, wall_s, quarters, stored)
        self._activations.send(pipeline)
        if learnt := self._persistence.train():
            log.info("learnt the imported history of %s", ", ".join(learnt))
        self._uplink.send(*messages.values())
        self._persistence.note_delivered(self._uplink.outbox.delivered_s)
        return bool(learnt)

    def abandon_signals(self, wall_s: float) -> None:
        """Let go of all activations: without a trusted clock, no reading reaches their guards."""
        if self._activations.abandon(self.pipeline, wall_s):
            self.flush()
            self._activations.send(self.pipeline)

    def flush(self) -> None:
        now, wall_s, _ = self.check_clock()
        self._save(now, wall_s, (), {})

    def problems(self, now: float) -> list[Problem]:
        self._repairs = {each: until for each, until in self._repairs.items() if now < until}
        return [*filter(None, [self._persistence.problem]), *self._repairs]

    def _is_save_due(self, now: float) -> bool:
        waited_s = now - self._saved
        if self._persistence.store_error:
            return waited_s >= RETRY_S
        had_backlog = len(self._persistence.stored_messages) > BACKLOG
        has_caught_up = had_backlog and not len(self._uplink.outbox)
        has_inputs = self._inputs_unsaved and waited_s >= SAVE_INPUTS_AFTER_S
        if waited_s >= SAVE_EVERY_S:
            return True
        return (has_caught_up or has_inputs) and self._early_saves.take(now)

    def _save(
        self, now: float, wall_s: float, quarters: Iterable[Quarter], messages: dict[int, bytes]
    ) -> None:
        self._persistence.save(wall_s, quarters, self._uplink.outbox.measurements() | messages)
        self._saved, self._inputs_unsaved = now, False
        self._take_recovered(now)

    def _take_recovered(self, now: float) -> None:
        self._uplink.resume(self._persistence.found_messages)
        self._repairs |= dict.fromkeys(self._persistence.repairs, now + REPAIR_SHOWN_S)
        self._persistence.found_messages, self._persistence.repairs = {}, []

    def _undo_wrong_date(self, wall_s: float) -> None:
        has_earlier, later_s = self._persistence.history_around(wall_s)
        end_s, synchronised = self.pipeline.open_s, bool(clock.synchronised())
        if is_misdated(
            wall_s, later_s, end_s, has_earlier=has_earlier, synchronised=synchronised
        ) and self._persistence.set_aside_future(wall_s):
            self._uplink.forget_from(wall_s)
            message = f"the date was wrong, and what it dated {moment(later_s):%Y-%m-%d} or later"
            self._persistence.repairs.append(
                Problem("clock", f"{message} is set aside", "check the gateway's source of time")
            )
            self._take_recovered(clock.monotonic())
