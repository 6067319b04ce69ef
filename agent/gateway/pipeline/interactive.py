"""Answers lines of readings and inputs one by one, so that a program can close the loop."""

from collections.abc import Iterator

from agent.common.contract.site import Message, moment
from agent.common.errors import UserError
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.input_lines import read_line
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.pipeline.replay import Input, OnRefusal, Replay

EARLIEST_S, LATEST_S = 0, 32_503_680_000


class InteractiveReplay:
    def __init__(self, site: Site, every_s: int, on_refusal: OnRefusal) -> None:
        self._site, self._every_s, self._on_refusal = site, every_s, on_refusal
        self._known = {asset.series(name) for asset in site.build_assets() for name in asset.reads}
        self._run: Replay | None = None
        self._read_s: float | None = None  # the time of the last readings
        self._gaps_s = 0.0, 0.0  # between the last three times with readings

    def answer(self, line: bytes) -> Iterator[Message]:
        """Return the messages that a line causes. A bad line raises, and changes nothing."""
        entry = read_line(line)
        time_s = entry[0]
        if not EARLIEST_S <= time_s <= LATEST_S:
            raise UserError("its time is not between 1970 and 3000", "correct the year")
        if self._run and time_s < self._run.now_s:
            cause = f"its time is before {moment(self._run.now_s):%FT%TZ}, which has passed"
            raise UserError(cause, "send the lines in order of time")
        if isinstance(entry, Input):
            return self._started(time_s).step(time_s, inputs=[entry])
        if unknown := entry[1].keys() - self._known:
            remedy = f"choose from {', '.join(sorted(self._known))}"
            raise UserError(f"no asset reads {min(unknown)[:80]!r}", remedy)
        if entry[1]:
            if self._read_s is not None and time_s > self._read_s:
                self._gaps_s = self._gaps_s[1], time_s - self._read_s
            self._read_s = time_s
        # The shorter of two gaps is taken for the spacing, so that one outage does not count.
        return self._started(time_s).step(time_s, entry[1], min(self._gaps_s))

    def _started(self, time_s: float) -> Replay:
        if not self._run:
            pipeline = Pipeline(self._site, time_s)
            self._run = Replay(pipeline, time_s, self._every_s, self._on_refusal)
        return self._run
