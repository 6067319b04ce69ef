"""What the MQTT code assumes of paho and of Python's ssl module."""

import ssl
import tomllib
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

from agent.common.mqtt.client import LARGEST_PACKET_BYTES
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker, MqttSettings, build_brokers
from tests.support.commands import eventually

PROJECT = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]


def test_a_library_whose_private_names_are_used_is_held_to_the_tested_minor_version():
    allowed = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}
    for name in ("paho-mqtt", "pymodbus"):
        tested = Version(version(name))
        assert f"{tested.major}.{tested.minor + 2}" not in allowed[name]


def test_paho_still_lets_a_huge_message_be_cut(broker):
    sizes = []
    with closing(Session(Broker("127.0.0.1", broker), "a")) as session:
        session.subscribe("huge", lambda _, payload: sizes.append(len(payload)))
        session.publish("huge", bytes(4 * LARGEST_PACKET_BYTES), retain=False)
        eventually(lambda: session.serve(0.05) or sizes, pause=0)
    assert sizes[0] < 1.5 * LARGEST_PACKET_BYTES


def test_certificates_are_judged_alike_on_every_python(tmp_path, monkeypatch):
    def as_since_3_13(cafile, create=ssl.create_default_context):
        context = create(cafile=cafile)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_since_3_13)
    (broker,) = build_brokers(MqttSettings("mqtts://127.0.0.1"), tmp_path)
    assert not broker.tls.verify_flags & ssl.VERIFY_X509_STRICT
    assert (broker.tls.verify_mode, broker.tls.check_hostname) == (ssl.CERT_REQUIRED, True)
