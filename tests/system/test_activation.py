"""An activation through a real broker and process, with a kill and an outage in the middle."""

import sys

import pytest
from paho.mqtt.publish import multiple

from tests.support.commands import agent as running_agent
from tests.support.commands import eventually, flexcast, status
from tests.support.controlled import notice
from tests.support.dial import Dial, DialledAgent
from tests.support.modbus import TcpServer, idm
from tests.support.mosquitto import forbid_subscriptions, mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import MONDAY, PUMP, device, mqtt, seconds, write_config
from tests.support.subscriber import Subscriber

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
START, END = MONDAY + 900, MONDAY + 1800


def test_the_delivery_outlasts_kills_and_a_broker_outage(tmp_path, mosquitto):
    port, dial = free_port(), Dial(tmp_path / "clock", START - 50)

    def broker():
        return mosquitto_on(tmp_path, port, lasting=True)

    def subscriber():
        return Subscriber(port, lasting=True, bad_inputs=True)

    def send(*payloads, retain=False):
        topic = "flexcast/v1/home-17/input/activation"
        multiple([(topic, payload, 1, retain) for payload in payloads], "127.0.0.1", port)

    with TcpServer({1: idm(0.0, 4.0)}) as pump:
        config = write_config(tmp_path, mqtt(port), device("idm", pump.port), PUMP)
        with broker(), subscriber() as first:
            with DialledAgent(config, dial) as agent:
                before = first.wait("flexibility/pump")
                send(notice(START, END, asset="pump"), retain=True)
                later = [
                    notice(END + 900 * n, END + 900 * n + 60, str(n), asset="pump")
                    for n in range(2, 8)
                ]
                send(b"{", notice(START, END, "\x1b[2J", asset="boiler"), *later)
                offer = first.wait("flexibility/pump", lambda each: len(each["activations"]) == 7)
                assert offer["baseline_kw"][1] == 0 < before["baseline_kw"][1]
                agent.live(100)
                shown = flexcast("status", "--all", "--config", config).stdout
            with DialledAgent(config, dial) as agent:  # it is sent the retained notice again
                eventually(lambda: (each := agent.caught_up()) and each.broker.state == "connected")
                assert len(agent.live(100).activations) == 7
        with DialledAgent(config, dial) as agent:
            assert agent.live(800).activations[0].state == "rebound"
        with broker(), subscriber() as second, DialledAgent(config, dial) as agent:
            delivery = second.wait("delivery/pump")
            agent.live(1800)
            final = second.wait("delivery/pump", lambda each: each["final"])

    assert all(text in shown for text in ("running", "scheduled", "not valid", "no flexible asset"))
    assert "\x1b" not in shown
    assert len(second.payloads("delivery/pump")) == 2
    assert not any(each.retain for each in second.messages if "delivery" in each.topic)
    assert (delivery["baseline_issued"], delivery["measured_kwh"]) == (before["issued"], 0)
    assert final["delivered_kwh"] == pytest.approx(before["baseline_kw"][1] / 4, abs=0.001)
    assert seconds(final["rebound_end"]) == END + 1800  # where the next one starts


def test_a_site_that_may_not_subscribe_to_its_inputs_is_degraded(tmp_path, mosquitto):
    port = free_port()
    settings = forbid_subscriptions(tmp_path, "flexcast/v1/home-17/input/#")
    with TcpServer({1: idm(0.0, 4.0)}) as pump, mosquitto_on(tmp_path, port, settings):
        config = write_config(tmp_path, mqtt(port), device("idm", pump.port), PUMP)
        with Subscriber(port) as subscriber, running_agent(config):
            published = subscriber.wait("status", lambda each: "forbids" in str(each["problems"]))
            report = eventually(lambda: (found := status(config))[0] and found[1])
    (problem,) = (each for each in published["problems"] if each["subject"] == "broker")
    assert "no activations" in problem["message"]
    assert published["state"] == report["state"] == "degraded"
    assert report["problems"].count(problem) == 1
    assert "weather" not in report["inputs"]
