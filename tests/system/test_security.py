"""TLS, logins and the access lists in deploy/, against real brokers."""

import os
import shutil
import subprocess
from contextlib import closing, suppress
from itertools import product
from pathlib import Path

import pytest

from agent.common.contract import site as messages
from agent.common.errors import UserError
from agent.common.mqtt.session import Session, SubscriptionRefused
from agent.common.mqtt.settings import Broker
from agent.gateway.uplink import publisher
from agent.gateway.uplink.outbox import Outbox
from benchmarks import brokers
from tests.support.commands import agent, eventually, status
from tests.support.mosquitto import logins, mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import GRID, device, mqtt, write_config
from tests.support.subscriber import Subscriber


def certify(folder, name, address="127.0.0.1", days=1):
    """Returns a file with a key and its certificate. The first, `ca`, signs the others."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    new = f"req -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
    (folder / "names").write_text(f"subjectAltName=IP:{address}\nauthorityKeyIdentifier=keyid\n")
    commands = [
        f"{new} -keyout key -out request",
        f"x509 -req -in request -CA ca.pem -days {days} -extfile names -out certificate",
    ]
    if name == "ca":
        commands = [f"{new} -x509 -addext keyUsage=keyCertSign -keyout key -out certificate"]
    for command in commands:
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
    path = folder / f"{name}.pem"
    path.write_text((folder / "certificate").read_text() + (folder / "key").read_text())
    return path


def listening(pid):
    """The process's sockets that accept TCP connections, or UDP."""
    own = {
        os.path.realpath(link).rpartition("[")[2][:-1] for link in Path(f"/proc/{pid}/fd").iterdir()
    }
    tables = [path for kind in ("tcp", "udp") for path in Path("/proc/net").glob(f"{kind}*")]
    rows = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
    return [row for row in rows if row[3] in ("0A", "07") and row[9] in own]


@pytest.mark.parametrize(
    ("certificate", "change", "told"),
    [
        ({}, ("", ""), None),
        ({"days": -1}, ("", ""), "has expired"),
        ({"address": "127.0.0.2"}, ("", ""), "another host name"),
        ({}, ('"secret"', '"wrong"'), "password is wrong"),
        ({}, ("ca_file", "# ca_file"), "is not trusted"),
        ({}, ("cert_file", "# cert_file"), "client certificate"),
    ],
)
def test_status_names_what_keeps_it_from_a_broker(tmp_path, mosquitto, certificate, change, told):
    port, authority = free_port(), certify(tmp_path, "ca")
    pem = certify(tmp_path, "broker", **certificate)
    certify(tmp_path, "gateway")
    settings = f"cafile {authority}\ncertfile {pem}\nkeyfile {pem}\nrequire_certificate true\n"
    (tmp_path / "secret").write_text("s3cret\n")
    (tmp_path / "wrong").write_text("s3cret-not\n")
    keys = 'ca_file = "ca.pem"\ncert_file = "gateway.pem"\n'
    keys += 'username = "home-17"\npassword_file = "secret"'
    table = mqtt(port).replace("mqtt:", "mqtts:") + keys.replace(*change)
    config = write_config(tmp_path, table, device("meter", "absent"), GRID)
    with mosquitto_on(tmp_path, port, settings + logins(tmp_path, "home-17")), agent(config) as run:
        state = "lost" if told else "connected"
        eventually(lambda: (status(config)[1]["broker"] or {}).get("state") == state)
        code, report = status(config)
        assert not listening(run.pid)
    assert told in str(report["problems"]) if told else code == 0
    assert "s3cret" not in str(report) + (tmp_path / "agent.log").read_text()


def test_the_access_list_confines_a_gateway_to_its_own_topics(tmp_path, mosquitto):
    port = free_port()
    tries = {
        "a": ("b/status", "b/input/pv", "a/input/pv", "b/s2/x/y", "a/score"),
        "b": ("b/status",),
    }
    with (
        mosquitto_on(tmp_path, port, logins(tmp_path, "a", "b", "pool")),
        Subscriber(port, login=("pool", "s3cret"), checked=False) as pool,
        Subscriber(port, login=("b", "s3cret"), checked=False) as neighbour,
    ):
        for user, names in tries.items():
            for name in names:
                session = Session(Broker("127.0.0.1", port, None, user, "s3cret"), user)
                with closing(session), suppress(UserError):  # some versions hang up on a refusal
                    session.publish(f"flexcast/v1/{name}", b"1", retain=False)
        eventually(lambda: len(pool.messages) >= 2 and neighbour.messages)
    assert [m.topic[12:] for m in pool.messages] == ["a/score", "b/status"]
    assert [m.topic[12:] for m in neighbour.messages] == ["b/status"]


RELAY = "home-17.boiler"
MAY_SEND = {
    "home-17": ["home-17/signal/car", "home-17/signal/boiler"],
    "b": ["b/signal/boiler"],
    RELAY: [],
    "trader": ["pool/all/input/order"],
    "pool": ["home-17/input/activation", "pool/all/order/a", "pool/all/flexibility"],
}


def check_each_login_keeps_to_its_part(port, password, trader_reads="#", relay_reads="#"):
    def subscriber(user, levels):
        pattern = f"flexcast/v1/{levels}"
        return Subscriber(port, login=(user, password), pattern=pattern, qos=0, checked=False)

    topics = [name for names in MAY_SEND.values() for name in names]
    with (
        subscriber("pool", "#") as pool,
        subscriber("trader", trader_reads) as trader,
        subscriber(RELAY, relay_reads) as relay,
    ):
        tries = [*product(MAY_SEND, topics), ("home-17", "home-17/signal/boiler")]
        for number, (user, name) in enumerate(tries):
            session = Session(Broker("127.0.0.1", port, None, user, password), f"n{number}")
            with closing(session), suppress(UserError):
                session.publish(f"flexcast/v1/{name}", user.encode(), retain=False)
        eventually(
            lambda: all(len(s.messages) >= n for s, n in ((pool, 8), (trader, 3), (relay, 2)))
        )
    allowed = {(user, name) for user, names in MAY_SEND.items() for name in names}
    assert {(m.payload.decode(), m.topic[12:]) for m in pool.messages} == allowed
    assert {m.topic[12:17] for m in trader.messages} == {"pool/"}
    assert [m.topic[12:] for m in relay.messages] == 2 * ["home-17/signal/boiler"]


def test_the_access_list_gives_the_pool_a_trader_and_a_relay_each_its_own_part(tmp_path, mosquitto):
    port = free_port()
    with mosquitto_on(tmp_path, port, logins(tmp_path, *MAY_SEND)):
        check_each_login_keeps_to_its_part(port, "s3cret")


@pytest.mark.skipif(not brokers.find_nats(), reason="needs nats-server")
def test_the_nats_settings_give_each_the_same_part(tmp_path):
    """NATS refuses a subscription that is too wide, where Mosquitto filters what it sends."""
    with brokers.nats_cluster(tmp_path, ["home-17", "b"]) as (node, *_):
        parts = "pool/#", "home-17/signal/boiler"
        check_each_login_keeps_to_its_part(node.port, brokers.PASSWORD, *parts)
        for number, (user, levels) in enumerate(product(("trader", RELAY), ("#", "b/status"))):
            session = Session(node.login(user), f"reader-{number}")
            with closing(session), pytest.raises(SubscriptionRefused):
                session.subscribe_all([f"flexcast/v1/{levels}"], 0)


def test_a_gateway_whose_status_never_comes_back_says_so(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr(publisher, "ECHO_TIMEOUT_S", 0.5)
    monkeypatch.setattr(publisher, "IDLE_S", 0.05)
    port, outbox, rules = free_port(), Outbox(), tmp_path / "rules"
    rules.write_text("topic write #\n")
    outbox.put(messages.status("a", []))
    with mosquitto_on(tmp_path, port, f"allow_anonymous true\nacl_file {rules}"):
        link = publisher.Publisher([Broker("127.0.0.1", port)], "a", outbox, print)
        link.start()
        assert "does not pass" in eventually(lambda: link.fault).cause
        link.stop()
