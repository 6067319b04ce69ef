"""Queues the inputs that other threads receive, and hands them to the pipeline."""

import logging
import threading
from collections import deque

from agent.common import clock
from agent.common.contract.site import moment
from agent.common.errors import UserError
from agent.gateway.control.report import ActivationReport, InputReport, RefusedNotice
from agent.gateway.pipeline.activation import receipts
from agent.gateway.pipeline.activation.notices import LARGEST_NOTICE_BYTES, Refused
from agent.gateway.pipeline.inputs import LARGEST_BYTES, REMEDY, TOPICS, Inputs, Topic
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.time import HOUR_S

MOST_WAITING = 4  # for each topic; a flood drops the oldest
MOST_NOTICES, NOTICES_AT_ONCE = 1024, 64
MOST_OPT_OUTS = 128  # from each broker; a flood drops the oldest
SHOWN_ACTIVATIONS, SHOWN_REFUSALS = 20, 10
FLOOD = Refused(None, f"over {MOST_NOTICES} notices came at once", "send the rest again")

log = logging.getLogger("flexcast")


class Inbox:
    def __init__(self) -> None:
        # A receipt is judged by the last offer, so after a start notices wait for the first one.
        self.holds_notices = False
        self._lock = threading.Lock()
        self._waiting: dict[Topic, deque[bytes | UserError]] = {
            topic: deque(maxlen=MOST_WAITING) for topic in TOPICS
        }
        self._refused: dict[str, UserError] = {}
        self._quiet_until: dict[str, float] = {}
        self._notices: deque[bytes] = deque()
        self._opt_outs = {by: deque[bytes](maxlen=MOST_OPT_OUTS) for by in (False, True)}
        self._is_flooded = False
        self._refused_notices: list[RefusedNotice] = []

    @property
    def has_notices(self) -> bool:
        return bool(self._notices) and not self.holds_notices

    def put(self, topic: str, item: bytes | UserError, *, by_household: bool = False) -> None:
        """Queue an input, from any thread. An empty message only clears a retained one."""
        if topic == "activation" and item and isinstance(item, bytes):
            with self._lock:
                if len(self._notices) < MOST_NOTICES:
                    self._notices.append(item[: LARGEST_NOTICE_BYTES + 1])
                else:
                    self._is_flooded = True
        elif topic == "opt_out" and item and isinstance(item, bytes):
            with self._lock:
                self._opt_outs[by_household].append(item[: LARGEST_NOTICE_BYTES + 1])
        elif topic in TOPICS and item:
            with self._lock:
                self._waiting[topic].append(
                    item[: LARGEST_BYTES + 1] if isinstance(item, bytes) else item
                )

    def apply_inputs(self, inputs: Inputs, now_s: float) -> bool:
        """Apply one message a topic, so that a flood costs little. Return whether any was used."""
        taken = False
        for topic, waiting in self._waiting.items():
            with self._lock:
                item = waiting.popleft() if waiting else None
            try:
                if isinstance(item, UserError):
                    raise item
                if item:
                    inputs.receive(now_s, topic, item)
                    self._refused.pop(topic, None)
                    taken = True
            except UserError as fault:
                self._refuse(topic, UserError(fault.cause, fault.remedy))
            except Exception as error:  # No message from outside may end the agent.
                self._refuse(topic, UserError(f"the message is of no use ({error!r:.80})", REMEDY))
        return taken

    def apply_opt_outs(self, pipeline: Pipeline, now_s: float) -> bool:
        """Apply all that wait, the household's last, and return whether any was new."""
        with self._lock:
            waiting = [
                (by_household, queue.popleft())
                for by_household, queue in self._opt_outs.items()
                for _ in range(len(queue))
            ]
        is_news = False
        for by_household, payload in waiting:
            try:
                is_news |= pipeline.opt_out(now_s, payload, by_household=by_household)
                self._refused.pop("opt_out", None)
            except UserError as fault:
                self._refuse("opt_out", UserError(fault.cause, fault.remedy))
        return is_news

    def apply_notices(self, pipeline: Pipeline, now_s: float) -> bool:
        """Apply the next notices of activation in order, and return whether any was new."""
        if self.holds_notices:
            return False
        with self._lock:
            count = min(len(self._notices), NOTICES_AT_ONCE)
            notices = [self._notices.popleft() for _ in range(count)]
            was_flooded, self._is_flooded = self._is_flooded, False
        if was_flooded:
            self._refuse_notice(now_s, FLOOD)
            pipeline.ledger.receipts.append(receipts.refusal(now_s, FLOOD))
        is_news = False
        for notice in notices:
            try:
                is_news |= pipeline.notify(now_s, notice)
            except Refused as fault:
                self._refuse_notice(now_s, fault)
            except Exception as error:  # No message from outside may end the agent.
                cause = f"the notice is of no use ({error!r:.80})"
                failure = Refused(None, cause, "report it, with flexcast diag")
                self._refuse_notice(now_s, failure)
                pipeline.ledger.receipts.append(receipts.refusal(now_s, failure))
        return is_news

    def activation_reports(self, pipeline: Pipeline, now_s: float) -> dict[str, object]:
        """Return the status report's activations nearest to now, and its refused notices."""
        nearest = sorted(
            pipeline.ledger.bookings, key=lambda each: max(each.start_s - now_s, now_s - each.end_s)
        )
        activations = [
            ActivationReport(
                *(each.id, each.asset, each.direction, moment(each.start_s), moment(each.end_s)),
                *(each.stage(now_s), each.delivered_kwh, each.comfort_held, each.release_reason),
            )
            for each in sorted(nearest[:SHOWN_ACTIVATIONS], key=lambda each: each.start_s)
        ]
        return {"activations": activations, "refused_notices": self._refused_notices}

    def reports(self, inputs: Inputs, now_s: float) -> dict[str, InputReport]:
        reports = {
            name: InputReport(moment(end_s) if end_s else None, None)
            for name, end_s in inputs.reach(now_s).items()
        }
        return reports | {topic: InputReport(None, str(f)) for topic, f in self._refused.items()}

    def _refuse(self, topic: str, fault: UserError) -> None:
        self._refused[topic] = fault
        self._warn(topic, fault)

    def _refuse_notice(self, now_s: float, fault: Refused) -> None:
        new = RefusedNotice(moment(now_s), fault.notice_id, str(fault))
        others = [
            old for old in self._refused_notices if (old.id, old.error) != (new.id, new.error)
        ]
        self._refused_notices = [new, *others][:SHOWN_REFUSALS]
        self._warn("activation", fault)

    def _warn(self, topic: str, fault: UserError) -> None:
        now = clock.monotonic()
        if now >= self._quiet_until.get(topic, now):
            self._quiet_until[topic] = now + HOUR_S
            log.warning("input/%s: %s", topic, fault)
