"""Signals and opt-outs through real brokers, which stall and go away, and a process that dies."""

import json
import signal
import sys
import time
from contextlib import ExitStack

import pytest
from paho.mqtt.publish import single

from agent.common.contract.site import Message, Signal, moment
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink.outbox import SIGNAL_FRESH_S, Outbox
from agent.gateway.uplink.publisher import Publisher
from tests.support.commands import eventually, flexcast
from tests.support.controlled import notice
from tests.support.dial import Dial, DialledAgent
from tests.support.modbus import TcpServer, idm
from tests.support.mosquitto import mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import MONDAY, PUMP, device, mqtt, stamp, write_config
from tests.support.subscriber import Subscriber

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
FOLLOWER = PUMP + "follows_signal = true\n"
START = MONDAY + 100


def send(port, name, payload):
    single(f"flexcast/v1/home-17/input/{name}", payload, 1, hostname="127.0.0.1", port=port)


def test_the_household_has_the_last_word_by_its_own_broker(tmp_path, mosquitto):
    remote, local, dial = free_port(), free_port(), Dial(tmp_path / "clock", START)
    own = mqtt(local).replace("[mqtt]", "[local_mqtt]") + "home_assistant = true\n"
    pause = notice(START, START + 3600, asset="pump")

    def opt_out(port, until_s):
        send(port, "opt_out", json.dumps({"issued": stamp(dial.wall_s), "until": stamp(until_s)}))

    with ExitStack() as stack:
        pump = stack.enter_context(TcpServer({1: idm(0.0, 4.0)}))
        config = write_config(tmp_path, mqtt(remote), own, device("idm", pump.port), FOLLOWER)
        stack.enter_context(mosquitto_on(tmp_path, local))
        relay = stack.enter_context(Subscriber(local, pattern="#"))
        with DialledAgent(config, dial) as agent:
            with mosquitto_on(tmp_path, remote), Subscriber(remote, pattern="#") as pool:
                assert pool.wait("flexibility/pump")["follows_signal"]
                relay.wait("flexcast/config")
                send(local, "activation", pause)
                assert "gives no activations" in relay.wait("receipt")["reason"]
                send(remote, "activation", pause)
                assert pool.wait("receipt")["state"] == "accepted"
                assert pool.wait("signal/pump")["state"] == "reduce"
                assert not pool.payloads("flexcast/config")
            relay.wait("status", lambda each: str(remote) in str(each["problems"]))
            agent.live(100)
            relay.wait("signal/pump", lambda each: each["issued"] == "2027-01-04T00:03:20Z")
            opt_out(local, START + 7200)
            relay.wait("signal/pump", lambda each: each.get("reason") == "opt_out")
        stack.enter_context(mosquitto_on(tmp_path, remote))
        pool = stack.enter_context(Subscriber(remote))
        with DialledAgent(config, dial) as agent:
            assert not any(pool.wait("flexibility/pump")["reduce"]["hold_s"][:8])
            opt_out(remote, 0)
            send(remote, "activation", notice(START + 900, START + 1800, "b", asset="pump"))
            assert "opted out until" in pool.wait("receipt")["reason"]
            shown = flexcast("status", "--config", config).stdout
            checked = flexcast("check", "--config", config).stdout
            assert "opted_out" in pool.payloads("status")[-1]
            opt_out(local, 0)
            eventually(lambda: "opted_out" not in pool.payloads("status")[-1])
        assert {each["state"] for each in pool.payloads("signal/pump")} <= {"normal"}

    assert all(text in shown for text in ("has opted out until", "by an opt-out", "household's"))
    assert all(f":{port}" in text for port in (remote, local) for text in (shown, checked))


def test_a_restart_keeps_the_signal_and_a_jump_of_the_clock_ends_it(tmp_path, mosquitto):
    port, dial = free_port(), Dial(tmp_path / "clock", START)
    with TcpServer({1: idm(0.0, 4.0)}) as pump, mosquitto_on(tmp_path, port):
        config = write_config(tmp_path, mqtt(port), device("idm", pump.port), FOLLOWER)
        with Subscriber(port, lasting=True):
            pass  # The broker now keeps a session for a relay that is away.
        with Subscriber(port) as pool, DialledAgent(config, dial):
            pool.wait("flexibility/pump")
            send(port, "activation", notice(START, START + 3600, asset="pump"))
            pool.wait("signal/pump")
            pool.wait("receipt")
        with Subscriber(port, lasting=True) as relay:
            relay.wait("status", lambda each: each["state"] == "offline")
            assert relay.payloads("receipt") and not relay.payloads("signal/pump")
            with DialledAgent(config, dial) as agent:
                assert relay.wait("signal/pump")["state"] == "reduce"
                dial.jump_to(START + 600)
                assert relay.wait("signal/pump", lambda each: "reason" in each)["reason"] == "stale"
                agent.live(300)
                assert relay.wait("delivery/pump")["released"] == "2027-01-04T00:01:40Z"
    assert relay.payloads("signal/pump")[-1]["state"] == "normal"


def test_a_signal_is_not_handed_to_a_broker_that_stalls(tmp_path, mosquitto):
    port = free_port()
    link = Publisher([Broker("127.0.0.1", port)], "a", Outbox(), print)

    def put(name, age_s=0):
        lease = Signal(moment(0), "reduce", moment(180), 180, name, None)
        link.signals.put([Message("flexcast/v1/a/signal/pump", lease)], time.monotonic() - age_s)
        link.wake()

    put("before the connection")
    with mosquitto_on(tmp_path, port) as broker, Subscriber(port) as relay:
        link.start()
        eventually(link.signals.take_request)
        broker.send_signal(signal.SIGSTOP)
        try:
            put("stalled")
            eventually(lambda: link._session._client.unanswered_pings)
            put("stalled", SIGNAL_FRESH_S + 1)  # The same signal has grown old meanwhile.
        finally:
            broker.send_signal(signal.SIGCONT)
        eventually(link.signals.take_request)
        put("fresh")
        relay.wait("signal/pump")
        link.stop()
    assert [(m.qos, json.loads(m.payload)["id"]) for m in relay.messages[:1]] == [(0, "fresh")]
