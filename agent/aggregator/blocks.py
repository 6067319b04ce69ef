"""The blocks that a pool can bid: the market's periods, and the power that holds through each."""

from collections import defaultdict
from datetime import datetime
from itertools import pairwise

import numpy as np

from agent.aggregator.market import Market
from agent.aggregator.members import Members
from agent.aggregator.orders.dispatcher import Dispatcher
from agent.aggregator.resources import RESERVE, SIGNS, Reservation, gather
from agent.aggregator.sites import Sites
from agent.aggregator.totals import Totals
from agent.common.contract.pool import Block
from agent.common.contract.site import Direction, moment
from forecasting.core.time import HORIZON_STEPS, STEP_S
from forecasting.pool.firm import POWER
from forecasting.pool.splitting import Splitter

NOTABLE_CHANGE = 0.02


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

    def blocks(direction: Direction) -> list[Block]:
        found = gather(sites, direction, edges_s, now_s, reservations)
        powers_kw = [
            Splitter(found[1].between(*each)).most_kw() if found else 0 for each in periods
        ]
        return [
            Block(
                direction,
                moment(edges_s[first]),
                moment(edges_s[end]),
                market.rounded_kw((1 - RESERVE) * power_kw),
            )
            for (first, end), power_kw in zip(periods, powers_kw, strict=True)
        ]

    return [each for direction in SIGNS for each in blocks(direction)]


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
