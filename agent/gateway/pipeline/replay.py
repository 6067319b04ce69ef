"""Drives the pipeline from a log, as if its rows were arriving now."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from agent.common.contract.site import Message, Problem, status, topic
from agent.common.errors import UserError
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.inputs import Topic
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.time import DAY_S, STEP_S

# A longer silence is skipped, as if the agent had been switched off.
LONGEST_SILENCE_S = 7 * DAY_S

Row = tuple[float, Mapping[str, float | None]]


class Input(NamedTuple):
    """A message on one of the topics under `input/`, and when it arrives."""

    time_s: float
    topic: Topic | Literal["activation"]
    payload: bytes


OnRefusal = Callable[[Input, UserError], None]


def replay(
    site: Site,
    rows: Iterable[Row],
    spacing_s: float,
    every_s: int,
    inputs: Iterable[Input] = (),
    on_refusal: OnRefusal = lambda _input, _fault: None,
) -> Iterator[Message]:
    """Yield the messages for rows that are in order of time, usually `spacing_s` apart."""
    run: _Run | None = None
    last_s, waiting = 0.0, deque(sorted(inputs, key=lambda each: each.time_s))
    for time_s, readings in rows:
        if run is None:
            run, last_s = _Run(Pipeline(site, time_s), every_s, waiting, on_refusal), time_s
        boundary_s = last_s - last_s % STEP_S + STEP_S
        while boundary_s < min(time_s, last_s + LONGEST_SILENCE_S):
            yield from run.tick(boundary_s)
            boundary_s += STEP_S
        run.pipeline.observe(time_s, readings, max(STEP_S, 2 * spacing_s))
        yield from run.tick(time_s)
        last_s = time_s
    if run is not None:
        # The last row stands for one usual interval.
        quarters = run.pipeline.finish(last_s + spacing_s)
        yield from map(run.pipeline.measurement, quarters)
        yield from run.deliveries()


class _Run:
    def __init__(
        self, pipeline: Pipeline, every_s: int, waiting: deque[Input], on_refusal: OnRefusal
    ) -> None:
        self.pipeline = pipeline
        self._every_s, self._waiting, self._on_refusal = every_s, waiting, on_refusal
        self._due_s: float = pipeline.open_s
        self._problems: list[Problem] | None = None
        self._revision = 0  # the ledger's, when the last offers were made

    def tick(self, now_s: float) -> Iterator[Message]:
        pipeline = self.pipeline
        while self._waiting and self._waiting[0].time_s <= now_s:
            self._receive(self._waiting.popleft())
        yield from map(pipeline.measurement, pipeline.advance(now_s, patient=True))
        if (problems := pipeline.problems(now_s)) != self._problems:
            self._problems = problems
            yield status(pipeline.site.id, problems)
        is_due = now_s >= self._due_s
        if is_due:
            self._due_s = now_s - (now_s - self._due_s) % self._every_s + self._every_s
        if is_due or self._revision != pipeline.ledger.revision:
            self._revision = pipeline.ledger.revision
            yield from pipeline.outlook(now_s)
        if pipeline.ledger.unsent:
            yield from self.deliveries()

    def deliveries(self) -> Iterator[Message]:
        unsent = self.pipeline.ledger.unsent
        for each in unsent.values():
            yield Message(topic(self.pipeline.site.id, "delivery", each.asset), each)
        unsent.clear()

    def _receive(self, message: Input) -> None:
        try:
            if message.topic == "activation":
                self.pipeline.notify(message.time_s, message.payload)
            else:
                self.pipeline.inputs.receive(message.time_s, message.topic, message.payload)
        except UserError as fault:
            self._on_refusal(message, fault)
