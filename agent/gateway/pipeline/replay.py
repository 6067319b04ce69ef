"""Drives the pipeline from a log, as if its rows were arriving now."""

from collections.abc import Iterable, Iterator, Mapping

from agent.common.contract.site import Message, Problem, status
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.time import DAY_S, STEP_S

# A longer silence is skipped, as if the agent had been switched off.
LONGEST_SILENCE_S = 7 * DAY_S

Row = tuple[float, Mapping[str, float | None]]


def replay(site: Site, rows: Iterable[Row], spacing_s: float, every_s: int) -> Iterator[Message]:
    """Yield the messages for rows that are in order of time, usually `spacing_s` apart."""
    run: _Run | None = None
    last_s = 0.0
    for time_s, readings in rows:
        if run is None:
            run, last_s = _Run(Pipeline(site, time_s), every_s), time_s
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


class _Run:
    def __init__(self, pipeline: Pipeline, every_s: int) -> None:
        self.pipeline = pipeline
        self._every_s = every_s
        self._due_s: float = pipeline.open_s
        self._problems: list[Problem] | None = None

    def tick(self, now_s: float) -> Iterator[Message]:
        pipeline = self.pipeline
        yield from map(pipeline.measurement, pipeline.advance(now_s, patient=True))
        if (problems := pipeline.problems(now_s)) != self._problems:
            self._problems = problems
            yield status(pipeline.site.id, problems)
        if now_s >= self._due_s:
            self._due_s = now_s - (now_s - self._due_s) % self._every_s + self._every_s
            yield from pipeline.outlook(now_s)
