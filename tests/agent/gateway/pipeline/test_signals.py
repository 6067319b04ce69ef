"""Receipts, leases, the guard's frame and opt-outs, through the pipeline that `replay` drives."""

import json
from contextlib import closing
from itertools import pairwise

import msgspec
import pytest

from agent.gateway.pipeline.assets.battery import Battery
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.pipeline.replay import Input, Replay
from agent.gateway.runtime.persistence import StateSaver
from agent.gateway.store.database import Store
from tests.support import contract
from tests.support.controlled import ASSETS, PER_DAY, Run, notice, rows
from tests.support.sites import MONDAY, seconds, site, stamp

HOUR = 3600
BATTERY = '[assets.it]\nkind = "battery"\ncapacity_kwh = 8\nmax_kw = 3\nfollows_signal = true\n'
PUMP = '[assets.pump]\nkind = "heat_pump"\n'
READINGS = {"it.power_kw": -0.1234567, "it.soc_pct": 60.0, "pump.power_kw": 1.0}


class Home:
    """A battery that follows the signal, and a heat pump that does not. Times count from MONDAY."""

    def __init__(self, folder):
        self.folder, self.site, self.at, self.sent = folder, site(folder, BATTERY, PUMP), 0, []
        self.faults = []
        self._start(Pipeline(self.site, MONDAY))
        self.step(READINGS)

    def step(self, readings=None, *inputs):
        """Return the payloads that this causes, by the first level of their topics."""
        found = {}
        for message in self.run.step(MONDAY + self.at, readings, 60, inputs):
            kind, payload = message.topic.split("/")[3], json.loads(message.encoded())
            if kind != "forecast":
                contract.check(message.topic, payload, retained=message.retained)
            found.setdefault(kind, []).append(payload)
            self.sent.append((kind, payload))
        return found

    def until(self, end, readings=READINGS):
        for self.at in range(self.at + 60, end + 1, 60):  # noqa: B020
            self.step(readings)
        return self

    def send(self, payload, topic="activation"):
        data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        return self.step(None, Input(MONDAY + self.at, topic, data))

    def tell(self, start, end, *arguments, **more):
        (receipt,) = self.send(notice(MONDAY + start, MONDAY + end, *arguments, **more))["receipt"]
        return receipt

    def opt_out(self, until, issued=None, *, by_household=True, **more):
        times = {"issued": self.at if issued is None else issued, "until": until}
        payload = json.dumps({key: stamp(MONDAY + at) for key, at in times.items()} | more)
        self.run.pipeline.opt_out(MONDAY + self.at, payload.encode(), by_household=by_household)
        return self.step()

    def all(self, kind):
        return [payload for each, payload in self.sent if each == kind]

    def signals(self):
        return [(since(s["issued"]), s["state"], s.get("reason")) for s in self.all("signal")]

    def restart(self):
        with closing(Store(self.folder)) as store:
            StateSaver(store, self.run.pipeline).save()
            self._start(Pipeline(self.site, MONDAY + self.at))
            StateSaver(store, self.run.pipeline).restore()
        self.sent.clear()

    def _start(self, pipeline):
        self.run = Replay(pipeline, MONDAY + self.at, 86400, lambda _, f: self.faults.append(f))


def since(text):
    return seconds(text) - MONDAY


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path)


def test_a_receipt_says_how_much_was_offered_and_says_the_same_again(home):
    battery, pump = sorted(home.all("flexibility"), key=lambda each: each["kind"])
    assert (battery["follows_signal"], pump["follows_signal"]) == (True, False)
    hold_s = battery["reduce"]["hold_s"][1]
    assert 900 < hold_s < 20 * HOUR
    first = home.tell(900, 900 + 20 * HOUR)
    assert (first["id"], first["state"], first["offered_s"]) == ("a", "accepted", hold_s)
    assert "covers only" in first["reason"]
    home.restart()
    assert home.tell(900, 900 + 20 * HOUR) == first
    shorter = home.tell(900, 1800)
    assert (shorter["offered_s"], shorter["reason"]) == (900, None)
    assert home.tell(900, 900 + 20 * HOUR)["state"] == "refused"
    assert home.tell(1200, 1500, "b")["offered_s"] == 0


@pytest.mark.parametrize(
    ("payload", "name", "told"),
    [
        (b"{", None, "not valid"),
        (b'{"id": "a"}', "a", "missing required field"),
        (b'{"id": "a", "cancelled": true}', "a", "unknown activation"),
        (notice(MONDAY, MONDAY + 60, asset="pump", power_kw=1), "a", "pump cannot be set to 1 kW"),
        (notice(MONDAY, MONDAY + 60, power_kw=3.5), "a", "cannot be set to 3.5 kW"),
        (notice(MONDAY, MONDAY + 60, power_kw=-1), "a", "power_kw"),
    ],
)
def test_a_bad_notice_is_answered_with_its_fault(home, payload, name, told):
    answer = home.send(payload)
    (receipt,) = answer.pop("receipt")
    assert (receipt["id"], receipt["state"], receipt["offered_s"]) == (name, "refused", 0)
    assert told in receipt["reason"]
    assert not answer


@pytest.mark.parametrize("every", [60, 900])
def test_leases_run_from_start_to_end_however_rarely_readings_come(home, every):
    home.tell(330, 630)
    home.tell(330, 630, "b", asset="pump")
    for home.at in range(every, 1801, every):
        home.step(READINGS)
    leases = [(at, "reduce", None) for at in range(330, 630, 60)]
    assert home.signals() == [*leases, (630, "normal", "ended")]
    assert [each["lease_s"] for each in home.all("signal")] == [180, 180, 180, 120, 60, 0]
    assert all(since(s["until"]) - since(s["issued"]) == s["lease_s"] for s in home.all("signal"))
    assert {(each["released"], each["reason"]) for each in home.all("delivery")} == {(None, None)}


def test_no_lease_runs_out_between_two_like_activations(home):
    home.tell(60, 200)
    home.tell(200, 400, "b")
    *leases, _ = home.until(600).all("signal")
    assert [each["id"] for each in leases] == [*"aaabbbb"]
    assert all(one["until"] > following["issued"] for one, following in pairwise(leases))


@pytest.mark.parametrize("letter", ["x", '"', "\N{HOT SPRINGS}"])
def test_a_signal_fits_a_small_relay(home, letter):
    home.tell(0, 60, letter * 64, "increase", power_kw=2.123456789)
    for signal in home.until(60).all("signal"):
        assert len(msgspec.json.encode(signal)) < 256
        assert letter != "x" or signal["id"] == "x" * 64


@pytest.mark.parametrize("change", [{"id": "a", "cancelled": True}, (HOUR, 2 * HOUR)])
def test_calling_it_off_ends_the_signal_at_once(home, change):
    home.tell(0, HOUR).clear()
    home.until(120).at += 5
    receipt = home.send(change)["receipt"][0] if isinstance(change, dict) else home.tell(*change)
    assert receipt["state"] == "accepted"
    assert home.until(600).signals()[-1] == (125, "normal", "cancelled")


def test_a_part_of_the_power_reaches_the_offer_the_signal_and_the_delivery(home):
    home.tell(900, 1800, power_kw=1.5)
    assert home.all("flexibility")[-1]["baseline_kw"][1] == -1.5
    home.until(1800)
    assert home.all("signal")[0]["target_kw"] == home.all("delivery")[0]["target_kw"] == -1.5


def test_what_the_guard_lets_go_stays_over(home, monkeypatch):
    asked = []

    def release_reason(_, activation):
        asked.append(activation.now_s - MONDAY)
        return "comfort" if activation.present["soc_pct"] < 59 else None

    monkeypatch.setattr(Battery, "release_reason", release_reason)
    home.tell(60, 2 * HOUR)
    home.until(180).until(240, READINGS | {"it.soc_pct": 58.0})
    assert asked == [60, 120, 180, 240]
    assert home.signals()[-1] == (240, "normal", "comfort")
    assert home.all("flexibility")[-1]["baseline_kw"][2] > -3
    home.until(600).restart()
    assert "let go (comfort)" in home.tell(60, 2 * HOUR)["reason"]
    assert home.tell(60, 3 * HOUR, issued=stamp(MONDAY + 600))["state"] == "refused"
    (delivery,) = home.until(900).all("delivery")
    assert (since(delivery["end"]), since(delivery["released"])) == (240, 240)
    assert (delivery["reason"], delivery["cancelled"], home.signals()) == ("comfort", False, [])
    assert delivery["baseline_quality"] == "prior"


def test_the_signal_lets_go_when_a_needed_reading_is_stale(home):
    home.tell(0, 2 * HOUR)
    home.until(1800, READINGS | {"it.soc_pct": None})
    assert home.signals()[-2:] == [(900, "reduce", None), (960, "normal", "stale")]
    assert home.until(HOUR).signals()[-1][0] == 960


def test_after_a_restart_the_signal_waits_for_a_reading(home):
    home.tell(0, HOUR)
    home.until(120).restart()
    assert not home.step()
    assert home.until(180).signals() == [(180, "reduce", None)]
    home.restart()
    assert home.send({"id": "a", "cancelled": True})["signal"][0]["reason"] == "cancelled"


def test_an_opt_out_ends_what_is_booked_and_outlasts_a_restart(home):
    for number, start in enumerate((0, HOUR, 3 * HOUR)):
        home.tell(start, start + 900, str(number))
    answer = home.until(120).opt_out(2 * HOUR, asset="it")
    assert answer["signal"][0]["reason"] == "opt_out"
    assert [(each["id"], each["reason"]) for each in answer["delivery"]] == [("1", "opt_out")]
    home.restart()
    assert home.until(180).all("status")[0]["opted_out"] == {"it": "2027-01-04T02:00:00Z"}
    assert "opted out until" in home.tell(HOUR, 3 * HOUR)["reason"]
    assert home.tell(HOUR, HOUR + 900, "b", asset="pump")["state"] == "accepted"
    home.until(3 * HOUR)
    assert [each["id"] for each in home.all("signal") if each["state"] != "normal"] == ["2"]
    assert "opted_out" not in home.all("status")[-1]


def test_only_the_household_ends_its_own_opt_out_and_only_by_a_later_message(home):
    def opted_out():
        return list(home.run.pipeline.opted_out(MONDAY + home.at))

    home.until(60).opt_out(HOUR)
    home.until(120).opt_out(0, by_household=False)
    home.opt_out(0, issued=30)
    assert sorted(opted_out()) == ["it", "pump"]
    home.opt_out(0, asset="pump")
    assert opted_out() == ["it"]
    for ended_by_household in (True, False):
        home.until(home.at + 60).opt_out(HOUR, by_household=False, asset="pump")
        assert "pump" in opted_out()
        home.opt_out(0, by_household=ended_by_household, asset="pump")
        assert opted_out() == ["it"]


def test_a_bad_opt_out_is_named(home):
    times = {"issued": stamp(MONDAY), "until": stamp(MONDAY + HOUR)}
    from_the_future = {"issued": stamp(MONDAY + HOUR), "until": stamp(MONDAY)}
    for payload in (b"on", b" " * 3000, times | {"asset": "grid"}, from_the_future):
        assert not home.send(payload, "opt_out")
    told = ["not valid", "larger than", "no flexible asset", "in the future"]
    assert all(words in str(fault) for words, fault in zip(told, home.faults, strict=True))


@pytest.mark.parametrize(("kind", "days"), [(k, 12 if k == "ev" else 2) for k in ASSETS])
def test_an_opt_out_withdraws_every_kind_of_offer_until_its_end(tmp_path, kind, days):
    run = Run(site(tmp_path, ASSETS[kind])).until(rows(kind, days + 1), days * PER_DAY)

    def holds():
        offer = run.outlook()["it"]
        return [a + b for a, b in zip(offer.reduce.hold_s, offer.increase.hold_s, strict=True)]

    before = holds()
    assert any(before[:96])
    wish = {"issued": stamp(run.now_s), "until": stamp(run.now_s + 24 * HOUR - 60)}
    run.pipeline.opt_out(run.now_s, json.dumps(wish).encode())
    assert holds() == [0] * 96 + before[96:]


@pytest.mark.parametrize(("direction", "hour"), [("reduce", 22), ("increase", 19)])
def test_a_cars_offer_plans_for_the_part_of_its_power_that_is_asked(tmp_path, direction, hour):
    """It arrives at 18:00, and would charge at 7 kW from 22:00."""
    run = Run(site(tmp_path, ASSETS["ev"])).until(rows("ev", 13), 12 * PER_DAY)
    run.outlook()
    start_s = run.now_s + hour * HOUR
    run.pipeline.notify(run.now_s, notice(start_s, start_s + HOUR, "a", direction, power_kw=2))
    planned_kw = run.outlook()["it"].baseline_kw[4 * hour : 4 * hour + 4]
    assert planned_kw == pytest.approx([2] * 4, abs=0.2)
