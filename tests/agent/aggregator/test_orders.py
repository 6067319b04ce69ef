"""Blocks and the life of orders, with sites that speak only the contract."""

import json
from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from agent.aggregator.blocks import BlockCache, find_blocks, sum_blocks
from agent.aggregator.market import Market
from agent.aggregator.orders import dispatcher
from agent.aggregator.orders.link import open_orders
from agent.aggregator.pools import Pools
from agent.aggregator.sites import DURATIONS_S, MOST_KW, Sites
from agent.aggregator.summary import publications, summarise
from agent.common import clock
from agent.common.errors import UserError
from forecasting.core.calendar import Calendar
from forecasting.pool.splitting import Splitter
from tests.support import contract
from tests.support.pool import OFFLINE, ONLINE, curve, encode_messages, follower, order, shift
from tests.support.sites import MONDAY, seconds, stamp

HOUR = 3600
NOW = MONDAY + 3 * HOUR + 100
START = MONDAY + 4 * HOUR


def town(count=20, **keys):
    return {
        f"s{n}": {"status": ONLINE, "flexibility/it": follower(NOW, **keys)} for n in range(count)
    }


def sites_of(payloads):
    sites = Sites()
    for message in encode_messages(payloads):
        sites.take(*message, NOW)
    return sites


class Bench:
    """The pool's real link and files, with this object in place of a broker's session."""

    def __init__(self, folder, monkeypatch, payloads):
        self.now_s, self.sites, self._folder = NOW, sites_of(payloads), folder
        self.notices, self.statuses, self.silent, self.offered_s = [], {}, set(), {}
        monkeypatch.setattr(clock, "wall", lambda: self.now_s)
        monkeypatch.setattr("agent.aggregator.orders.link.WORK_EVERY_S", 0)
        monkeypatch.setattr("agent.aggregator.orders.link.REST_FACTOR", 0)
        self._context = None
        self.restart()

    def restart(self):
        self.close()
        self._context = open_orders("p", self.sites, Market(), self._folder)
        self.link = self._context.__enter__()

    def close(self):
        if self._context:
            self._context.__exit__(None, None, None)

    def publish_all(self, messages, *, retain):
        for topic, data in messages:
            site = topic.split("/")[2]
            if not data:
                self.statuses.pop(topic.rpartition("/")[2], None)
                continue
            contract.check(topic, payload := json.loads(data))
            if retain:
                self.statuses[payload["id"]] = payload
                continue
            assert any(payload["id"] in f.read_text() for f in self._folder.glob("*/order-*.json"))
            self.notices.append(payload | {"site": site})
            if site not in self.silent:
                receipt = {"id": payload["id"], "state": "accepted"}
                self.tell(site, "receipt", receipt | {"offered_s": self.offered_s.get(site, 86400)})

    def tell(self, site, kind, payload):
        ((topic, data),) = encode_messages({site: {kind: payload}})
        self.sites.take(topic, data, self.now_s)
        self.link.receive(topic, data)

    def wait(self, length_s=0, step_s=5):
        for _ in range(length_s // step_s):
            self.link.work(self)
            self.now_s += step_s
        self.link.work(self)

    def place(self, payload):
        self.tell("pool", "p/input/order", payload)
        self.wait()
        return self.statuses[payload["id"]]

    def turns(self):
        """The activations that stand, by id, each with its times in seconds."""
        latest = {each["id"]: each for each in self.notices}.values()
        return [
            each | {key: seconds(each[key]) for key in ("start", "end")}
            for each in latest
            if "start" in each
        ]

    def deliver(self, turn, *, final=True, **keys):
        """The load is off for its turn, and then draws 1 kW more for half an hour."""
        steps = int(turn["end"] - turn["start"]) // 900
        delivery = {"id": turn["id"], "start": stamp(turn["start"]), "end": stamp(turn["end"])}
        delivery |= {"baseline_kw": [2] * (steps + 2), "measured_kw": [0] * steps + [3, 3]}
        delivery |= {"final": final, "rebound_kwh": 0.5 if final else None}
        self.tell(turn["site"], "delivery/it", delivery | keys)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    made = []

    def make(payloads=None):
        made.append(Bench(tmp_path, monkeypatch, payloads or town()))
        return made[-1]

    yield make
    for each in made:
        each.close()


def held_s(turn, from_s):
    """Return for how long a turn runs in the quarter hour from that time."""
    return max(min(turn["end"], from_s + 900) - max(turn["start"], from_s), 0)


def batteries(count):
    """Each is idle, and can give or take 6 kW for an hour."""
    full = shift(HOUR, 6.0, 6.0)
    return town(count, kind="battery", baseline_kw=curve(0), reduce=full, increase=full)


def block_kw(sites, direction="reduce", reservations=None):
    blocks = find_blocks(sites, Market(), NOW, reservations)
    return next(each.firm_kw for each in blocks if each.direction == direction)


@pytest.mark.parametrize(
    ("day", "block_h", "hours"),
    [
        ("2027-03-27", 4, [3, 4, 4]),
        ("2027-10-30", 4, [5, 4, 4]),
        ("2027-10-30", 2, [2, 3, 2]),
        ("2027-10-30", 1, [1, 1, 1]),
    ],
)
def test_blocks_follow_the_local_clock(day, block_h, hours):
    zone = ZoneInfo("Europe/Berlin")
    now_s = datetime.fromisoformat(f"{day}T23:50").replace(tzinfo=zone).timestamp()
    blocks = find_blocks(Sites(), Market(Calendar(zone), block_h * HOUR), now_s)
    assert f"{blocks[0].start.astimezone(zone):%H:%M}" == "00:00"
    assert [(each.end - each.start).seconds / HOUR for each in blocks[:3]] == hours


def test_a_block_has_the_power_of_its_weakest_quarter_hour_in_steps_of_the_market():
    dip = np.where(np.arange(192) == 10, 0.5, 2.0)
    means = np.convolve(np.append(dip, [2] * 23), np.ones(24) / 24, "valid")
    reduce = shift(6 * HOUR, means, means)
    whole = block_kw(sites_of(town(40)))
    assert 60 < whole < 0.95 * 80
    assert 0 < block_kw(sites_of(town(40, baseline_kw=curve(dip), reduce=reduce))) < 40 * 0.5
    stepped = find_blocks(sites_of(town(40)), Market(step_kw=25), NOW)[0]
    assert stepped.firm_kw == whole // 25 * 25


def test_a_pool_of_pools_adds_the_blocks_and_new_offers_renew_them():
    sites, top = sites_of(town()), Pools(["a", "b"], DURATIONS_S, MOST_KW)
    cache = BlockCache(sites, Market(), None)
    for name in "ab":
        summary = summarise(name, sites, [], NOW, cache)
        for topic, payload in publications(summary).items():
            top.take(topic, msgspec.json.encode(payload), NOW)
    one = summary.flexibility.blocks
    assert sum_blocks(top, Market(), NOW)[0].firm_kw == pytest.approx(2 * one[0].firm_kw)
    assert cache.current(sites.totals(NOW), NOW + 60) is one
    sites.take("flexcast/v1/s0/status", json.dumps(OFFLINE).encode(), NOW)
    assert cache.current(sites.totals(NOW), NOW)[0].firm_kw < one[0].firm_kw


def test_a_large_pools_block_comes_from_a_sample_and_can_be_ordered(bench, monkeypatch):
    random, payloads = np.random.default_rng(0), town(240)
    for site, size in zip(payloads.values(), [60, 40, *random.uniform(1, 3, 238)], strict=True):
        reduce = shift(random.uniform(1, 5) * HOUR, size, size)
        site["flexibility/it"] |= {"baseline_kw": curve(size), "reduce": reduce}
    pool = bench(payloads)
    exact_kw = block_kw(pool.sites)
    monkeypatch.setattr("agent.aggregator.blocks.SAMPLE", 100)
    assert (power_kw := block_kw(pool.sites)) == pytest.approx(exact_kw, rel=0.1)
    assert power_kw != exact_kw
    assert pool.place(order(START, START + 4 * HOUR, power_kw))["state"] == "accepted"


def test_assets_take_turns_and_make_up_for_each_others_rebound(bench):
    pool = bench(town(80, hold_s=HOUR))
    power_kw = block_kw(pool.sites)
    assert 8 < power_kw < 80 * 2 / 4
    status = pool.place(order(START, START + 4 * HOUR, power_kw))
    assert min(status["firm_kw"]) >= power_kw and len(status["planned_kw"]) == 16
    turns = pool.turns()
    assert len({each["site"] for each in turns}) == len(turns) == status["assets"]
    assert max(each["end"] - each["start"] for each in turns) <= HOUR
    paused = [sum(held_s(each, START + 900 * n) for each in turns) / 900 for n in range(16)]
    assert 2 * min(paused) >= power_kw and paused[-1] > paused[0]


def test_an_order_within_the_bid_is_taken_even_if_the_tighter_plan_fails(bench, monkeypatch):
    pool, split, tried = bench(), Splitter.split, []

    def fail_at_first(*arguments):
        tried.append(arguments)
        return split(*arguments) if len(tried) > 1 else None

    monkeypatch.setattr(Splitter, "split", fail_at_first)
    status = pool.place(order(START, START + HOUR, 30))
    assert status["state"] == "accepted" and min(status["firm_kw"]) >= 30


@pytest.mark.parametrize("seed", range(12))
def test_any_pool_takes_an_order_at_its_blocks_power_within_its_holds(bench, seed):
    random, direction = np.random.default_rng(seed), ("reduce", "increase")[seed % 2]
    payloads = town(int(random.integers(25, 60)))
    for site in payloads.values():
        usual, size = random.uniform(0.3, 0.7), random.choice([1, 3, 11])
        holds, sure = random.integers(0, 6 * HOUR) + random.integers(0, HOUR, 192), random.random()
        site["flexibility/it"] |= {
            "baseline_kw": curve(size * usual),
            "reduce": shift(holds, size * usual, size * usual * sure),
            "increase": shift(holds, size * (1 - usual), size * (1 - usual) * sure),
        }
    pool = bench(payloads)
    power_kw = block_kw(pool.sites, direction, [])
    status = pool.place(order(START, START + 4 * HOUR, power_kw, direction=direction))
    assert status["state"] == "accepted" and min(status["firm_kw"]) >= power_kw
    for turn in pool.turns():
        holds = payloads[turn["site"]]["flexibility/it"][direction]["hold_s"]
        assert turn["end"] - turn["start"] <= holds[int(turn["start"] - NOW + 100) // 900]


def test_it_takes_what_the_confidence_needs_and_staggers_the_release(bench):
    pool = bench(town(100))
    status = pool.place(order(START, START + HOUR, 60))
    assert status["state"] == "accepted" and 30 < status["assets"] <= 34
    ends = sorted(each["end"] - START - HOUR for each in pool.turns())
    assert ends[0] == 0 and HOUR < ends[-1] <= 4 * HOUR and len(set(ends)) == len(ends)


@pytest.mark.parametrize("direction", ["reduce", "increase"])
def test_batteries_spread_their_energy_over_a_block_and_give_no_more_than_it_needs(
    bench, direction
):
    pool = bench(batteries(4))
    pool.offered_s = dict.fromkeys(pool.sites.by_name, HOUR)
    assert 4 < block_kw(pool.sites, direction) < 4 * 6 / 4
    status = pool.place(order(START, START + 4 * HOUR, 4, direction=direction))
    pool.wait(60)
    assert status["assets"] == len(pool.notices) == 3
    assert 4 <= sum(each["power_kw"] for each in pool.turns()) < 4.2
    for turn in pool.turns():
        assert turn["start"] == START and turn["end"] >= START + 4 * HOUR
        assert turn["power_kw"] * (turn["end"] - START) <= 0.951 * 6 * HOUR


def test_a_battery_at_part_of_its_power_keeps_to_its_receipt_and_its_next_order(bench):
    pool = bench(batteries(1))
    pool.place(order(START + 5 * HOUR, START + 6 * HOUR, 1, "later"))
    assert pool.place(order(START, START + 6 * HOUR, 0.5))["state"] == "refused"
    pool.offered_s = {"s0": 900}
    pool.place(order(START, START + 2 * HOUR, 1.2))
    pool.wait(5)
    turn = pool.turns()[-1]
    assert turn["power_kw"] * (turn["end"] - START) == pytest.approx(6 * 900, rel=0.01)


def test_too_much_is_refused_with_a_power_that_is_then_accepted(bench):
    pool = bench()
    refusal = pool.place(order(START, START + HOUR, 41))
    assert refusal["state"] == "refused" and not pool.notices
    assert (
        30 < refusal["possible_kw"] < 40 and f"{refusal['possible_kw']:g} kW" in refusal["reason"]
    )
    assert pool.place(order(START, START + HOUR, refusal["possible_kw"]))["state"] == "accepted"


def test_a_refusal_names_the_blocks_power_and_little_more_is_taken(bench):
    pool = bench(town(8))
    power_kw = block_kw(pool.sites)
    assert pool.place(order(START, START + 4 * HOUR, 1.1 * power_kw))["possible_kw"] == power_kw


def test_only_proven_followers_are_called_and_one_of_two_that_exclude_each_other(bench):
    payloads = town(12)
    payloads["s0"]["flexibility/it"]["follows_signal"] = False
    payloads["s1"]["flexibility/it"]["quality"] = "prior"
    payloads["s2"]["status"] = OFFLINE
    payloads["s3"]["status"] = ONLINE | {"opted_out": {"it": stamp(START + HOUR)}}
    for site in list(payloads.values())[4:]:
        site["flexibility/twin"] = follower(NOW, excludes=["it"])
    pool = bench(payloads)
    assert pool.place(order(START, START + HOUR, 16.5))["state"] == "refused"
    states = [pool.place(order(START, START + HOUR, 2, f"o{n}"))["state"] for n in range(6)]
    assert states == ["accepted"] * 4 + ["refused"] * 2
    assert sorted(int(each["site"][1:]) for each in pool.turns()) == list(range(4, 12))


def test_an_asset_is_not_sold_twice_nor_before_it_has_recovered(bench):
    pool = bench(town(hold_s=HOUR))
    assert pool.place(order(START, START + HOUR, 30))["state"] == "accepted"
    assert block_kw(pool.sites, "increase", pool.link.dispatcher.reservations()) < 1
    for name, start_s, state in [("b", 0, "refused"), ("c", 1, "refused"), ("d", 2, "accepted")]:
        start_s = START + start_s * HOUR
        assert pool.place(order(start_s, start_s + HOUR, 12, name, "increase"))["state"] == state


def test_the_burden_is_shared_also_over_restarts(bench):
    pool = bench(town(12))
    for number in range(8):
        known, start_s = len(pool.notices), pool.now_s + 60
        pool.place(order(start_s, start_s + 900, 5, f"o{number}"))
        pool.wait(HOUR, 900)
        for turn in pool.turns()[known:]:
            pool.deliver(turn)
        pool.wait()
        assert pool.statuses[f"o{number}"]["final"]
        pool.restart()
    assert set(Counter(each["site"] for each in pool.turns()).values()) == {2}
    assert len(pool.turns()) == 24


def _offline(pool, turn):
    pool.tell(turn["site"], "status", OFFLINE)


def _opts_out(pool, turn):
    pool.tell(turn["site"], "status", ONLINE | {"opted_out": {"it": stamp(START + 9 * HOUR)}})


def _withdraws(pool, turn):
    pool.tell(turn["site"], "flexibility/it", follower(pool.now_s, hold_s=0))


def _lets_go(pool, turn):
    pool.tell(turn["site"], "signal/it", {"id": turn["id"], "state": "normal", "reason": "comfort"})


def _reports_release(pool, turn):
    pool.deliver(turn, final=False, released=stamp(pool.now_s), reason="stale")


@pytest.mark.parametrize("at_s", [NOW + 60, START + 1000])
@pytest.mark.parametrize("fail", [_offline, _opts_out, _withdraws, _lets_go, _reports_release])
def test_a_site_that_drops_out_is_replaced(bench, fail, at_s):
    pool = bench()
    pool.place(order(START, START + HOUR, 11))
    before, pool.now_s = pool.turns(), at_s
    fail(pool, before[0])
    pool.wait(5)
    new = [each for each in pool.turns() if each not in before]
    assert new and not {each["site"] for each in new} & {each["site"] for each in before}
    assert min(each["start"] for each in new) == max(START, at_s)
    status = pool.statuses["o"]
    assert status["dropped"] == 1 and min(status["firm_kw"]) >= 11


def report(pool, powers_kw, minutes):
    """Let time pass while each running turn's site sends its signal, by default at no power."""
    for _ in range(minutes):
        for turn in (each for each in pool.turns() if each["start"] <= pool.now_s < each["end"]):
            signal = {
                "id": turn["id"],
                "state": "reduce",
                "power_kw": powers_kw.get(turn["site"], 0),
            }
            pool.tell(turn["site"], "signal/it", signal)
        pool.wait(60, 60)


def test_an_asset_that_does_not_follow_is_replaced_but_a_slow_one_is_not(bench):
    pool = bench()
    pool.place(order(START, START + HOUR, 5))
    deaf, slow, blind = (each["site"] for each in pool.turns())
    pool.now_s = START
    report(pool, {deaf: 3, slow: 3, blind: None}, 8)
    assert pool.statuses["o"]["dropped"] == 0
    report(pool, {deaf: 3, slow: 0.05, blind: 1e30}, 4)
    sites = {each["site"] for each in pool.turns()}
    assert pool.statuses["o"]["dropped"] == 1 and len(sites) == 3 and deaf not in sites


def test_a_running_order_shows_each_quarter_hour_as_its_assets_have_reported_it(bench):
    pool = bench()
    pool.place(order(START, START + HOUR, 5))
    _, weak, silent = (each["site"] for each in pool.turns())
    pool.now_s = START
    report(pool, {weak: 2}, 1)  # The relay has not switched yet.
    report(pool, {weak: 0.5}, 14)
    assert pool.statuses["o"]["delivered_kw"] == [None] * 4
    pool.wait(5)
    assert pool.statuses["o"]["delivered_kw"] == [5.5, None, None, None]
    pool.restart()
    report(pool, {silent: None}, 16)
    assert pool.statuses["o"]["delivered_kw"] == [5.5, 4, None, None]


def test_neither_another_site_nor_an_offer_that_lists_the_turn_drops_it(bench):
    pool = bench()
    pool.place(order(START, START + HOUR, 10))
    turns = pool.turns()
    pool.tell(turns[0]["site"], "flexibility/it", follower(NOW, 0, activations=[turns[0]["id"]]))
    _lets_go(pool, turns[0] | {"site": turns[1]["site"]})
    for kind in ("receipt", "signal/it", "delivery/it"):
        pool.tell(turns[0]["site"], kind, b"\xff{")
    pool.wait(60)
    assert pool.turns() == turns


def test_a_silent_site_is_asked_again_then_cancelled_and_replaced(bench):
    pool = bench()
    pool.silent = {f"s{n}" for n in range(3)}
    pool.place(order(START, START + HOUR, 10))
    pool.wait(25)
    assert [each for each in pool.notices if each["site"] == "s0"] == 3 * [
        next(each for each in pool.notices if each["site"] == "s0")
    ]
    pool.wait(10)
    assert not pool.silent & {each["site"] for each in pool.turns()}
    assert pool.statuses["o"]["dropped"] == 3 and min(pool.statuses["o"]["firm_kw"]) >= 10


def test_a_turn_is_cut_to_what_its_receipt_covers(bench):
    pool = bench()
    pool.offered_s = {"s0": 0, "s1": 1800}
    pool.place(order(START, START + HOUR, 10))
    pool.wait(10)
    ends = {each["site"]: each["end"] for each in pool.turns()}
    assert "s0" not in ends and ends["s1"] == START + 1800
    assert min(pool.statuses["o"]["firm_kw"]) >= 10


def test_an_order_says_when_it_is_short_and_takes_a_site_that_comes_later(bench):
    pool = bench(town(5))
    pool.place(order(START, START + HOUR, 9))
    _offline(pool, pool.turns()[0])
    pool.wait(5)
    assert "too few assets" in pool.statuses["o"]["reason"]
    pool.tell("late", "flexibility/it", follower(NOW))
    pool.wait(65)
    assert pool.statuses["o"]["reason"] is None and pool.turns()[-1]["site"] == "late"


def test_a_repeated_order_and_a_restart_change_nothing(bench):
    pool = bench()
    first, sent = pool.place(order(START, START + HOUR, 10)), list(pool.notices)
    pool.wait()
    pool.restart()
    assert pool.place(order(START, START + HOUR, 10)) == first
    for other in (order(START, START + HOUR, 11), {"id": "o"}):
        status = pool.place(other)
        assert (status["state"], status["power_kw"]) == ("accepted", 10)
        assert "ignored" in status["reason"]
    pool.wait(60)
    assert pool.notices == sent


def test_a_cancellation_ends_every_turn_and_frees_the_assets(bench):
    pool = bench()
    pool.place(order(START, START + HOUR, 30))
    assert pool.place({"id": "o", "cancelled": True})["state"] == "cancelled"
    assert not pool.turns()
    assert pool.place(order(START, START + HOUR, 30))["state"] == "cancelled"
    assert pool.statuses["o"]["final"]
    assert pool.place(order(START, START + HOUR, 30, "again"))["state"] == "accepted"


def test_settlement_counts_a_silent_site_as_nothing_until_it_reports(bench):
    pool = bench(town(hold_s=HOUR))
    pool.place(order(START, START + HOUR, 7))
    pool.wait(HOUR, 300)
    assert pool.statuses["o"]["state"] == "running"
    *reporting, silent = pool.turns()
    pool.wait(HOUR + 900, 300)
    for turn in reporting:
        pool.deliver(turn)
        pool.deliver(turn, final=False, measured_kw=[1] * 6)
    pool.deliver(silent, measured_kw=[1e30] * 6)
    pool.wait(HOUR, 300)
    keys = "state", "delivered_kw", "rebound_kwh", "measured_share", "final"
    assert [pool.statuses["o"][key] for key in keys] == ["settled", [6] * 4, 1.5, 0.75, False]
    pool.restart()
    pool.deliver(silent)
    pool.wait()
    assert [pool.statuses["o"][key] for key in keys] == ["settled", [8] * 4, 2, 1, True]
    pool.wait(31 * 86400, 86400)
    assert not pool.statuses and not pool.link.dispatcher.orders


def test_an_order_off_the_quarter_hour_is_settled_by_its_own_steps(bench):
    pool = bench(town(1))
    assert len(pool.place(order(START + 300, START + 1500, 1))["planned_kw"]) == 2
    pool.wait(3 * HOUR, 1200)
    measured = {"baseline_kw": [2, 2, 2], "measured_kw": [2 / 3, 1, 3], "delivered_kwh": 2 / 3}
    pool.deliver(pool.turns()[0], **measured)
    pool.wait(10)
    assert pool.statuses["o"]["delivered_kw"] == [2, 2]


def test_the_worked_example_is_settled_from_the_meters_that_the_pool_has_kept(bench):
    """It is moved to a Monday at 05:00. An earlier activation takes its day out of the ten."""
    pool, start_s = bench(town(1)), MONDAY + 5 * HOUR
    weekdays = [back for back in range(1, 20) if -back % 7 < 5]
    for back, kwh in zip(
        [0, *weekdays], [12, 99, 20, 24, 18, 22, 26, 16, 21, 23, 19, 31], strict=False
    ):
        day = np.full(96, 10.0)
        day[4:16], day[20:24] = 10 if back else 13, kwh
        for step, power_kw in enumerate(day.tolist()):
            at = stamp(MONDAY - back * 86400 + 900 * step)
            pool.tell("s0", "measurement", {"start": at, "values": {"grid.power_kw": power_kw}})
    friday_s = start_s - 3 * 86400
    pool.deliver({"id": "earlier", "site": "s0", "start": friday_s, "end": friday_s + HOUR})
    pool.restart()
    methods = {"bl01": 10, "bl01_adjusted": 13, "caiso_10_in_10": 14.4}
    pool.place(order(start_s, start_s + HOUR, 1, baselines=list(methods)))
    pool.wait(4 * HOUR, HOUR)
    pool.deliver(pool.turns()[0])
    pool.wait(10)
    assert pool.statuses["o"]["baselines"] == {
        method: {"delivered_kw": [kw] * 4, "floored_kw": [kw] * 4, "measured_share": 1}
        for method, kw in methods.items()
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"power_kw": 0}, "power_kw"),
        ({"power_kw": 1e300}, "power_kw"),
        ({"direction": "up"}, "direction"),
        ({"start": "2027-01-04T04:00:00"}, "timezone"),
        ({"end": stamp(START)}, "not after"),
        ({"end": stamp(START + 25 * HOUR)}, "24 hours"),
        ({"start": stamp(NOW - 61)}, "has passed"),
        ({"start": "0001-01-01T00:00:00+14:00", "end": "0001-01-01T01:00:00+14:00"}, "has passed"),
        ({"start": stamp(START + 47 * HOUR), "end": stamp(START + 48 * HOUR)}, "48 hours"),
        ({"baselines": ["pjm"]}, "baselines"),
        ({"canceled": True}, "write cancelled"),
        ({"cancelled": True}, "unknown order"),
        ({"note": "x" * 3000}, "2 KiB"),
    ],
)
def test_a_faulty_order_is_refused_with_its_cause(bench, change, words):
    pool = bench(town(3))
    status = pool.place(order(START, START + HOUR, 1) | change)
    assert status["state"] == "refused" and words in status["reason"] and not pool.notices
    pool.restart()


@pytest.mark.parametrize("payload", [b"[", b"\xff", b"[" * 9999, {"id": "../a"}, {"id": "a\n"}])
def test_an_order_without_a_usable_id_is_a_problem_of_the_pool(bench, payload):
    pool = bench(town(1))
    pool.tell("pool", "p/input/order", payload)
    pool.wait()
    assert "was ignored" in pool.link.problems()[0].message and not pool.statuses


def test_orders_beyond_the_rate_can_be_sent_again_and_few_are_remembered(bench, monkeypatch):
    monkeypatch.setattr(dispatcher, "MOST_KEPT", 5)
    pool = bench(town(3))
    for number in range(dispatcher.MOST_A_MINUTE):
        pool.place(order(0, 1, 1, f"n{number}"))
    assert "in a minute" in pool.place(order(START, START + HOUR, 1))["reason"]
    assert len(pool.statuses) == 5
    pool.now_s += 60
    assert pool.place(order(START, START + HOUR, 1))["state"] == "accepted"


def test_an_order_that_cannot_be_saved_is_refused_and_sends_nothing(bench, tmp_path):
    pool = bench()
    (obstacle := tmp_path / "pool-p-orders" / "order-o.json.new").mkdir()
    assert "cannot save" in pool.place(order(START, START + HOUR, 10))["reason"]
    assert pool.link.problems() and not pool.notices
    obstacle.rmdir()
    assert pool.place(order(START, START + HOUR, 10))["state"] == "accepted"
    assert not pool.link.problems()


def test_a_second_process_and_a_later_versions_file_are_refused(bench, tmp_path):
    bench(town(1))
    (tmp_path / "pool-q-orders").mkdir()
    (tmp_path / "pool-q-orders" / "order-a.json").write_text('{"version": 2}')
    for name, words in (("p", "another process"), ("q", "later version")):
        with pytest.raises(UserError, match=words), open_orders(name, Sites(), Market(), tmp_path):
            pass
