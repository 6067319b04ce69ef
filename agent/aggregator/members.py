"""The newest word from each member of a pool, be that a site or a smaller pool."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from agent.aggregator.incoming import Held, Rejected
from agent.aggregator.totals import Totals
from agent.common.contract.pool import Counts
from forecasting.core.time import HOUR_S, STEP_S

MOST_MEMBERS = 50_000
MOST_TOPICS_EACH = 64
MOST_TOPICS = 400_000  # about 3 GiB
NAME = re.compile(r"[\w-]{1,64}", re.ASCII)
DUE_WITHIN_S = 600


@dataclass(slots=True)
class Member:
    """Topics are named by their levels below the member's name."""

    state: str | None = None
    problem: str = ""
    badly_forecast: str = ""  # a series
    digests: dict[str, int] = field(default_factory=dict)  # of every topic's payload
    outlooks: dict[str, Held] = field(default_factory=dict)
    rejected: dict[str, str] = field(default_factory=dict)

    def current(self, now_s: float) -> Iterator[tuple[str, Held]]:
        """What goes into the sums."""
        if self.state != "offline":
            yield from (each for each in self.outlooks.items() if each[1].counts_at(now_s))

    def is_stale(self, now_s: float) -> bool:
        """What a removed asset has left behind on the broker does not count."""
        newest_s = max((each.issued_s for each in self.outlooks.values()), default=0)
        return any(
            not each.counts_at(now_s)
            for each in self.outlooks.values()
            if each.issued_s > newest_s - 6 * HOUR_S
        )

    def is_overdue(self, now_s: float) -> bool:
        """Whether something newer should have come by now."""
        left_s = [each.expires_s - now_s for each in self.outlooks.values()]
        is_late = not left_s or any(-4 * STEP_S < each < DUE_WITHIN_S for each in left_s)
        return is_late and self.state != "offline"


class Members(ABC):
    root: str  # what topics have before a member's name
    kinds: tuple[str, ...]  # the topics that it reads, with wildcards

    def __init__(self, names: Sequence[str]) -> None:
        """Without names, all that are heard are members."""
        self.names = names
        self.by_name = {name: Member() for name in names}
        self.changes = 0
        self.is_full = False
        self._topics = 0
        levels = "|".join(self.kinds).replace("+", NAME.pattern)
        self._pattern = re.compile(f"{self.root}(?!pool/)({NAME.pattern})/({levels})", re.ASCII)

    def take(self, topic: str, payload: bytes, now_s: float) -> bool:
        """Returns whether it was news. An empty payload takes back what the topic held."""
        if not (found := self._pattern.fullmatch(topic)):
            return False
        name, kind = found.groups()
        if (member := self.by_name.get(name)) is None:
            if self.names or not payload or not self._has_room(len(self.by_name) < MOST_MEMBERS):
                return False
            member = self.by_name[name] = Member()
        digest, known = hash(payload), member.digests.get(kind)
        if digest == known or (known is None and not payload):
            return False
        if known is None:
            if not self._has_room(len(member.digests) < self._most_topics_each()):
                return False
            self._topics += 1
        try:
            outlook = self._read(name, member, kind, payload, now_s) if payload else None
        except Rejected as reason:
            self._forget(member, kind)
            member.rejected[kind] = str(reason)
        else:
            before = member.outlooks.get(kind)
            if outlook and before and 0 < before.issued_s - outlook.issued_s < HOUR_S:
                return False  # a cluster's retained copy can lag behind what it delivered
            member.rejected.pop(kind, None)
            if outlook:
                member.outlooks[kind] = outlook
        member.digests[kind] = digest
        if not payload:
            self._remove(name, kind)
        self.changes += kind != "measurement"
        return True

    def counts(self, now_s: float) -> Counts:
        members = self.by_name.values()
        states = [each.state for each in members]
        return Counts(
            sites=len(states),
            online=states.count("online"),
            degraded=states.count("degraded"),
            offline=states.count("offline"),
            stale=sum(each.is_stale(now_s) for each in members),
            badly_forecast=sum(bool(each.badly_forecast) for each in members),
            rejected=sum(len(each.rejected) for each in members),
        )

    @abstractmethod
    def totals(self, now_s: float) -> Totals: ...

    @abstractmethod
    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> Held | None:
        """Returns a forecast or an offer, and notes anything else in the member."""

    def _most_topics_each(self) -> int:
        return MOST_TOPICS_EACH

    def _has_room(self, fits: bool) -> bool:
        fits = fits and self._topics < MOST_TOPICS
        self.is_full |= not fits
        return fits

    def _forget(self, member: Member, kind: str) -> None:
        member.outlooks.pop(kind, None)
        member.rejected.pop(kind, None)
        if kind == "status":
            member.state, member.problem = None, ""
        if kind == "score":
            member.badly_forecast = ""

    def _remove(self, name: str, kind: str) -> None:
        member = self.by_name[name]
        self._forget(member, kind)
        del member.digests[kind]
        self._topics -= 1
        if not self.names and member.digests.keys() <= {"measurement"}:
            self._topics -= len(self.by_name.pop(name).digests)
