"""Against a broker that misbehaves as a NATS cluster can after a node's death."""

import os
import socketserver
import threading
from contextlib import contextmanager

import pytest

from agent.common.contract import site as messages
from agent.common.errors import UserError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink import publisher
from agent.gateway.uplink.outbox import Outbox
from tests.support.commands import eventually

CONNECT, PUBLISH, SUBSCRIBE = 1, 3, 8


class Moody(socketserver.StreamRequestHandler):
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
                self.server.asked += b"/input/" in body
                refuses = b"/input/" in body and self.server.asked <= self.server.refusals
                self.wfile.write(b"\x90\x03" + body[:2] + (b"\x80" if refuses else b"\x00"))
            elif kind == PUBLISH:
                self.wfile.write(b"\x40\x02" + body[2 + body[1] :][:2])


@contextmanager
def moody(barred=None, refusals=0):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Moody) as server:
        server.daemon_threads = True
        server.barred, server.refusals, server.asked, server.logins = barred, refusals, 0, []
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server, Broker(*server.server_address)
        server.shutdown()


@contextmanager
def gateway(address, heard):
    outbox = Outbox()
    outbox.put(messages.status("a", []))
    link = publisher.Publisher([address], "a", outbox, lambda *each: heard.append(each))
    link.start()
    eventually(lambda: not len(outbox))
    yield
    link.stop()


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    for name in ("FIRST_RETRY_S", "FIRST_RESUBSCRIBE_S", "IDLE_S"):
        monkeypatch.setattr(publisher, name, 0.02)


def test_a_gateway_whose_id_is_locked_out_gets_in_under_another():
    with moody(barred="flexcast-a") as (server, address), gateway(address, []):
        *own, (client_id, session) = server.logins
    assert own == [("flexcast-a", "lasting")] * 3
    assert client_id.startswith("flexcast-a~") and session == "clean"


@pytest.mark.parametrize("refusals", [1, 2])
def test_a_refused_subscription_is_asked_for_again_and_named_if_that_fails_too(refusals):
    heard = []
    with moody(refusals=refusals) as (server, address), gateway(address, heard):
        eventually(lambda: server.asked > refusals)
    assert len(server.logins) == 1
    assert ["forbids subscribing" in fault.cause for _, fault in heard] == [True] * (refusals - 1)


def test_a_failed_session_leaves_no_socket_open():
    def free_number():
        numbers = [os.dup(1) for _ in range(100)]
        [*map(os.close, numbers)]
        return numbers[-1]

    failures = []  # they keep their sessions from being collected
    with moody(barred="a") as (_, address):
        before = free_number()
        for _ in range(20):
            with pytest.raises(UserError) as failure:
                Session(address, "a")
            failures.append(failure)
        assert free_number() < before + 10
