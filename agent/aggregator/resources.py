"""Turns the sites' offers into the table from which blocks and orders are planned."""

from collections.abc import Iterable

from agent.aggregator.sites import AssetKey, Sites
from agent.common.contract.site import Direction
from forecasting.core.arrays import Floats
from forecasting.core.time import STEP_S
from forecasting.pool.turns import Resources

SIGNS: dict[Direction, int] = {"reduce": -1, "increase": 1}
# This share of what the pool could move is not offered, so that it can replace sites that drop out.
RESERVE = 0.05

Reservation = tuple[AssetKey, float, float]  # An asset is not free from one time to another.


def gather(
    sites: Sites,
    direction: Direction,
    edges_s: Floats,
    now_s: float,
    reservations: Iterable[Reservation] | None,
    names: Iterable[str] | None = None,
) -> tuple[list[AssetKey], Resources] | None:
    """Return the assets and what they offer in those steps, or None if there are none.

    A pool that takes orders gives its `reservations`. Then only followers of the signal count.
    With `names`, only those sites do.
    """
    keys, parts = [], []
    for late, own, assets in sites.batches(now_s, names, followers_only=reservations is not None):
        start_s = now_s - now_s % STEP_S - late * STEP_S
        keys += own
        kinds = [offer.kind if (offer := sites.offer(*key)) else None for key in own]
        parts.append(Resources.offered(assets, kinds, SIGNS[direction], start_s, edges_s, now_s))
    if not parts:
        return None
    resources, rows = Resources.joined(parts), {key: row for row, key in enumerate(keys)}
    for key, from_s, to_s in (*(reservations or ()), *_opt_outs(sites)):
        if key in rows and to_s > edges_s[0]:
            resources.reserve(rows[key], from_s, to_s)
    return keys, resources


def _opt_outs(sites: Sites) -> Iterable[Reservation]:
    for site, member in sites.by_name.items():
        for asset, until in (member.opted_out or {}).items():
            yield (site, asset), 0, until.timestamp()
