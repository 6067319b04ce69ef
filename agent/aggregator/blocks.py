"""The blocks that a pool can bid: the market's periods, and the power that holds through each."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import pairwise

import numpy as np

from agent.aggregator.market import Market
from agent.aggregator.members import Members
from agent.aggregator.orders.dispatcher import Dispatcher
from agent.aggregator.resources import RESERVE, SIGNS, Reservation, gather
from agent.aggregator.sites import OFFER, Sites
from agent.aggregator.totals import Totals
from agent.common.contract.pool import Block
from agent.common.contract.site import Direction, moment
from forecasting.core.time import HORIZON_STEPS, STEP_S
from forecasting.pool.firm import POWER
from forecasting.pool.sampling import relative_error, systematic_weights
from forecasting.pool.splitting import Splitter

NOTABLE_CHANGE = 0.02
# A large pool's blocks come from a sample of about so many sites, less so many standard errors.
SAMPLE, SAMPLING_MARGIN = 750, 2


def find_blocks(
    sites: Sites,
    market: Market,
    now_s: float,
    reservations: list[Reservation] | None = None,
    steps: int = HORIZON_STEPS,
) -> list[Block]:
    """Return the blocks that begin after this quarter hour and end within so many steps."""
    start_s = int(now_s - now_s % STEP_S)
    periods = list(pairwise(each for each in market.edges(start_s, steps) if each))
    edges_s = start_s + STEP_S * np.arange(steps + 1.0)
    sample = _sample(sites, now_s, followers_only=reservations is not None)
    numbers, weights = {name: n for n, name in enumerate(sample)}, np.array([*sample.values()])

    def powers_kw(direction: Direction) -> Iterator[float]:
        if not (found := gather(sites, direction, edges_s, now_s, reservations, sample)):
            yield from [0.0] * len(periods)
            return
        owners = np.array([numbers[site] for site, _ in found[0]])
        for period in periods:
            splitter = Splitter(found[1].between(*period).with_breaks(), weights[owners])
            worth = np.bincount(owners, splitter.worth, len(sample)).astype(float)
            error = relative_error(worth, weights)
            yield splitter.most_kw() * (1 - RESERVE) * max(1 - SAMPLING_MARGIN * error, 0)

    return [
        Block(direction, moment(edges_s[first]), moment(edges_s[end]), market.rounded_kw(power_kw))
        for direction in SIGNS
        for (first, end), power_kw in zip(periods, powers_kw(direction), strict=True)
    ]


def _sample(sites: Sites, now_s: float, *, followers_only: bool) -> dict[str, float]:
    """Return the sites from which the blocks are worked out, and for how many each one stands."""
    found = []
    for name, member in sites.by_name.items():
        offers = [
            each
            for levels, each in member.current(now_s)
            if levels.startswith(OFFER) and (each.follows_signal or not followers_only)
        ]
        if offers:
            kinds = [each.kind or "" for each in offers]
            found.append((kinds, sum(each.largest_kw for each in offers), name))
    if len(found) <= 2 * SAMPLE:
        return {name: 1.0 for *_, name in found}
    _, sizes_kw, names = zip(*sorted(found), strict=True)
    weights = systematic_weights(np.array(sizes_kw), SAMPLE).tolist()
    return {name: weight for name, weight in zip(names, weights, strict=True) if weight}


def sum_blocks(pools: Members, market: Market, now_s: float) -> list[Block]:
    """Return the sums of the pools' blocks that have the same times. Each takes its own orders."""
    sums: dict[tuple[Direction, datetime, datetime], float] = defaultdict(float)
    for member in pools.by_name.values():
        for _, outlook in member.current(now_s):
            for each in outlook.blocks:
                if each.start.timestamp() > now_s:
                    sums[each.direction, each.start, each.end] += each.firm_kw
    periods = sorted(sums, key=lambda each: (SIGNS[each[0]], each))[: 2 * HORIZON_STEPS]
    return [Block(*each, market.rounded_kw(sums[each])) for each in periods]


class BlockCache:
    """Keeps the blocks until the quarter hour ends or the offers change, since they are costly."""

    def __init__(self, members: Members, market: Market, dispatcher: Dispatcher | None) -> None:
        self._members, self._market, self._dispatcher = members, market, dispatcher
        self._blocks: list[Block] = []
        self._version: tuple[float, ...] = ()
        self._moved_kw = np.zeros(0)

    def current(self, totals: Totals, now_s: float) -> list[Block]:
        members, dispatcher = self._members, self._dispatcher
        if not isinstance(members, Sites):
            return sum_blocks(members, self._market, now_s)
        # An order may follow a block at once, so a pool that takes orders heeds every change.
        changes = (members.changes, dispatcher.changes) if dispatcher else ()
        version = now_s // STEP_S, *changes
        moved_kw = totals.offer_terms[:, :, POWER].sum(axis=1).reshape(-1, 16).sum(axis=1)
        if version != self._version or not np.allclose(moved_kw, self._moved_kw, NOTABLE_CHANGE):
            reservations = dispatcher.reservations() if dispatcher else None
            self._blocks = find_blocks(members, self._market, now_s, reservations)
            self._version, self._moved_kw = version, moved_kw
        return self._blocks
