"""The pool at one moment: what is printed, and what is published."""

from msgspec import Struct, field
from msgspec.structs import asdict

from agent import __version__
from agent.aggregator.blocks import BlockCache
from agent.aggregator.members import Member, Members
from agent.aggregator.pools import Pools
from agent.aggregator.totals import flexibility_payload, forecast_payloads
from agent.common.contract.pool import (
    Counts,
    OrderStatus,
    PoolFlexibility,
    PoolForecast,
    PoolStatus,
)
from agent.common.contract.site import Problem, topic

# The worst comes first.
CONCERNS = ("rejected", "silent", "offline", "stale", "offers_fail", "degraded", "badly_forecast")


class Concern(Struct):
    name: str  # of a site, or of a pool within this one
    concern: str
    detail: str = ""


class Summary(Counts, kw_only=True):
    pool: str
    problems: list[Problem]
    attention: list[Concern]
    forecast: dict[str, PoolForecast]
    flexibility: PoolFlexibility
    orders: list[OrderStatus] = field(default_factory=list)


def summarise(
    name: str,
    members: Members,
    problems: list[Problem],
    now_s: float,
    blocks: BlockCache | None = None,
) -> Summary:
    totals = members.totals(now_s)
    flexibility = flexibility_payload(totals, now_s)
    flexibility.blocks = blocks.current(totals, now_s) if blocks else []
    attention = [
        Concern(member_name, *found)
        for member_name, member in members.by_name.items()
        for found in _concerns(member, now_s)
    ]
    attention.sort(key=lambda each: (CONCERNS.index(each.concern), each.name))
    if members.is_full:
        message = "there are more sites or topics than one process takes, so some are left out"
        remedy = "part the sites into groups with --sites, or clear topics that are not in use"
        problems = [*problems, Problem("pool", message, remedy)]
    if isinstance(members, Pools):
        missing = sorted({each.name for each in attention if each.concern != "degraded"})
        if missing:
            message = f"these pools are not wholly in the sum: {', '.join(missing[:20])}"
            problems = [*problems, Problem("pool", message, "check their processes")]
    return Summary(
        **asdict(members.counts(now_s)),
        pool=name,
        problems=problems,
        attention=attention,
        forecast=forecast_payloads(totals, now_s),
        flexibility=flexibility,
    )


def publications(summary: Summary) -> dict[str, Struct]:
    """Return payloads by topic. The status is last, so it never speaks of sums still to come."""
    counts = Counts(*(getattr(summary, name) for name in Counts.__struct_fields__))
    status = PoolStatus(
        "degraded" if summary.problems else "online", __version__, summary.problems, counts
    )
    payloads: dict[str, Struct] = {
        f"forecast/{series.replace('.', '/')}": each for series, each in summary.forecast.items()
    }
    payloads |= {"flexibility": summary.flexibility, "status": status}
    return {topic("pool", summary.pool, kind): payload for kind, payload in payloads.items()}


def _concerns(member: Member, now_s: float) -> list[tuple[str, str]]:
    found = [("rejected", f"{kind}: {reason}") for kind, reason in member.rejected.items()]
    if not member.digests:
        found.append(("silent", "nothing has been heard of it"))
    if member.state in ("offline", "degraded"):
        found.append((member.state, member.problem))
    if member.state != "offline" and member.is_stale(now_s):
        left_out = (kind for kind, each in member.outlooks.items() if not each.is_usable(now_s))
        found.append(("stale", ", ".join(left_out)))
    if failing := member.failing_offers():
        found.append(("offers_fail", failing))
    if member.badly_forecast:
        found.append(("badly_forecast", member.badly_forecast))
    return found
