"""Gets every retained message, also from a broker that drops what overflows a client's queue.

Mosquitto's holds 1,000 by default. Statuses are small enough to pass at QoS 0, so they give the
sites' names, and sites that lack something are then asked for a few at a time.
"""

from collections.abc import Sequence

from agent.aggregator.link import Link
from agent.aggregator.members import Members

PAGE = 40  # sites


def subscribe(link: Link, members: Members, qos: int) -> None:
    if members.names:
        for filters in _pages(members, members.names):
            link.listen(filters, qos)
            link.ignore()
    else:
        for kind in members.kinds:
            link.listen([f"{members.root}+/{kind}"], qos)
            link.settle() if qos else link.ignore()
    link.settle()


def recover(link: Link, members: Members, now_s: float, *, is_new: bool) -> int:
    """Returns how many messages the subscriptions had not brought."""
    before = link.retained_news
    if not members.names:
        # The same topics under another filter, which leaves the lasting subscription alone.
        _read(link, [[f"{members.root}+/status/#"]])
    sizes = {name: len(each.digests) for name, each in members.by_name.items()}
    fullest = max(sizes.values(), default=0) if is_new else 0
    doubtful = {
        n for n, each in members.by_name.items() if sizes[n] < fullest or each.is_due(now_s)
    }
    _read(link, _again(members, sorted(doubtful)))
    if is_new and link.retained_news > before:
        _read(link, _again(members, sorted(sizes.keys() - doubtful)))
    return link.retained_news - before


def _pages(members: Members, names: Sequence[str], levels: str = "#") -> list[list[str]]:
    filters = [f"{members.root}{name}/{levels}" for name in names]
    return [filters[first : first + PAGE] for first in range(0, len(filters), PAGE)]


def _again(members: Members, names: Sequence[str]) -> list[list[str]]:
    return _pages(members, names, "+/#" if members.names else "#")


def _read(link: Link, pages: list[list[str]]) -> None:
    """Each page stays subscribed during the next, for brokers that send retained ones later."""
    before: list[str] = []
    for filters in pages:
        link.listen(filters, 0)
        link.ignore(before)
        before = filters
    if before:
        link.settle()
        link.ignore(before)
