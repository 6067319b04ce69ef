"""What other systems get from a running agent."""

import json
from contextlib import closing

import pytest

from agent.common.contract import site as messages
from agent.common.errors import ConfigError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_uplink
from agent.gateway.integrations.exports import build_export
from agent.gateway.runtime.persistence import load_snapshot
from agent.gateway.uplink.outbox import IntegrationMessage, IntegrationOutbox, Outbox
from agent.gateway.uplink.publisher import Publisher
from tests.support.commands import agent, eventually
from tests.support.dial import Dial, DialledAgent
from tests.support.modbus import TcpServer, askoheat, sdm630
from tests.support.mosquitto import logins, mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import BOILER, GRID, MONDAY, TEST_START_S, device, mqtt, write_config
from tests.support.subscriber import Subscriber

DISCOVERY = "homeassistant/device/home-17/flexcast/config"


def test_both_settings_and_the_export_work_under_the_shipped_access_list(
    tmp_path, mosquitto, capsys
):
    port, login = free_port(), ("assistant", "s3cret")
    (tmp_path / "secret").write_text("s3cret")
    keys = 'username = "home-17"\npassword_file = "secret"\nhome_assistant = true\ns2 = true\n'
    access = logins(tmp_path, "home-17", "assistant", more_rules="user assistant\ntopic read #\n")
    with (
        mosquitto_on(tmp_path, port, access),
        TcpServer({1: sdm630(5750)}) as meter,
        TcpServer({1: askoheat(3000, 42.5, 58)}) as heater,
        Subscriber(port, login=login, pattern="#") as subscriber,
    ):
        devices = device("meter", meter.port), device("heater", heater.port)
        config = write_config(tmp_path, mqtt(port) + keys, *devices, GRID, BOILER)
        dial = Dial(tmp_path / "clock", TEST_START_S)
        with DialledAgent(config, dial, devices=("meter", "heater")):
            level = subscriber.wait("s2/boiler/storage_status")["present_fill_level"]
            model = build_export("flexmeasures", config, None, load_snapshot)["flex-model"]
            offers = subscriber.payloads("flexibility/boiler")
        with Subscriber(port, login=login, pattern="#") as late:
            late.wait("flexcast/config")
            late.wait("s2/boiler/usage_forecast")
            sensors = late.payloads("flexcast/config")[0]["components"]
            sources = {each["state_topic"] for each in sensors.values()}
            eventually(lambda: len(sources - {m.topic for m in late.messages}) == 1)
    assert level in [offer["storage"]["content_kwh"] for offer in offers]
    assert float(model["soc-at-start"].split()[0]) == pytest.approx(level, abs=1)
    assert "stale" not in capsys.readouterr().err
    retained = {m.topic for m in late.messages}
    assert DISCOVERY in retained
    assert sources - retained == {"flexcast/v1/home-17/measurement"}
    assert not late.payloads("storage_status")


def test_the_export_asks_an_agent_that_has_no_broker(tmp_path, capsys):
    def is_asked():
        body = (tmp_path / "data" / "status.json").exists() and build_export(
            "emhass", config, None, load_snapshot
        )
        return body and "worked out from the store" not in capsys.readouterr().err and body

    config = write_config(tmp_path, device("meter", "absent"), GRID)
    with agent(config):
        assert len(eventually(is_asked)["load_power_forecast"]) == 192


def test_a_notice_waits_for_a_gateway_that_is_away(broker, mosquitto):
    def gateway():
        outbox = Outbox()
        outbox.put(messages.status("a", []))
        link = Publisher([address], "a", outbox, lambda *each: heard.append(each))
        link.start()
        eventually(lambda: not len(outbox))
        return link

    address, heard = Broker("127.0.0.1", broker), []
    gateway().stop()
    notice = json.dumps({"id": str(MONDAY), "cancelled": True}).encode()
    with closing(Session(address, "aggregator")) as session:
        session.publish("flexcast/v1/a/input/activation", notice, retain=False)
    link = gateway()
    eventually(lambda: heard)
    link.stop()
    assert heard == [("activation", notice)]


def test_the_integration_outbox_repeats_only_what_a_broker_may_lack():
    def drain():
        sent = []
        while notice := outbox.first():
            outbox.acknowledge(notice)
            sent.append(notice)
        return sent

    outbox, config, level = (
        IntegrationOutbox(),
        IntegrationMessage("a", b"1", True),
        IntegrationMessage("b", b"2", False),
    )
    outbox.replace([config, IntegrationMessage("b", b"old", False)])
    outbox.replace([config, level])
    outbox.resend_retained()
    assert drain() == [config, level]
    outbox.replace([config, level])
    assert drain() == [level]
    outbox.resend_retained()
    assert drain() == [config]


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ("s2 = true\nmetered = true", "metered link"),
        ('discovery_prefix = "ha/#"', "not a topic"),
        ('discovery_prefix = ""', "not a topic"),
        ("homeassistant = true", "did you mean home_assistant"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, keys, told):
    with pytest.raises(ConfigError, match=told):
        load_uplink(read_config(write_config(tmp_path, mqtt(1) + keys)))
