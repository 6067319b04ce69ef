"""Inputs on their way from other threads to the pipeline."""

import logging
import threading
from collections import deque

from agent.live import clock
from agent.live.report import InputReport
from agent.site.inputs import LARGEST_BYTES, REMEDY, TOPICS, Inputs, Topic
from agent.site.messages import moment
from drivers.errors import Fault

MOST_WAITING = 4  # for each topic; in a flood the oldest go

log = logging.getLogger("flexcast")


class Inbox:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[Topic, deque[bytes | Fault]] = {
            topic: deque(maxlen=MOST_WAITING) for topic in TOPICS
        }
        self._refused: dict[Topic, Fault] = {}
        self._quiet_until: dict[Topic, float] = {}

    def put(self, topic: str, item: bytes | Fault) -> None:
        """From any thread. An empty message only clears a retained one."""
        if topic in TOPICS and item:
            with self._lock:
                self._waiting[topic].append(
                    item[: LARGEST_BYTES + 1] if isinstance(item, bytes) else item
                )

    def hand_on(self, inputs: Inputs, now_s: float) -> bool:
        """Whether anything was taken. One message a topic at a time, so a flood costs little."""
        taken = False
        for topic, waiting in self._waiting.items():
            with self._lock:
                item = waiting.popleft() if waiting else None
            try:
                if isinstance(item, Fault):
                    raise item
                if item:
                    inputs.receive(now_s, topic, item)
                    self._refused.pop(topic, None)
                    taken = True
            except Fault as fault:
                self._refuse(topic, Fault(fault.cause, fault.remedy))
            except Exception as error:  # no message from outside may end the agent
                self._refuse(topic, Fault(f"the message is of no use ({error!r:.80})", REMEDY))
        return taken

    def reports(self, inputs: Inputs, now_s: float) -> dict[str, InputReport]:
        reports = {
            name: InputReport(moment(end_s) if end_s else None, None)
            for name, end_s in inputs.reach(now_s).items()
        }
        return reports | {topic: InputReport(None, str(f)) for topic, f in self._refused.items()}

    def _refuse(self, topic: Topic, fault: Fault) -> None:
        self._refused[topic], now = fault, clock.monotonic()
        if now >= self._quiet_until.get(topic, now):
            self._quiet_until[topic] = now + 3600
            log.warning("input/%s: %s", topic, fault)
