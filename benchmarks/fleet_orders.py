"""Places orders at a simulated town's block power: `python -m benchmarks.fleet_orders`.

The pool's own code and real pipelines run in a closed loop, without a broker. The town itself is
never disturbed: each order runs in copies of the homes that it calls, so what it moved is known.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from agent.aggregator.blocks import find_blocks
from agent.aggregator.market import Market
from agent.aggregator.orders.dispatcher import Dispatcher
from agent.aggregator.orders.meters import MeterLog
from agent.aggregator.resources import SIGNS
from agent.aggregator.sites import Sites
from agent.common.contract.pool import Block, Order
from agent.common.contract.site import Flexibility, Message, moment, offline_status
from agent.common.errors import UserError
from benchmarks.habits import PER_DAY, START_S
from benchmarks.live_homes import LiveBattery, LiveHome, live_town
from forecasting.core.arrays import Floats
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S, STEP_S, TICK_S, TICKS_PER_STEP
from forecasting.pool.release import LONGEST_WAIT_S

WARMUP_DAYS, MOST_DAYS = 15, 27
# Offers are costly, so one round serves four hours, and is made to last through them.
WARMUP_OFFERS_S, OFFERS_S, OFFER_LIFE_S = 47 * HOUR_S, 4 * HOUR_S, 5 * HOUR_S
NOTICE_TICKS, RELEASE_TICKS = TICKS_PER_STEP, LONGEST_WAIT_S // TICK_S
REBOUND_TICKS = 8 * HOUR_S // TICK_S  # The rebound's peak is sought for so long after the end.
DROP_OUT = 1 / 20
# With two markets whose clocks differ, a block of four hours begins every two.
ZONES = ("UTC", "Etc/GMT-2")


@dataclass
class Result:
    block: Block
    moved_kw: Floats  # by quarter hour of the order
    activations: int
    noticed: list[str]  # the assets
    # These are the rebound's peaks as released and as if released at once, of all and of loads.
    peaks_kw: Floats


def tell(sites: Sites, messages: Iterable[Message], now_s: float) -> None:
    for each in messages:
        if isinstance(each.payload, Flexibility):
            lasting = msgspec.structs.replace(each.payload, expires=moment(now_s + OFFER_LIFE_S))
            each = Message(each.topic, lasting)
        sites.take(each.topic, each.encoded(), now_s)


def place(sites: Sites, block: Block, now_s: float) -> Dispatcher:
    dispatcher = Dispatcher("town", sites, Market(), MeterLog(":memory:", sites).read)
    order = Order("o", block.direction, block.start, block.end, block.firm_kw)
    dispatcher.place(msgspec.json.encode(order), now_s)
    assert dispatcher.orders["o"].is_active, dispatcher.orders["o"].status.reason
    return dispatcher


class OrderRun:
    """One order, which keeps step with the town. A home's copy runs only during its turn."""

    def __init__(
        self, homes: Sequence[LiveHome], sites: Sites, block: Block, random: np.random.Generator
    ) -> None:
        self._homes, self._block = {home.name: home for home in homes}, block
        self._first = homes[0].tick
        self._end = NOTICE_TICKS + int((block.end - block.start).total_seconds()) // TICK_S
        self._sites = deepcopy(sites)
        self._dispatcher = place(self._sites, block, START_S + self._first * TICK_S)
        self._before = {home.name: home.fork(with_agent=False) for home in homes}
        self._drop_ticks = {
            home.name: self._first + int(random.integers(1, self._end))
            for home in homes
            if random.random() < DROP_OUT
        }
        self._copies: dict[str, LiveHome] = {}
        self._notices: dict[str, bytes] = {}  # the latest of each home
        self._commands: dict[str, Floats] = defaultdict(lambda: np.zeros(self._end + RELEASE_TICKS))

    def hear(self, messages: Iterable[Message], tick: int) -> None:
        """Give its pool what the town has published, apart from the homes that it has called."""
        others = (each for each in messages if each.topic.split("/")[2] not in self._notices)
        tell(self._sites, others, START_S + tick * TICK_S)

    def step(self, tick: int) -> Result | None:
        """Run a tick, and return the result after the last."""
        if tick == self._first + self._end + RELEASE_TICKS:
            return self._result()
        now_s = START_S + tick * TICK_S
        gone = (name for name, at in self._drop_ticks.items() if at == tick)
        tell(self._sites, map(offline_status, gone), now_s)
        while self._exchange(tick, now_s):
            pass
        for name, home in self._copies.items():
            if home.tick == tick and self._is_called(name, tick):
                self._commands[name][tick - self._first] = home.command
                home.live()
                home.read()
        return None

    def _is_called(self, name: str, tick: int) -> bool:
        """Return whether a home is online, and its turn runs now or has just ended."""
        now_s, turns = START_S + tick * TICK_S, self._dispatcher.orders["o"].turns
        own = (each for each in turns if each.site == name and each.takes_place)
        is_due = any(each.start_s <= now_s < each.end_s + TICK_S for each in own)
        return is_due and tick < self._drop_ticks.get(name, sys.maxsize)

    def _exchange(self, tick: int, now_s: int) -> bool:
        """Pass notices one way and answers the other, and return whether there were answers."""
        dispatcher, messages = self._dispatcher, []
        dispatcher.advance(now_s)
        dispatcher.mark_saved("o")
        for name, payload in dispatcher.notices(now_s, sys.maxsize):
            if tick < self._drop_ticks.get(site := name.split("/")[2], sys.maxsize):
                home = self._copy(site, tick)
                self._notices[site] = payload
                messages += _notify(home, payload)
        for site in [each for each in self._notices if self._is_called(each, tick)]:
            messages += self._copy(site, tick).follow()
        for each in messages:
            site, kind = each.topic.split("/")[2:4]
            dispatcher.hear(site, kind, each.encoded(), now_s)
        return bool(messages)

    def _copy(self, name: str, tick: int) -> LiveHome:
        """Return a home's copy. One that has waited is made anew, and told its notice again."""
        if name not in self._copies or self._copies[name].tick < tick:
            self._copies[name] = self._homes[name].fork()
            if name in self._notices:
                _notify(self._copies[name], self._notices[name])
        return self._copies[name]

    def _result(self) -> Result:
        end, sign = self._end, SIGNS[self._block.direction]
        judged, noticed = end + REBOUND_TICKS, []
        by_kind_kw = np.zeros((2, 2, judged))  # of loads and batteries, as released and at once
        activated = {name: own for name, own in self._commands.items() if own.any()}
        for name, commands in activated.items():
            home = self._before[name]
            ticks = max(len(commands) + home.aftermath, judged)
            usual_kw, usual_discomfort = home.course([], ticks)
            power_kw, discomfort = home.course(commands.tolist(), ticks)
            at_once_kw = power_kw
            if commands[end:].any():
                at_once_kw = home.course(commands[:end].tolist(), judged)[0]
            changes_kw = [each[:judged] - usual_kw[:judged] for each in (power_kw, at_once_kw)]
            by_kind_kw[int(isinstance(home, LiveBattery))] += sign * np.array(changes_kw)
            noticed += [home.asset] * (discomfort - usual_discomfort > home.noticeable)
        sums_kw = np.vstack([by_kind_kw.sum(axis=0), by_kind_kw[0]])
        moved_kw, last = sums_kw.reshape(4, -1, TICKS_PER_STEP).mean(axis=2), end // TICKS_PER_STEP
        peaks_kw = np.maximum(-moved_kw[:, last:].min(axis=1), 0)
        during_kw = moved_kw[0, NOTICE_TICKS // TICKS_PER_STEP : last]
        return Result(self._block, during_kw, len(activated), noticed, peaks_kw)


def _notify(home: LiveHome, payload: bytes) -> list[Message]:
    with suppress(UserError):
        home.pipeline.notify(START_S + home.tick * TICK_S, payload)
    return home.pipeline.receipts()


def run_town(
    homes: Sequence[LiveHome], sites: Sites, town: int, block_s: int, orders: int
) -> Iterator[Result | Block]:
    """Order every block until there are enough. Yield each result, or a block without power."""
    random, runs = np.random.default_rng([7, town]), list[OrderRun]()
    markets = [Market(Calendar(ZoneInfo(zone)), block_s) for zone in ZONES]
    for tick in range(homes[0].tick, (MOST_DAYS - 2) * PER_DAY):
        now_s, ahead_s = START_S + tick * TICK_S, (tick + NOTICE_TICKS) * TICK_S
        is_warm = ahead_s >= WARMUP_DAYS * DAY_S
        tell(sites, [each for home in homes for each in home.read()], now_s)
        if not ahead_s % (OFFERS_S if is_warm else WARMUP_OFFERS_S):
            outlooks = [each for home in homes for each in home.pipeline.outlook(now_s)]
            tell(sites, outlooks, now_s)
            for run in runs:
                run.hear((each for each in outlooks if isinstance(each.payload, Flexibility)), tick)
        if is_warm and orders > 0 and not ahead_s % STEP_S:
            steps = 1 + block_s // STEP_S
            due = [each for each in markets if 1 in each.edges(now_s, steps)]
            for block in find_blocks(sites, due[0], now_s, [], steps) if due else ():
                if block.firm_kw:
                    runs.append(OrderRun(homes, sites, block, random))
                    orders -= 1
                else:
                    yield block
        for run in list(runs):
            if result := run.step(tick):
                runs.remove(run)
                yield result
        if orders <= 0 and not runs:
            return
        for home in homes:
            home.live()


def report(results: Sequence[Result], empty: Counter[str]) -> None:
    print(
        "          orders empty block kW   kept energy activations noticed"
        " rebound kW  of at once  loads alone"
    )
    for title in (*SIGNS, "both"):
        if not (own := [each for each in results if title in (each.block.direction, "both")]):
            continue
        ordered_kw = np.concatenate([np.full(len(r.moved_kw), r.block.firm_kw) for r in own])
        moved_kw = np.concatenate([each.moved_kw for each in own])
        activations, noticed = sum(r.activations for r in own), sum(len(r.noticed) for r in own)
        peaks_kw = np.mean([each.peaks_kw for each in own], axis=0)
        ratios = peaks_kw[::2] / np.maximum(peaks_kw[1::2], 1e-9)
        print(
            f"{title:9}{len(own):7}{empty.get(title, empty.total() * (title == 'both')):6}"
            f"{ordered_kw.mean():9.1f}{np.mean(moved_kw >= 0.95 * ordered_kw):7.3f}"
            f"{moved_kw.sum() / ordered_kw.sum():7.2f}{activations:12}{noticed:8}"
            f"{peaks_kw[0]:11.1f}{ratios[0]:12.2f}{ratios[1]:13.2f}"
        )
    noticed_by_asset = Counter(asset for each in results for asset in each.noticed)
    print("Noticed:", dict(noticed_by_asset), flush=True)


def time_splitting(homes: Sequence[LiveHome], town: Sites, count: int) -> None:
    """Time blocks and orders in a pool whose sites repeat the town's present offers."""
    now_s, sites = START_S + homes[0].tick * TICK_S, Sites()
    tell(town, [each for home in homes for each in home.pipeline.outlook(now_s)], now_s)
    sites.learner, members = town.learner, list(town.by_name.values())
    sites.by_name = {f"site-{n}": members[n % len(members)] for n in range(count)}
    started = time.process_time()
    blocks = find_blocks(sites, Market(), now_s, [])
    print(f"{count} sites: all {len(blocks)} blocks take {time.process_time() - started:.2f} s")
    for direction in SIGNS:
        own = [each for each in blocks if each.direction == direction][:6]  # These cover a day.
        used_s, planned_kw = [], []
        for block in (each for each in own if each.firm_kw):
            started = time.process_time()
            dispatcher = place(sites, block, now_s)
            msgspec.json.encode(dispatcher.orders["o"])
            dispatcher.mark_saved("o")
            dispatcher.notices(now_s, count)
            used_s.append(time.process_time() - started)
            planned_kw.append(np.mean(dispatcher.orders["o"].status.planned_kw))
        if ordered_kw := sum(each.firm_kw for each in own):
            print(
                f"{direction}: blocks of {ordered_kw / len(own):.0f} kW on average are split in"
                f" {max(used_s):.2f} s at most, and expected to move"
                f" {sum(planned_kw) / ordered_kw:.2f} times their energy"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--town", type=int, default=1, help="the pool was designed on town 0")
    parser.add_argument("--homes", type=int, default=30, help="each takes about 15 s")
    parser.add_argument("--hours", type=int, default=4, choices=(1, 2, 4), help="of a block")
    parser.add_argument("--orders", type=int, default=100)
    parser.add_argument("--sites", type=int, default=10_000, help="for timing the splitting")
    options = parser.parse_args()
    homes, sites = live_town(options.town, options.homes, MOST_DAYS), Sites()
    results: list[Result] = []
    empty: Counter[str] = Counter()
    for each in run_town(homes, sites, options.town, options.hours * HOUR_S, options.orders):
        if isinstance(each, Block):
            empty[each.direction] += 1
        else:
            results.append(each)
            print(f"{len(results)} orders", end="\r", file=sys.stderr, flush=True)
    report(results, empty)
    if options.sites:
        time_splitting(homes, sites, options.sites)


if __name__ == "__main__":
    main()
