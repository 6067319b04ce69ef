"""Against a broker that misbehaves as a NATS cluster can, and has AWS IoT Core's limits."""

import os
import socketserver
import threading
from contextlib import closing, contextmanager

import pytest

from agent.aggregator.sites import Sites
from agent.aggregator.subscriber import Subscriber
from agent.common.contract import site as messages
from agent.common.errors import UserError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink import publisher
from agent.gateway.uplink.outbox import Outbox
from tests.support.commands import eventually

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE = 1, 3, 8, 10
WILDCARD = b"flexcast/v1/a/input/+"


class StandInBroker(socketserver.StreamRequestHandler):
    """Every packet here is short enough for a length of one or two bytes."""

    def handle(self):
        while len(head := self.rfile.read(2)) == 2:
            size = head[1] if head[1] < 128 else head[1] - 128 + 128 * self.rfile.read(1)[0]
            kind, body = head[0] >> 4, self.rfile.read(size)
            if kind == CONNECT:
                client_id = body[12 : 12 + body[11]].decode()
                self.server.logins.append((client_id, "clean" if body[7] & 2 else "lasting"))
                if client_id == self.server.barred:
                    return
                self.wfile.write(b"\x20\x02\x00\x00")
            elif kind == SUBSCRIBE:
                if not self.subscribe(body[:2], [*filters(body[2:], trailing=1)]):
                    return
            elif kind == UNSUBSCRIBE:
                self.server.filters -= {*filters(body[2:], trailing=0)}
                self.wfile.write(b"\xb0\x02" + body[:2])
            elif kind == PUBLISH:
                if b"/receipt" in body:
                    return
                self.wfile.write(b"\x40\x02" + body[2 + body[1] :][:2])

    def subscribe(self, number, wanted):
        server = self.server
        if len(wanted) > 8 or len(server.filters | {*wanted}) > 50:
            return False
        server.asked += (is_input := b"/input/" in wanted[0])
        refuses = is_input and (server.asked <= server.refusals or server.forbids(wanted[0]))
        codes = (b"\x80" if refuses else b"\x00") * len(wanted)
        self.wfile.write(bytes([0x90, 2 + len(codes)]) + number + codes)
        for topic in () if refuses else wanted:
            server.filters.add(topic)
            if payload := server.retained.get(topic):  # Only an exact filter brings it.
                message = len(topic).to_bytes(2) + topic + payload
                self.wfile.write(bytes([0x31, len(message)]) + message)
        return True


def filters(data, trailing):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end]
        data = data[end + trailing :]


@contextmanager
def stand_in_broker(barred=None, refusals=0):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), StandInBroker) as server:
        server.daemon_threads = True
        server.barred, server.refusals, server.asked, server.logins = barred, refusals, 0, []
        server.filters, server.retained, server.forbids = set(), {}, lambda _: False
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server, Broker(*server.server_address)
        server.shutdown()


@contextmanager
def gateway(address, receive=print, waiting=()):
    outbox = Outbox()
    outbox.put(messages.status("a", []), *waiting)
    link = publisher.Publisher([address], "a", outbox, receive)
    link.start()
    eventually(lambda: not len(outbox))
    yield link
    link.stop()


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    for name in ("FIRST_RESUBSCRIBE_S", "IDLE_S"):
        monkeypatch.setattr(publisher, name, 0.02)
    monkeypatch.setattr(publisher, "BACKOFF_S", (0.02, 30))


def test_a_gateway_whose_id_is_locked_out_gets_in_under_another():
    with stand_in_broker(barred="flexcast-a") as (server, address), gateway(address):
        *own, (client_id, session) = server.logins
    assert own == [("flexcast-a", "lasting")] * 3
    assert client_id.startswith("flexcast-a~") and session == "clean"


def test_a_subscription_that_is_refused_once_is_asked_for_again_without_a_problem():
    with stand_in_broker(refusals=2) as (server, address), gateway(address) as link:
        eventually(lambda: server.asked > 2)
        assert link.inputs_refusal is None
    assert len(server.logins) == 1


def test_a_lasting_refusal_is_a_problem_until_the_subscription_is_granted():
    with stand_in_broker(refusals=1000) as (server, address), gateway(address) as link:
        assert "forbids subscribing" in eventually(lambda: link.inputs_refusal).cause
        server.refusals = 0
        eventually(lambda: link.inputs_refusal is None)
    assert len(server.logins) == 1


def test_retained_inputs_come_from_a_broker_that_needs_exact_filters():
    names, received = ("weather", "pv", "prices", "activation", "opt_out"), {}
    with stand_in_broker() as (server, address):
        server.retained = {f"flexcast/v1/a/input/{name}".encode(): b"1" for name in names}
        server.filters.add(WILDCARD)  # An earlier version left it in the lasting session.
        with gateway(address, received.__setitem__):
            assert received == dict.fromkeys(names, b"1")
            assert WILDCARD not in server.filters


def test_an_access_list_that_grants_only_the_wildcard_still_works():
    with stand_in_broker() as (server, address):
        server.forbids = lambda pattern: pattern != WILDCARD
        with gateway(address):
            assert WILDCARD in server.filters


def test_a_pool_keeps_to_eight_filters_a_packet_and_fifty_a_connection():
    pool = Subscriber(Sites([f"s{n}" for n in range(30)], [900], 100))
    with stand_in_broker() as (server, address), closing(Session(address, "pool")) as session:
        pool.subscribe(session, 1)
        pool.recover(session, is_new=True)
        assert len(server.filters) == 30


def test_a_broker_that_hangs_up_on_a_receipt_still_gets_the_measurements():
    receipt = messages.Receipt(messages.moment(0), None, "refused", 0, None)
    measurement = messages.Measurement(messages.moment(0), 900, {}, 0, True)
    waiting = messages.Message("a/receipt", receipt), messages.Message("a/measurement", measurement)
    with stand_in_broker() as (server, address), gateway(address, waiting=waiting):
        assert len(server.logins) == 2


def test_a_failed_session_leaves_no_socket_open():
    def free_number():
        numbers = [os.dup(1) for _ in range(100)]
        [*map(os.close, numbers)]
        return numbers[-1]

    failures = []  # they keep their sessions from being collected
    with stand_in_broker(barred="a") as (_, address):
        before = free_number()
        for _ in range(20):
            with pytest.raises(UserError) as failure:
                Session(address, "a")
            failures.append(failure)
        assert free_number() < before + 10
