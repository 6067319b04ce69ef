"""Places orders at a simulated town's block power: `python -m benchmarks.fleet_orders`.

The pool's own code and real pipelines run in a closed loop, without a broker. The town itself is
never disturbed: each order runs in a copy of it, so what the order moved is known exactly.
"""

import argparse
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import msgspec
import numpy as np

from agent.aggregator.blocks import find_blocks
from agent.aggregator.market import Market
from agent.aggregator.orders.dispatcher import Dispatcher
from agent.aggregator.orders.meters import MeterLog
from agent.aggregator.resources import SIGNS
from agent.aggregator.sites import Sites
from agent.common.contract.pool import Block, Order
from agent.common.contract.site import Flexibility, Message, moment, offline_status, status, topic
from agent.common.errors import UserError
from agent.demo.devices import NORMAL
from benchmarks.habits import PER_DAY, START_S
from benchmarks.live_homes import LiveHome, live_town
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.pool.splitting import LONGEST_RELEASE_S

WARMUP_DAYS, MOST_DAYS = 15, 40
# Offers are costly, so one round serves eight hours, and is made to last through them.
WARMUP_OFFERS_S, OFFERS_S, OFFER_LIFE_S = 47 * HOUR_S, 8 * HOUR_S, 9 * HOUR_S
NOTICE_TICKS, RELEASE_TICKS = TICKS_PER_STEP, LONGEST_RELEASE_S // TICK_S
DROP_OUT = 1 / 20


@dataclass
class Result:
    block: Block
    moved_kw: Floats  # by quarter hour of the order
    activations: int
    noticed: list[str]  # the assets
    rebound_kw: float
    rebound_at_once_kw: float


def tell(sites: Sites, messages: Iterable[Message], now_s: float) -> None:
    for each in messages:
        if isinstance(each.payload, Flexibility):
            each = Message(
                each.topic,
                msgspec.structs.replace(each.payload, expires=moment(now_s + OFFER_LIFE_S)),
            )
        sites.take(each.topic, each.encoded(), now_s)


def place(sites: Sites, block: Block, now_s: float) -> Dispatcher:
    dispatcher = Dispatcher("town", sites, Market(), MeterLog(":memory:", sites).read)
    order = Order("o", block.direction, block.start, block.end, block.firm_kw)
    dispatcher.place(msgspec.json.encode(order), now_s)
    assert dispatcher.orders["o"].is_active, dispatcher.orders["o"].status.reason
    return dispatcher


class OrderRun:
    """One order in a copy of the town. A home is copied when the pool first calls it."""

    def __init__(self, homes: Sequence[LiveHome], sites: Sites, block: Block) -> None:
        self._homes, self._sites = {home.name: home for home in homes}, sites
        self._first = homes[0].tick
        self._dispatcher = place(sites, block, START_S + self._first * TICK_S)
        self._called: dict[str, LiveHome] = {}
        self._gone: set[str] = set()

    def commands(self, ticks: int, drop_ticks: dict[str, int]) -> dict[str, list[int]]:
        """Return what each called home's relay did in each tick."""
        commands: dict[str, list[int]] = defaultdict(lambda: [NORMAL] * ticks)
        for tick in range(self._first, self._first + ticks):
            now_s = START_S + tick * TICK_S
            for name in (name for name, at in drop_ticks.items() if at == tick):
                self._gone.add(name)
                tell(self._sites, [offline_status(name)], now_s)
            self._exchange(tick, now_s)
            for name, home in self._called.items():
                if home.tick == tick and name not in self._gone:
                    commands[name][tick - self._first] = home.command
        tell(self._sites, [status(name, []) for name in self._gone], now_s)
        return commands

    def _exchange(self, tick: int, now_s: int) -> None:
        """Pass notices, receipts and signals to and fro until both sides are quiet."""
        dispatcher, answers = self._dispatcher, True
        while answers:
            dispatcher.advance(now_s)
            dispatcher.mark_saved("o")
            messages = []
            for name, payload in dispatcher.notices(now_s, len(self._homes)):
                if home := self._home(name.split("/")[2], tick):
                    with suppress(UserError):
                        home.pipeline.notify(now_s, payload)
                    messages += home.pipeline.receipts()
            for turn in dispatcher.orders["o"].turns:
                is_due = turn.start_s <= now_s < turn.end_s + TICK_S
                if is_due and (home := self._home(turn.site, tick)):
                    messages += home.follow()
            for each in messages:
                site, kind = each.topic.split("/")[2:4]
                dispatcher.hear(site, kind, each.encoded(), now_s)
            answers = bool(messages)

    def _home(self, name: str, tick: int) -> LiveHome | None:
        """Return a home's copy, run up to the tick, or None if it has dropped out."""
        if name in self._gone:
            return None
        if name not in self._called:
            self._called[name] = self._homes[name].fork()
        home = self._called[name]
        while home.tick < tick:
            home.live()
            home.read()
        return home


def try_order(
    homes: Sequence[LiveHome], sites: Sites, block: Block, random: np.random.Generator
) -> Result:
    end = NOTICE_TICKS + int((block.end - block.start).total_seconds()) // TICK_S
    first, ticks, sign = homes[0].tick, end + RELEASE_TICKS, SIGNS[block.direction]
    drop_ticks = {
        home.name: first + int(random.integers(1, end))
        for home in homes
        if random.random() < DROP_OUT
    }
    commands = OrderRun(homes, sites, block).commands(ticks, drop_ticks)
    judged = ticks + LiveHome.aftermath
    moved_kw, at_once_kw, noticed = np.zeros(judged), np.zeros(judged), []
    activated = [home for home in homes if any(commands.get(home.name, ()))]
    for home in activated:
        own = commands[home.name]
        usual_kw, usual_discomfort = home.course([], ticks + home.aftermath)
        power_kw, discomfort = home.course(own, ticks + home.aftermath)
        unstaggered_kw = home.course(own[:end], judged)[0] if any(own[end:]) else power_kw
        moved_kw += sign * (power_kw - usual_kw)[:judged]
        at_once_kw += sign * (unstaggered_kw[:judged] - usual_kw[:judged])
        noticed += [home.asset] * (discomfort - usual_discomfort > home.noticeable)
    moved, at_once = (kw.reshape(-1, TICKS_PER_STEP).mean(axis=1) for kw in (moved_kw, at_once_kw))
    last = end // TICKS_PER_STEP
    peaks_kw = (max(-float(each[last:].min()), 0) for each in (moved, at_once))
    return Result(
        block, moved[NOTICE_TICKS // TICKS_PER_STEP : last], len(activated), noticed, *peaks_kw
    )


def run_town(
    homes: Sequence[LiveHome], sites: Sites, town: int, market: Market
) -> Iterator[Result | Block]:
    """Yield the result of an order for every block, or the block itself if it has no power."""
    random = np.random.default_rng([7, town])
    for tick in range(homes[0].tick, (MOST_DAYS - 2) * PER_DAY):
        now_s, ahead_s = START_S + tick * TICK_S, (tick + NOTICE_TICKS) * TICK_S
        is_warm = ahead_s >= WARMUP_DAYS * DAY_S
        for home in homes:
            tell(sites, home.read(), now_s)
            if not ahead_s % (OFFERS_S if is_warm else WARMUP_OFFERS_S):
                tell(sites, home.pipeline.outlook(now_s), now_s)
        if is_warm and not ahead_s % market.block_s:
            for block in find_blocks(sites, market, now_s, [], 1 + market.block_s // STEP_S):
                yield try_order(homes, sites, block, random) if block.firm_kw else block
        for home in homes:
            home.live()


def report(title: str, results: Sequence[Result], empty: int) -> None:
    ordered_kw = np.concatenate([np.full(len(r.moved_kw), r.block.firm_kw) for r in results])
    moved_kw = np.concatenate([each.moved_kw for each in results])
    activations, noticed = sum(r.activations for r in results), sum(len(r.noticed) for r in results)
    rebound = sum(r.rebound_kw for r in results) / sum(r.rebound_at_once_kw for r in results)
    print(
        f"{title:9}{len(results):7}{empty:6}{ordered_kw.mean():9.1f}"
        f"{np.mean(moved_kw >= 0.95 * ordered_kw):7.3f}{moved_kw.sum() / ordered_kw.sum():7.2f}"
        f"{activations:12}{noticed / activations:8.4f}{rebound:8.2f}"
    )


def time_splitting(homes: Sequence[LiveHome], town: Sites, count: int) -> None:
    """Time blocks and orders in a pool whose sites repeat the town's present offers."""
    now_s, sites = START_S + homes[0].tick * TICK_S, Sites()
    sites.learner = town.learner
    offers = [
        (f"flexibility/{home.asset}", each.encoded())
        for home in homes
        for each in home.pipeline.outlook(now_s)
        if isinstance(each.payload, Flexibility)
    ]
    for number in range(count):
        kind, payload = offers[number % len(offers)]
        sites.take(topic(f"site-{number}", kind), payload, now_s)
    started = time.process_time()
    blocks = find_blocks(sites, Market(), now_s, [])
    print(f"{count} sites: all {len(blocks)} blocks take {time.process_time() - started:.2f} s")
    for direction in SIGNS:
        block = max((b for b in blocks if b.direction == direction), key=lambda b: b.firm_kw)
        started = time.process_time()
        dispatcher = place(sites, block, now_s)
        msgspec.json.encode(dispatcher.orders["o"])
        dispatcher.mark_saved("o")
        notices, used_s = dispatcher.notices(now_s, count), time.process_time() - started
        expected = np.mean(dispatcher.orders["o"].status.planned_kw) / block.firm_kw
        print(
            f"{direction} {block.firm_kw} kW: {len(notices)} activations in {used_s:.2f} s,"
            f" which are expected to move {expected:.2f} times the order"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--town", type=int, default=0)
    parser.add_argument("--homes", type=int, default=10, help="each takes about 13 s")
    parser.add_argument("--hours", type=int, default=1, choices=(1, 2, 4), help="of a block")
    parser.add_argument("--orders", type=int, default=100)
    parser.add_argument("--sites", type=int, default=10_000, help="for timing the splitting")
    options = parser.parse_args()
    homes, sites = live_town(options.town, options.homes, MOST_DAYS), Sites()
    results: list[Result] = []
    empty: Counter[str] = Counter()
    for each in run_town(homes, sites, options.town, Market(block_s=options.hours * HOUR_S)):
        if isinstance(each, Block):
            empty[each.direction] += 1
        else:
            results.append(each)
        if len(results) >= options.orders:
            break
    print("          orders empty block kW   kept energy activations noticed rebound")
    for direction in SIGNS:
        if own := [each for each in results if each.block.direction == direction]:
            report(direction, own, empty[direction])
    report("both", results, empty.total())
    print(
        "Noticed:", dict(Counter(asset for each in results for asset in each.noticed)), flush=True
    )
    if options.sites:
        time_splitting(homes, sites, options.sites)


if __name__ == "__main__":
    main()
