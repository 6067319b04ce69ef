import msgspec

from agent.common.contract.site import (
    Delivery,
    Measurement,
    Message,
    moment,
    offline_status,
    status,
)
from agent.gateway.uplink.outbox import MOST_MEASUREMENTS, Outbox


def drain(outbox):
    messages = []
    while message := outbox.first():
        messages.append(message)
        outbox.acknowledge(message)
    return [message.payload for message in messages]


def test_after_an_outage_the_newest_retained_goes_first_then_the_last_weeks_measurements():
    outbox = Outbox()
    measurements = [Message("m", Measurement(moment(n), 900, {}, 0, True)) for n in range(1000)]
    for message in (status("a", []), *measurements, offline_status("a")):
        outbox.put(message)
    expected = [offline_status("a"), *measurements[-MOST_MEASUREMENTS:]]
    assert drain(outbox) == [message.encoded() for message in expected]
    outbox.resend_retained()
    assert drain(outbox) == [offline_status("a").encoded()]


def test_a_message_replaced_in_flight_is_followed_by_its_successor():
    outbox = Outbox()
    outbox.put(status("a", []))
    in_flight = outbox.first()
    outbox.put(offline_status("a"))
    outbox.acknowledge(in_flight)
    assert drain(outbox) == [offline_status("a").encoded()]


def test_a_revision_takes_the_place_of_the_waiting_one():
    outbox = Outbox()
    first, second, revised = (
        Message("m", Measurement(moment(start_s), 900, {}, revision, False))
        for start_s, revision in ((0, 0), (900, 0), (0, 1))
    )
    outbox.put(first, second, revised)
    assert drain(outbox) == [revised.encoded(), second.encoded()]


def test_deliveries_for_one_asset_all_wait_and_go_before_the_measurements():
    blank = dict.fromkeys(field.name for field in msgspec.structs.fields(Delivery))
    first, other, final = (
        Message("d", Delivery(**blank | {"id": name, "final": final}))
        for name, final in (("a", False), ("b", False), ("a", True))
    )
    outbox, measurement = Outbox(), Message("m", Measurement(moment(0), 900, {}, 0, True))
    outbox.put(measurement, first, other, final)
    assert not outbox.first().retained
    assert drain(outbox) == [each.encoded() for each in (final, other, measurement)]
    outbox.resend_retained()
    assert drain(outbox) == []
