"""Inputs on their way from other threads to the pipeline."""

import logging
import threading
from collections import deque

from agent.live.report import InputReport
from agent.site.inputs import LARGEST_BYTES, TOPICS, Inputs, Topic
from agent.site.messages import moment
from drivers.errors import Fault

MOST_WAITING = 4  # for each topic; in a flood the oldest go

log = logging.getLogger("flexcast")


class Inbox:
    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._lock = threading.Lock()
        self._waiting: dict[Topic, deque[bytes | Fault]] = {
            topic: deque(maxlen=MOST_WAITING) for topic in TOPICS
        }
        self._refused: dict[Topic, Fault] = {}
        self._logged_s: dict[Topic, float] = {}

    def put(self, topic: str, item: bytes | Fault) -> None:
        """From any thread. An empty message only clears a retained one."""
        if topic in TOPICS and item:
            with self._lock:
                self._waiting[topic].append(
                    item[: LARGEST_BYTES + 1] if isinstance(item, bytes) else item
                )

    def hand_on(self, now_s: float) -> bool:
        """Whether anything was taken. One message a topic at a time, so a flood costs little."""
        taken = False
        for topic, waiting in self._waiting.items():
            with self._lock:
                item = waiting.popleft() if waiting else None
            try:
                if isinstance(item, Fault):
                    raise item
                if item:
                    self._inputs.receive(now_s, topic, item)
                    self._refused.pop(topic, None)
                    taken = True
            except Fault as fault:
                self._refuse(topic, Fault(fault.cause, fault.remedy), now_s)
        return taken

    def reports(self, now_s: float) -> dict[str, InputReport]:
        reports = {
            name: InputReport(moment(end_s) if end_s else None, None)
            for name, end_s in self._inputs.reach(now_s).items()
        }
        return reports | {topic: InputReport(None, str(f)) for topic, f in self._refused.items()}

    def _refuse(self, topic: Topic, fault: Fault, now_s: float) -> None:
        self._refused[topic] = fault
        if now_s - self._logged_s.get(topic, 0.0) >= 3600:
            self._logged_s[topic] = now_s
            log.warning("input/%s: %s", topic, fault)
