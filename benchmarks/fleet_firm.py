"""Activates a simulated pool, and counts the firm powers kept: `python -m benchmarks.fleet_firm`.

Real agents make the offers, from logs of homes that share their weather and their holidays.
"""

import argparse
import heapq
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from agent.aggregator.sites import DURATIONS_S, Sites
from agent.aggregator.totals import flexibility_payload
from agent.common.contract.site import topic
from benchmarks.habits import START_S, USUAL_SHARING
from benchmarks.hindsight import EVERY_S, Trial
from benchmarks.town import ASSETS, Post, home_in, posts
from forecasting.core.arrays import Floats
from forecasting.core.time import DAY_S, HORIZON_STEPS, STEP_S, TICK_S, TICKS_PER_STEP

DAYS, WARMUP_DAYS, LAST_DAYS = 35, 14, 4
WAYS = {"reduce": -1, "increase": 1}


class Household:
    """A home, what its agent published, and what it could really have delivered."""

    def __init__(self, name: str, home: Trial, published: list[Post]) -> None:
        self.name, self.home, self.published = name, home, published
        starts = TICKS_PER_STEP * np.arange((DAYS - 2) * DAY_S // STEP_S)
        most = max(DURATIONS_S) // TICK_S
        self._longest = {sign: home.longest(sign, starts, most) for sign in WAYS.values()}
        self._delivered: dict[tuple[int, int], Floats] = {}

    def delivered_kw(self, sign: int, duration_s: int) -> Floats:
        """Return the mean power from each step on. An asset drops out at its limit."""
        if (sign, duration_s) not in self._delivered:
            wanted = duration_s // TICK_S
            self._delivered[sign, duration_s] = np.array(
                [
                    self.home.moved_kw(sign, step * TICKS_PER_STEP, ticks) * ticks / wanted
                    if ticks
                    else 0.0
                    for step, ticks in enumerate(np.minimum(self._longest[sign], wanted).tolist())
                ]
            )
        return self._delivered[sign, duration_s]


def activations(homes: Sequence[Household]) -> Iterator[tuple[str, int, Floats]]:
    """Yield the expected, firm, sites' own firm and delivered power of each offer, by step."""
    pool, due_s = Sites(), START_S + (WARMUP_DAYS * DAY_S // EVERY_S + 1) * EVERY_S
    offers: dict[str, str] = {}
    streams = [[(*post, home.name) for post in home.published] for home in homes]
    for now_s, kind, payload, name in heapq.merge(*streams, key=lambda post: post[0]):
        if due_s < now_s < START_S + (DAYS - LAST_DAYS) * DAY_S:
            offer, first = (
                flexibility_payload(pool.totals(due_s), due_s),
                (due_s - START_S) // STEP_S,
            )
            assert offer.sites == len(homes)
            own = [json.loads(offers[home.name]) for home in homes]
            for way, sign in WAYS.items():
                for shift in getattr(offer, way):
                    delivered = sum(
                        home.delivered_kw(sign, shift.duration_s)[first : first + HORIZON_STEPS]
                        * (np.array(each[way]["hold_s"]) >= shift.duration_s)
                        * (np.array(each[way]["power_kw"]) > 0)
                        for home, each in zip(homes, own, strict=True)
                    )
                    rows = shift.power_kw, shift.firm_kw, shift.sites_firm_kw, delivered
                    yield way, shift.duration_s, np.array(rows)[:, 1:]
            due_s += EVERY_S
        pool.take(topic(name, kind), payload.encode(), now_s)
        if kind.startswith("flexibility/"):
            offers[name] = payload


def report(title: str, homes: Sequence[Household]) -> None:
    found = defaultdict(list)
    for way, duration_s, rows in activations(homes):
        found[way, duration_s].append(rows)
    for way in WAYS:
        for duration_s in DURATIONS_S:
            expected, firm, own, delivered = np.hstack(found[way, duration_s])
            if not firm.any():
                continue
            kept = [
                np.mean((delivered >= kw - 0.001)[kw > 0]) if kw.any() else np.nan
                for kw in (firm, own)
            ]
            print(
                f"{title:10}{len(homes):3} {way:9}{duration_s / 3600:5g}{(firm > 0).sum():8}",
                *(f"{each.mean():9.2f}" for each in (expected, delivered, firm, own)),
                *(f"{each:9.3f}" for each in (*kept, np.mean((firm > own)[firm + own > 0]))),
            )


def household(options: argparse.Namespace, asset: str, number: int) -> Household:
    home, name = home_in(options.town, asset, number, DAYS, options.sharing), f"{asset}-{number}"
    saved = options.keep and options.keep / f"{options.town}-{options.sharing}-{name}-{DAYS}.json"
    return Household(name, home, posts(home, asset, saved))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--town", type=int, default=1, help="town 0 was used in tuning")
    parser.add_argument("--homes", type=int, default=12, help="with each kind of asset")
    parser.add_argument("--boilers", type=int, default=100, help="homes with one; 15 s each")
    parser.add_argument("--sharing", type=float, default=USUAL_SHARING, help="of hot-water habits")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="for the agents' payloads")
    options = parser.parse_args()
    counts = dict.fromkeys(ASSETS, options.homes) | {"boiler": options.boilers}
    pools = {a: [household(options, a, n) for n in range(count)] for a, count in counts.items()}
    figures = ("expected", "delivered", "firm", "sites'", "kept", "sites'", "larger")
    print(f"{'':23}{'hours':>5}{'offers':>8}", *(f"{name:>9}" for name in figures))
    pools = {asset: homes for asset, homes in pools.items() if homes}
    if len(pools) > 1:
        pools["all"] = [home for homes in pools.values() for home in homes]
    for title, homes in pools.items():
        report(title, homes)


if __name__ == "__main__":
    main()
