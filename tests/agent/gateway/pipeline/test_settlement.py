"""No restart, outage or late notice changes what an activation is settled against."""

import json
import random
from contextlib import suppress
from types import SimpleNamespace

import pytest
from msgspec.structs import asdict

from agent.gateway.pipeline.activation.notices import Refused
from agent.gateway.runtime.activation_link import ActivationLink
from agent.gateway.runtime.inbox import Inbox
from agent.gateway.uplink.outbox import Outbox
from tests.agent.gateway.pipeline.test_notices import HOUR, NOW, PAUSE, Pump, kwh, warm

__all__ = ["warm"]


class LinkedPump(Pump):
    """A pump whose offers pass through an outbox to a broker that may be away."""

    def __init__(self, warm, *powers):
        super().__init__(warm, *powers)
        self.is_online, self.arrived = True, {}
        self._connect()

    def restart(self, folder, edit=None):
        # The models are carried over, because this pump stores no quarter hours to train them on.
        models = dict(self.pipeline.models)
        super().restart(folder, edit)
        self.pipeline.models.update(models)
        self._connect()

    def offer(self):
        """Make an offer, and return whether the agent would now save."""
        self.outbox.put(*self.pipeline.outlook(NOW + self.at))
        while self.is_online and (message := self.outbox.first()):
            self.outbox.acknowledge(message)
            if "/flexibility/" in message.topic:
                self.arrived[NOW + self.at] = json.loads(message.payload)["baseline_kw"]
        return self.link.receive(self.pipeline, Inbox(), self.at, NOW + self.at)

    def _connect(self):
        self.outbox = Outbox()
        self.link = ActivationLink(SimpleNamespace(outbox=self.outbox, has_broker=True))
        self.link.receive(self.pipeline, Inbox(), self.at, NOW + self.at)


def settled(pump, name="a"):
    """Return when the frozen baseline was issued, and what was delivered against it."""
    final = pump.finals()[name]
    return final.baseline_issued and final.baseline_issued.timestamp() - NOW, final.delivered_kwh


def editing(part, edit):
    def edit_row(store):
        version, record = store.saved_state(f"part {part}")
        edit(record["state"])
        store.save((), {f"part {part}": (version, json.dumps(record).encode())})

    return edit_row


@pytest.mark.parametrize(("noticed", "issued"), [(6000, 2720), (8 * HOUR, 0)])
def test_a_late_notice_after_a_restart_gets_a_baseline_from_before(warm, tmp_path, noticed, issued):
    pump = Pump(warm, *PAUSE)
    for at in range(920, noticed, 900):
        pump.until(at).offer()
    pump.restart(tmp_path)
    pump.until(noticed).tell(HOUR, 2 * HOUR)
    assert settled(pump) == (issued, kwh(2))


def test_an_offer_from_the_very_second_of_the_start_is_not_frozen(warm):
    pump = Pump(warm, *PAUSE)
    pump.until(HOUR).offer()
    pump.until(6000).tell(HOUR, 2 * HOUR)
    assert settled(pump) == (0, kwh(2))


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("is_moved", [False, True])
def test_an_offer_that_includes_a_withdrawn_activation_is_not_frozen(
    warm, tmp_path, is_moved, is_late
):
    pump = Pump(warm, *PAUSE)
    pump.tell(HOUR, 2 * HOUR)
    pump.until(900).offer()
    pump.tell(9 * HOUR, 10 * HOUR) if is_moved else pump.cancel()
    pump.restart(tmp_path)
    if is_late:
        pump.until(HOUR + 900).offer()
    pump.tell(HOUR, 2 * HOUR, "b")
    assert settled(pump, "b") == (0, kwh(2))


def test_lost_baselines_give_null_and_offers_still_allow_for_the_activation(warm, tmp_path):
    pump = LinkedPump(warm, *PAUSE)
    pump.tell(HOUR, 2 * HOUR)

    def spoil(store):
        version, parts = store.saved_state("baselines in slot 1")
        parts["it baselines 1"][1]["state"].update(odd=1)
        store.save((), {"baselines in slot 1": (version, json.dumps(parts).encode())})

    pump.until(HOUR + 600).restart(tmp_path, spoil)
    pump.offer()
    assert pump.arrived[NOW + HOUR + 600][:4] == [0] * 4
    assert settled(pump) == (None, None)


def test_an_edge_inside_a_quarter_hour_is_still_cut_after_a_restart(warm, tmp_path):
    pump = Pump(warm, (1240, 1960, 0.0)).until(2400)
    pump.restart(tmp_path)
    pump.tell(1240, 1960)
    assert settled(pump) == (0, kwh(2 * 720 / HOUR))


def test_only_an_acknowledged_offer_is_frozen_and_it_is_saved_at_once(warm):
    pump = LinkedPump(warm, *PAUSE)
    assert pump.until(900).offer()
    pump.is_online = False
    assert not pump.until(2700).offer()
    pump.is_online = True
    pump.until(6000).offer()
    pump.tell(HOUR, 2 * HOUR)
    assert settled(pump) == (900, kwh(2))


def test_a_booking_or_delivery_that_does_not_fit_costs_only_itself(warm, tmp_path):
    def damage(store):
        editing("bookings", lambda state: state[0].pop("end_s"))(store)
        editing("deliveries", lambda state: state["d"].update(final="yes"))(store)

    pump = Pump(warm, *PAUSE)
    for number, name in enumerate("abcd"):
        pump.tell((1 + 3 * number) * HOUR, (2 + 3 * number) * HOUR, name)
        pump.offer()
    assert pump.cancel("c") and pump.cancel("d")
    pump.restart(tmp_path, damage)
    assert [each.id for each in pump.pipeline.ledger.bookings] == ["b", "c", "d"]
    assert list(pump.pipeline.ledger.unsent) == ["c"]
    (problem,) = pump.pipeline.problems(NOW)
    assert problem.message.endswith("bookings ('a'), deliveries ('d')")
    assert pump.tell(HOUR, 2 * HOUR)
    assert settled(pump) == (0, kwh(2))


@pytest.mark.parametrize("seed", range(4))
def test_random_notices_outages_and_restarts(warm, tmp_path, seed):
    rng, end = random.Random(seed), 8 * HOUR
    pauses = [
        (at, at + rng.randrange(60, HOUR, 20), 0.0) for at in rng.sample(range(0, end, 20), 4)
    ]
    events = [(at, "offer", ()) for at in range(20, end, 900)]
    for number, (start, stop, _) in enumerate(pauses):
        for name in (f"{number}", f"{number} again")[: rng.choice([1, 2])]:
            at = max(0, start + rng.randrange(-2 * HOUR, 2 * HOUR, 20))
            events.append((at, "tell", (start + rng.choice([0, 0, 300]), stop + 300, name)))
            events += [(at + rng.randrange(20, HOUR, 20), "cancel", (name,))] * (rng.random() < 0.3)
    events += [(rng.randrange(0, end, 20), "restart", ()) for _ in range(8)]
    starts = [0 if seed % 2 else rng.randrange(end), rng.randrange(end)]
    outages = [range(at, at + rng.randrange(3 * HOUR)) for at in starts]

    unbroken, restarted = pumps = [LinkedPump(warm, *pauses) for _ in range(2)]
    for pump in pumps:
        pump.pipeline.ledger.accounts["it"].baselines.numbered.clear()
        for at, action, arguments in sorted(events):
            pump.until(at).is_online = not any(at in outage for outage in outages)
            if action != "restart":
                with suppress(Refused):
                    getattr(pump, action)(*arguments)
                if action != "offer":
                    pump.offer()
            elif pump is restarted:
                pump.restart(tmp_path)
    finals = unbroken.finals()
    restarted.finals()
    for one, other in zip(restarted.sent, unbroken.sent, strict=True):
        assert asdict(one) == asdict(other)
    assert len(finals) >= 4
    for final in finals.values():
        start = final.start.timestamp()
        if not final.baseline_issued:
            assert not any(issued < start for issued in unbroken.arrived)
            continue
        issued = final.baseline_issued.timestamp()
        offered = unbroken.arrived[issued][int(start // 900 - issued // 900) :]
        assert issued < start
        assert final.baseline_kw == offered[: len(final.baseline_kw)]
