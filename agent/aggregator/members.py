"""The newest messages of each member of a pool. A member is a site or a smaller pool."""

import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from agent.aggregator.incoming import PackedOutlook, Rejected
from agent.aggregator.records import Records, describe_failures
from agent.aggregator.totals import Totals
from agent.common.contract.names import NAME
from agent.common.contract.pool import Counts
from forecasting.core.time import HOUR_S, STEP_S

MOST_MEMBERS = 50_000
MOST_TOPICS = 400_000  # about 3 GiB
DUE_WITHIN_S = 600


@dataclass(slots=True)
class Member:
    """What is known of one member. Its topics are named by their levels below its name."""

    state: str | None = None
    problem: str = ""
    opted_out: Mapping[str, datetime] | None = None  # until when, by asset
    badly_forecast: str = ""  # the name of such a series
    records: Records = field(default_factory=dict)
    digests: dict[str, int] = field(default_factory=dict)  # of every topic's payload
    outlooks: dict[str, PackedOutlook] = field(default_factory=dict)
    rejected: dict[str, str] = field(default_factory=dict)

    def current(self, now_s: float) -> Iterator[tuple[str, PackedOutlook]]:
        """Yield the forecasts and offers that go into the sums, with their topics."""
        if self.state != "offline":
            yield from (each for each in self.outlooks.items() if each[1].is_usable(now_s))

    def failing_offers(self) -> str:
        """Return which of its offers fail, in words, or an empty string."""
        return describe_failures(self.records, self.outlooks) if self.records else ""

    def is_stale(self, now_s: float) -> bool:
        """Return whether a forecast or offer is unusable, ignoring those of removed assets."""
        newest_s = max((each.issued_s for each in self.outlooks.values()), default=0)
        return any(
            not each.is_usable(now_s)
            for each in self.outlooks.values()
            if each.issued_s > newest_s - 6 * HOUR_S
        )

    def is_overdue(self, now_s: float) -> bool:
        """Return whether a newer forecast or offer should have come by now."""
        left_s = [each.expires_s - now_s for each in self.outlooks.values()]
        is_late = not left_s or any(-4 * STEP_S < each < DUE_WITHIN_S for each in left_s)
        return is_late and self.state != "offline"


class Members(ABC):
    root: str  # what topics have before a member's name
    kinds: tuple[str, ...]  # the topics that it reads, with wildcards

    most_topics_each = 64

    def __init__(self, names: Sequence[str], durations_s: Sequence[int], most_kw: float) -> None:
        """Without `names`, everyone who publishes is a member."""
        self.names, self._durations_s, self.most_kw = names, durations_s, most_kw
        self.by_name = {name: Member() for name in names}
        self.changes = 0
        self.is_full = False
        self._topics = 0
        levels = "|".join(self.kinds).replace("+", NAME.pattern)
        self._pattern = re.compile(f"{self.root}(?!pool/)({NAME.pattern})/({levels})")

    def take(self, topic: str, payload: bytes, now_s: float) -> bool:
        """Keep a message, and return whether it was new. An empty payload clears its topic."""
        if not (found := self._pattern.fullmatch(topic)):
            return False
        name, kind = found[1], sys.intern(found[2])  # All members share one copy of a kind.
        if (member := self.by_name.get(name)) is None:
            if self.names or not payload or not self._has_room(len(self.by_name) < MOST_MEMBERS):
                return False
            member = self.by_name[name] = Member()
        digest, known = hash(payload), member.digests.get(kind)
        if digest == known or (known is None and not payload):
            return False
        if known is None:
            if not self._has_room(len(member.digests) < self.most_topics_each):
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
                return False  # A cluster's retained copy can lag behind what it delivered.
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
            offers_fail=sum(bool(each.failing_offers()) for each in members),
        )

    @abstractmethod
    def totals(self, now_s: float) -> Totals: ...

    @abstractmethod
    def _read(
        self, name: str, member: Member, kind: str, payload: bytes, now_s: float
    ) -> PackedOutlook | None:
        """Return a forecast or an offer. Note any other payload in `member`, and return None."""

    def _has_room(self, fits: bool) -> bool:
        fits = fits and self._topics < MOST_TOPICS
        self.is_full |= not fits
        return fits

    def _forget(self, member: Member, kind: str) -> None:
        member.outlooks.pop(kind, None)
        member.rejected.pop(kind, None)
        if kind == "status":
            member.state, member.problem, member.opted_out = None, "", None
        if kind == "score":
            member.badly_forecast, member.records = "", {}

    def _remove(self, name: str, kind: str) -> None:
        member = self.by_name[name]
        self._forget(member, kind)
        del member.digests[kind]
        self._topics -= 1
        if not self.names and member.digests.keys() <= {"measurement"}:
            self._topics -= len(self.by_name.pop(name).digests)
