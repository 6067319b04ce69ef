"""Sums readings into quarter hours of UTC, and revises closed ones until they have settled."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import State
from forecasting.core.time import STEP_S


@dataclass
class Bin:
    sums: dict[str, list[float]] = field(default_factory=dict)  # value x seconds, seconds
    ends: dict[str, float] = field(default_factory=dict)  # the value in force at the end
    length_s: int = STEP_S

    def mean(self, series: str) -> float | None:
        total, seconds = self.sums.get(series, (0.0, 0.0))
        return total / seconds if seconds >= self.length_s / 2 else None

    def drop(self, series: str) -> None:
        self.sums.pop(series, None)
        self.ends.pop(series, None)


class Quarters:
    """Sums readings into time-weighted means, one bin for each step.

    A value holds until the next reading of its series, or until its hold runs out.
    """

    def __init__(self, start_s: float, step_s: int = STEP_S) -> None:
        self._step_s = step_s
        self.open_s = int(start_s - start_s % self._step_s)
        self._bins: dict[int, Bin] = {}
        self._held: dict[str, tuple[float, float, float]] = {}  # value, summed until, valid until

    def add(self, series: str, time_s: float, value: float | None, hold_s: float) -> None:
        self._extend(series, time_s)
        if value is None:
            self._held.pop(series, None)
            return
        self._held[series] = (value, time_s, time_s + hold_s)
        if time_s % self._step_s == 0:
            self.mark(series, time_s, value)

    def mark(self, series: str, time_s: float, value: float) -> None:
        """Note a quarter hour's last value. One on a boundary belongs to the quarter before."""
        start_s = (math.ceil(time_s / self._step_s) - 1) * self._step_s
        if start_s >= self.open_s:
            self._bin(start_s).ends[series] = value

    def add_span(self, series: str, from_s: float, to_s: float, value: float) -> None:
        """Add a value for a whole span. Any part in a closed quarter goes to the open one."""
        while from_s < to_s:
            start_s = max(int(from_s - from_s % self._step_s), self.open_s)
            until_s = min(to_s, start_s + self._step_s)
            sums = self._bin(start_s).sums.setdefault(series, [0.0, 0.0])
            sums[0] += value * (until_s - from_s)
            sums[1] += until_s - from_s
            from_s = until_s

    def so_far(self, series: str, time_s: float) -> list[float]:
        """Return the sums of a reading's quarter hour, just after that reading was added."""
        found = self._bins.get(int(time_s - time_s % self._step_s))
        return (found and found.sums.get(series)) or [0.0, 0.0]

    def covers(self, series: str) -> bool:
        """Return whether the open quarter already has enough of this series for a mean."""
        self._extend(series, self.open_s + self._step_s)
        return self.open_s in self._bins and self._bins[self.open_s].mean(series) is not None

    def skip_empty(self, until_s: int) -> None:
        """Skip the time in which nothing at all was read."""
        for series in list(self._held):
            self._extend(series, until_s)
        self.open_s = max(self.open_s, min([until_s, *self._bins]))

    def peek(self, start_s: int) -> Bin:
        """Return what is known of a step that has ended, and leave it open."""
        for series in list(self._held):
            self._extend(series, start_s + self._step_s)
        return self._bins.get(start_s) or Bin(length_s=self._step_s)

    def close(self) -> Bin:
        closed = self.peek(self.open_s)
        self._bins.pop(self.open_s, None)
        self.open_s += self._step_s
        return closed

    def state(self) -> State:
        bins = [[start, each.sums, each.ends] for start, each in self._bins.items()]
        return {"open_s": self.open_s, "bins": bins, "held": self._held}

    def restore(self, state: State) -> None:
        self.open_s = state["open_s"]
        self._bins = {start: Bin(sums, ends, self._step_s) for start, sums, ends in state["bins"]}
        self._held = {series: tuple(held) for series, held in state["held"].items()}

    def _bin(self, start_s: int) -> Bin:
        if start_s not in self._bins:
            self._bins[start_s] = Bin(length_s=self._step_s)
        return self._bins[start_s]

    def _extend(self, series: str, time_s: float) -> None:
        if series not in self._held:
            return
        value, from_s, valid_s = self._held[series]
        to_s = min(time_s, valid_s)
        if to_s <= from_s:
            return
        self.add_span(series, from_s, to_s, value)
        first_s = int(from_s - from_s % self._step_s)
        while first_s + self._step_s <= to_s:
            self._bin(first_s).ends[series] = value
            first_s += self._step_s
        self._held[series] = (value, to_s, valid_s)


# A smaller change waits for the final message.
WORTH_SENDING_KW = 0.25


@dataclass(frozen=True)
class Quarter:
    start_s: int
    values: dict[str, float | None]
    # These fill gaps or are the models' inputs. They are learnt from, but never published.
    estimates: dict[str, float] = field(default_factory=dict)
    revision: int = 0
    # Series whose values may still be revised. They are published, but not yet stored or learnt.
    provisional: frozenset[str] = frozenset()

    @property
    def final(self) -> bool:
        return not self.provisional


class Previews:
    """Remembers which quarter hours were sent before they closed, so that each is then revised."""

    def __init__(self) -> None:
        self.until_s = 0
        self.passed_s = 0  # Those before this were looked at, even if they had nothing to send.

    def state(self) -> State:
        return {"until_s": self.until_s}

    def restore(self, state: State) -> None:
        self.until_s = int(state["until_s"])


class Revisions:
    def __init__(self) -> None:
        self._sent: dict[int, Quarter] = {}  # by start, oldest first
        self._best: dict[int, dict[str, float | None]] = {}

    @property
    def earliest_s(self) -> int | None:
        return next(iter(self._sent), None)

    def add(self, quarter: Quarter) -> None:
        if not quarter.final:
            self._sent[quarter.start_s] = replace(quarter, estimates={})
            self._best[quarter.start_s] = {}

    def revise(
        self, news: Mapping[int, Mapping[str, float | None]], settled_s: float
    ) -> list[Quarter]:
        """Return those worth sending again, oldest first. Any begun by `settled_s` is final."""
        revised = []
        for start_s, sent in list(self._sent.items()):
            best = self._best[start_s]
            best.update(news.get(start_s, {}))
            moved = any(
                abs((new or 0) - (sent.values.get(name) or 0)) >= WORTH_SENDING_KW
                for name, new in best.items()
            )
            if start_s > settled_s and not moved:
                continue
            quarter = replace(sent, values=sent.values | best, revision=sent.revision + 1)
            if start_s <= settled_s:
                revised.append(replace(quarter, provisional=frozenset()))
                del self._sent[start_s], self._best[start_s]
            else:
                revised.append(quarter)
                self._sent[start_s] = quarter
        return revised

    def part(self) -> Part:
        values = dict[str, float | None]
        return Part.of(self, dict[int, tuple[values, int, list[str], values]])

    def state(self) -> State:
        return {
            str(at_s): [each.values, each.revision, sorted(each.provisional), self._best[at_s]]
            for at_s, each in self._sent.items()
        }

    def restore(self, state: State) -> None:
        for key, (values, revision, provisional, best) in state.items():
            self._sent[int(key)] = Quarter(int(key), values, {}, revision, frozenset(provisional))
            self._best[int(key)] = best
