"""Notices in every order, for a heat pump that would draw 2 kW all the time."""

import json
import random
from contextlib import closing, suppress

import numpy as np
import pytest

from agent.gateway.pipeline.activation.ledger import MOST_OPEN
from agent.gateway.pipeline.activation.notices import Refused
from agent.gateway.runtime.inbox import MOST_NOTICES, NOTICES_AT_ONCE, Inbox
from agent.gateway.runtime.persistence import StateSaver
from agent.gateway.store.database import Store
from tests.support.controlled import PER_DAY, Run, notice
from tests.support.sites import BOILER, MONDAY, PUMP, site, stamp

HOUR, DAY = 3600, 86400
NOW = MONDAY + 3 * DAY
TABLE = '[assets.it]\nkind = "heat_pump"\n'


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    run = Run(site(tmp_path_factory.mktemp("pump"), TABLE))
    run.until([{"it.power_kw": 2.0}] * (3 * PER_DAY + 1), 3 * PER_DAY).outlook()
    return run


class Pump:
    """`powers` are spans in seconds from NOW, with their kW. It is read every 20 s."""

    def __init__(self, warm, *powers):
        self.pipeline, self.powers, self.at, self.sent = warm.fork().pipeline, powers, 0, []

    def tell(self, start, end, *arguments, **more):
        return self.notify(notice(NOW + start, NOW + end, *arguments, **more))

    def cancel(self, name="a", **more):
        return self.notify(json.dumps({"id": name, "cancelled": True} | more).encode())

    def notify(self, payload):
        return self.pipeline.notify(NOW + self.at, payload)

    def offer(self):
        return self.pipeline.outlook(NOW + self.at)[1].payload

    def until(self, end):
        for self.at in range(self.at, end + 1, 20):  # noqa: B020
            power_kw = next((kw for a, b, kw in self.powers if a <= self.at < b), 2.0)
            self.pipeline.observe(NOW + self.at, {"it.power_kw": power_kw}, 60)
            self.pipeline.advance(NOW + self.at)
            self.sent += self.pipeline.ledger.unsent.values()
            self.pipeline.ledger.unsent.clear()
        return self

    def finals(self):
        self.until(self.at + 12 * HOUR)
        finals = {each.id: each for each in self.sent if each.final}
        assert len(finals) == sum(each.final for each in self.sent)
        return finals

    def restart(self, folder, edit=None):
        with closing(Store(folder)) as store:
            StateSaver(store, self.pipeline).save()
            if edit:
                edit(store)
            self.pipeline = Run(self.pipeline.site).pipeline
            StateSaver(store, self.pipeline).restore()


def kwh(value):
    return pytest.approx(value, abs=0.005)


PAUSE = (HOUR, 2 * HOUR, 0.0), (2 * HOUR, 4 * HOUR, 3.0)


def test_a_delivery_follows_the_end_and_the_final_one_the_rebound(warm):
    pump = Pump(warm, *PAUSE)
    assert pump.tell(HOUR, 2 * HOUR)
    assert pump.offer().activations == ["a"]
    final = pump.finals()["a"]
    first, _ = pump.sent
    assert (first.issued, first.final, first.rebound_kwh) == (first.end, False, None)
    for each in (first, final):
        assert (each.baseline_kwh, each.measured_kwh, each.delivered_kwh) == kwh((2, 0, 2))
        assert (each.baseline_issued.timestamp(), each.late, each.coverage) == (NOW, False, 1)
    assert (final.rebound_kwh, final.rebound_end.timestamp()) == (kwh(2), NOW + 4 * HOUR)
    assert (final.measured_kw, final.baseline_kw) == ([0] * 4 + [3] * 8, kwh([2] * 12))
    assert final.comfort_held is None
    assert pump.offer().activations == []


@pytest.mark.parametrize("noticed", [0, 1500, 2800])
def test_edges_inside_a_quarter_hour_are_cut_where_they_lie(warm, noticed):
    pump = Pump(warm, (1240, 1960, 0.0)).until(noticed)
    pump.tell(1240, 1960)
    assert pump.finals()["a"].delivered_kwh == kwh(2 * 720 / HOUR)


def test_a_notice_seen_again_changes_nothing_even_a_month_later(warm):
    pump = Pump(warm, *PAUSE)
    pump.tell(HOUR, 2 * HOUR)
    for at in (0, HOUR + 600, 3 * HOUR, 8 * HOUR):
        assert not pump.until(at).tell(HOUR, 2 * HOUR)
    pump.at = 30 * DAY
    pump.until(30 * DAY + HOUR)
    assert not pump.tell(HOUR, 2 * HOUR)
    with pytest.raises(Refused, match="is over"):
        pump.tell(31 * DAY, 32 * DAY)
    assert [each.final for each in pump.sent] == [False, True]


def test_a_changed_end_counts_and_the_older_notice_does_not_undo_it(warm):
    pump = Pump(warm, *PAUSE)
    pump.tell(HOUR, HOUR + 1800, issued=stamp(NOW))
    pump.until(HOUR + 900).offer()
    assert pump.tell(HOUR, 2 * HOUR, issued=stamp(NOW + HOUR))
    assert not pump.tell(HOUR, HOUR + 1800, issued=stamp(NOW))
    assert not pump.tell(HOUR, HOUR + 900, issued=stamp(NOW + 60))
    final = pump.finals()["a"]
    assert (final.delivered_kwh, final.baseline_issued.timestamp()) == (kwh(2), NOW)


def test_a_late_notice_freezes_a_baseline_that_had_not_seen_the_pause(warm):
    pump = Pump(warm, *PAUSE)
    for at in range(900, 6 * HOUR, 900):
        pump.until(at - 20).offer()
    pump.tell(HOUR, 2 * HOUR)
    final = pump.finals()["a"]
    assert (final.late, final.delivered_kwh, final.rebound_kwh) == (True, kwh(2), kwh(2))
    assert final.baseline_issued.timestamp() < NOW + HOUR


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize(
    ("second", "shares"),
    [((5400, 9000), (1, 2)), ((4500, 5400), (1.5, 0.5)), ((7200, 9000), (2, 1))],
)
def test_overlapping_notices_sell_no_energy_twice(warm, second, shares, between):
    end = max(second[1], 2 * HOUR)
    pump = Pump(warm, (HOUR, end, 0.0), (end, 2 * end - HOUR, 4.0))
    pump.tell(HOUR, 2 * HOUR)
    if between:
        pump.until(HOUR + 600).offer()
    pump.tell(*second, "b")
    finals = pump.finals()
    assert (finals["a"].delivered_kwh, finals["b"].delivered_kwh) == kwh(shares)
    assert sum(each.rebound_kwh for each in finals.values()) == kwh(sum(shares))


def test_a_cancellation_before_the_start_gives_the_offers_back(warm):
    pump = Pump(warm)
    before = pump.offer()
    pump.tell(HOUR, 2 * HOUR)
    assert pump.offer().reduce != before.reduce
    assert pump.cancel()
    assert not pump.tell(HOUR, 2 * HOUR)
    assert pump.offer() == before
    final = pump.finals()["a"]
    assert (final.cancelled, final.end, final.delivered_kwh) == (True, final.start, 0)


def test_one_that_replaces_a_cancelled_one_at_once_is_not_held_against_it(warm):
    pump = Pump(warm, *PAUSE)
    pump.tell(HOUR, 2 * HOUR)
    pump.offer()
    pump.cancel()
    pump.tell(HOUR, 2 * HOUR, "b")
    assert pump.finals()["b"].delivered_kwh == kwh(2)


@pytest.mark.parametrize(("arrives", "more"), [(5400, {}), (6300, {"issued": stamp(NOW + 5400)})])
def test_a_cancellation_in_the_middle_ends_it_there(warm, arrives, more):
    pump = Pump(warm, (HOUR, 5400, 0.0), (5400, 9000, 3.0))
    pump.tell(HOUR, 3 * HOUR)
    pump.until(arrives).cancel(**more)
    final = pump.finals()["a"]
    assert (final.cancelled, final.delivered_kwh, final.rebound_kwh) == (True, kwh(1), kwh(1))


def test_a_cancellation_may_overtake_its_notice(warm):
    pump = Pump(warm)
    with pytest.raises(Refused, match="unknown activation"):
        pump.cancel()
    assert not pump.tell(HOUR, 2 * HOUR)


def test_one_beyond_the_offers_takes_the_first_baseline_that_reaches_it(warm):
    pump = Pump(warm, (49 * HOUR, 51 * HOUR, 0.0))
    pump.tell(49 * HOUR, 51 * HOUR)
    for at in (HOUR + 900, 2 * HOUR):
        pump.until(at).offer()
    pump.at = 49 * HOUR
    final = pump.finals()["a"]
    assert (final.baseline_issued.timestamp(), final.delivered_kwh) == (NOW + 4500, kwh(4))


def test_time_that_was_not_measured_delivers_nothing(warm):
    pump = Pump(warm, (HOUR, 5400, 0.0), (5400, 2 * HOUR, None))
    pump.tell(HOUR, 2 * HOUR)
    final = pump.finals()["a"]
    assert (final.coverage, final.delivered_kwh) == (0.5, kwh(1))
    assert final.measured_kw[:4] == [0, 0, None, None]


def test_restarts_change_no_delivery(warm, tmp_path):
    pumps = [Pump(warm, (HOUR + 200, 2 * HOUR, 0.0), PAUSE[1]) for _ in range(2)]
    pumps[1].restart(tmp_path)
    for pump in pumps:
        pump.tell(HOUR + 200, 2 * HOUR)
    for at in (600, HOUR + 400, 3 * HOUR):
        pumps[1].until(at).restart(tmp_path)
        assert not pumps[1].tell(HOUR + 200, 2 * HOUR)
    assert pumps[0].finals() == pumps[1].finals()
    assert len(pumps[1].sent) == 2


@pytest.mark.parametrize(
    ("payload", "told"),
    [
        (b"[]", "not valid"),
        (b"\xff", "not valid"),
        (b'{"id":' + b"[" * 2000, "not valid"),
        (b" " * 3000, "larger than"),
        (b'{"id": "a"}', "missing required field"),
        (b'{"id": "a", "canceled": true}', "write cancelled"),
        (b'{"id": "a", "cancelled": "yes"}', "not valid"),
        (notice(NOW, NOW + 1, ""), "not valid"),
        (notice(NOW, NOW + 1, direction="down"), "direction"),
        (notice(NOW, NOW + 1).replace(b"+00:00", b""), "timezone"),
        (notice(NOW, NOW + 1, asset="grid"), r"no flexible asset.*\(it\)"),
        (notice(NOW, NOW), "not after"),
        (notice(NOW, NOW + DAY + 1), "over 24 hours"),
        (notice(NOW - DAY - 1, NOW - HOUR), "ago"),
        (notice(NOW + 8 * DAY, NOW + 9 * DAY), "ahead"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_notice_is_refused_whole(warm, payload, told):
    with pytest.raises(Refused, match=told):
        warm.pipeline.notify(NOW, payload)
    assert not warm.pipeline.ledger.bookings


def test_any_mix_of_notices_adds_up_to_the_time_that_they_cover(warm):
    rng, pump = random.Random(1), Pump(warm, (0, 2 * DAY, 0.5))
    for at in range(0, 6 * HOUR, 600):
        start, name = max(at + rng.randrange(-900, 2 * HOUR), 0), str(rng.randrange(20))
        data = bytearray(notice(NOW + start, NOW + start + rng.randrange(1, HOUR), name))
        if rng.random() < 0.2:
            data[rng.randrange(len(data))] = rng.choice(b'019-,:{}" \xff')
        bookings = pump.until(at).pipeline.ledger.bookings
        if any(each.id == name and each.start_s < NOW + at for each in bookings):
            pump.cancel(name)  # moving it would give back time that has been reported
            continue
        with suppress(Refused):
            pump.cancel(name) if rng.random() < 0.15 else pump.notify(bytes(data))
    finals = pump.finals().values()
    seconds = {s for f in finals for s in range(int(f.start.timestamp()), int(f.end.timestamp()))}
    assert len(finals) > 10
    assert sum(each.measured_kwh for each in finals) == pytest.approx(len(seconds) / 7200, abs=0.02)


def test_a_burst_is_taken_whole_and_a_flood_is_named(warm):
    pump, inbox = Pump(warm), Inbox()
    pump.pipeline.ledger.receipts.clear()
    for number in range(MOST_NOTICES + 1):
        inbox.put("activation", notice(NOW + 60 * number, NOW + 60 * number + 60, str(number)))
    inbox.apply_notices(pump.pipeline, NOW)
    assert (
        "came at once" in inbox.activation_reports(pump.pipeline, NOW)["refused_notices"][0].error
    )
    for _ in range(4):
        inbox.apply_notices(pump.pipeline, NOW)
    offer, shown = pump.offer(), inbox.activation_reports(pump.pipeline, NOW)
    assert offer.activations == [str(number) for number in range(MOST_OPEN)]
    assert not np.any(offer.baseline_kw[: MOST_OPEN // 15])
    assert len(pump.pipeline.receipts()) == 1 + 5 * NOTICES_AT_ONCE
    assert "open already" in shown["refused_notices"][0].error
    assert [each.state for each in shown["activations"][:2]] == ["running", "scheduled"]


def test_an_asset_that_shares_the_compressor_offers_and_learns_nothing_meanwhile(tmp_path):
    tank = BOILER.replace('"heater"', '"idm"') + "cop = 3\n"
    pipeline = Run(site(tmp_path, PUMP, tank)).pipeline
    readings = {
        "pump.power_kw": 1,
        "boiler.power_kw": 0,
        "boiler.tank_1_c": 58,
        "boiler.tank_2_c": 60,
    }
    pipeline.observe(MONDAY, readings, 1800)
    assert all(pipeline.outlook(MONDAY)[-2].payload.increase.hold_s[:3])
    pipeline.notify(MONDAY, notice(MONDAY + 900, MONDAY + 1800, asset="pump"))
    offer = pipeline.outlook(MONDAY)[-2].payload
    assert offer.increase.hold_s[1] == offer.reduce.hold_s[1] == 0 < offer.increase.hold_s[2]
    first, second = pipeline.advance(MONDAY + 1800)
    assert ("boiler.power_kw:disturbed" in second.estimates, first.estimates) == (True, {})
