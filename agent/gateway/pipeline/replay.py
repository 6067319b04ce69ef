"""Drives the pipeline from a log, as if its rows were arriving now."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from agent.common.contract.site import Message, status, topic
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
    topic: Topic | Literal["activation", "opt_out"]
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
    run: Replay | None = None
    waiting = deque(sorted(inputs, key=lambda each: each.time_s))
    for time_s, readings in rows:
        run = run or Replay(Pipeline(site, time_s), time_s, every_s, on_refusal)
        while waiting and waiting[0].time_s < time_s:
            yield from run.step(waiting[0].time_s, inputs=[waiting.popleft()])
        arriving = []
        while waiting and waiting[0].time_s == time_s:
            arriving.append(waiting.popleft())
        yield from run.step(time_s, readings, spacing_s, arriving)
    if run:
        yield from run.finish(spacing_s)


class Replay:
    """A pipeline whose clock is the time of the readings and inputs that it is given."""

    def __init__(
        self, pipeline: Pipeline, start_s: float, every_s: int, on_refusal: OnRefusal
    ) -> None:
        self.pipeline, self.now_s = pipeline, start_s
        self._every_s, self._on_refusal = every_s, on_refusal
        self._due_s: float = pipeline.open_s
        self._status: object = None
        self._revision = 0  # the ledger's, when the last offers were made
        self._has_readings = False

    def step(
        self,
        time_s: float,
        readings: Mapping[str, float | None] | None = None,
        spacing_s: float = 0.0,
        inputs: Iterable[Input] = (),
    ) -> Iterator[Message]:
        """Yield what happens up to a time, and what the readings and inputs of that time cause."""
        silence_end_s = min(time_s, self.now_s + LONGEST_SILENCE_S)
        while (next_s := self._next_s()) < silence_end_s:
            yield from self._tick(next_s)
        if readings is not None:
            self.pipeline.observe(time_s, readings, max(STEP_S, 2 * spacing_s))
            self._has_readings = True
        for message in inputs:
            self._receive(message)
        yield from self._tick(max(time_s, self.now_s))

    def finish(self, spacing_s: float) -> Iterator[Message]:
        """Yield the last measurements and deliveries. The last row stands for one interval."""
        yield from map(self.pipeline.measurement, self.pipeline.finish(self.now_s + spacing_s))
        yield from self._deliveries()

    def _next_s(self) -> float:
        """Return when a quarter hour next ends, or a signal may be due."""
        signals_s = (each.next_s(self.now_s) for each in self.pipeline.signallers.values())
        return min([self.now_s - self.now_s % STEP_S + STEP_S, *signals_s])

    def _tick(self, now_s: float) -> Iterator[Message]:
        pipeline, self.now_s = self.pipeline, now_s
        yield from pipeline.receipts()
        yield from pipeline.signals(now_s)
        if not self._has_readings:  # Offers that came before the first row would promise nothing.
            return
        yield from map(pipeline.measurement, pipeline.advance(now_s, patient=True))
        if (state := (pipeline.problems(now_s), pipeline.opted_out(now_s))) != self._status:
            self._status = state
            yield status(pipeline.site.id, *state)
        is_due = now_s >= self._due_s
        if is_due:
            self._due_s = now_s - (now_s - self._due_s) % self._every_s + self._every_s
        if is_due or self._revision != pipeline.ledger.revision:
            self._revision = pipeline.ledger.revision
            yield from pipeline.outlook(now_s)
        if pipeline.ledger.unsent:
            yield from self._deliveries()

    def _deliveries(self) -> Iterator[Message]:
        unsent = self.pipeline.ledger.unsent
        for each in unsent.values():
            yield Message(topic(self.pipeline.site.id, "delivery", each.asset), each)
        unsent.clear()

    def _receive(self, message: Input) -> None:
        try:
            if message.topic == "activation":
                self.pipeline.notify(message.time_s, message.payload)
            elif message.topic == "opt_out":
                self.pipeline.opt_out(message.time_s, message.payload)
            else:
                self.pipeline.inputs.receive(message.time_s, message.topic, message.payload)
        except UserError as fault:
            self._on_refusal(message, fault)
