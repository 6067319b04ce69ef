"""Holds closed quarter hours until their derived values have settled, and revises them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from agent.gateway.pipeline.parts import Part
from forecasting.core.arrays import State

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
            quarter = replace(sent, values=sent.values | best, revision=sent.revision + 1)
            if start_s <= settled_s:
                revised.append(replace(quarter, provisional=frozenset()))
                del self._sent[start_s], self._best[start_s]
            elif moved:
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
