"""`flexcast fleet` against real brokers."""

import json
import signal
import time

import pytest
from click.testing import CliRunner
from paho.mqtt.publish import single

from agent.cli import cli
from agent.demo.processes import running
from benchmarks import brokers
from benchmarks.brokers import DEPLOY, Node
from benchmarks.crowd import Crowd
from benchmarks.fleet_cluster import trial
from benchmarks.fleet_scale import send
from tests.support.commands import FLEXCAST, PATIENCE_S, eventually, strict_json
from tests.support.mosquitto import mosquitto_on
from tests.support.pool import (
    LOAD,
    OFFLINE,
    ONLINE,
    curve,
    encode_messages,
    follower,
    forecast,
    offer,
    order,
)
from tests.support.ports import free_port
from tests.support.subscriber import Subscriber
from tests.system.test_security import certify, logins


@pytest.fixture(autouse=True)
def own_state(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))


def fleet(port, *options, scheme="mqtt"):
    url = f"{scheme}://127.0.0.1:{port}"
    return CliRunner().invoke(cli, ["fleet", "--once", "--broker", url, *map(str, options)])


def summary(port, *options, **keys):
    result = fleet(port, "--json", *options, **keys)
    assert result.exit_code == 0, result.stderr
    return strict_json(result.stdout)


def retain(port, sites):
    send(Node(port, None), [("", *message) for message in encode_messages(sites)])


def home(mean=1.0):
    now_s = time.time()
    return {"status": ONLINE, LOAD: forecast(now_s, mean), "flexibility/boiler": offer(now_s)}


def test_once_sums_what_is_retained_and_groups_add_up_to_the_same(broker, tmp_path):
    assert summary(broker, "--no-publish")["sites"] == 0
    ill = {"state": "degraded", "problems": [{"subject": "meter", "message": "\x1b[2J[red]"}]}
    retain(broker, {"a": home(1), "b": home(2) | {"status": ill}, "c": home(4), "d": home(1e6)})
    whole = summary(broker)
    assert [whole[key] for key in ("sites", "online", "stale", "rejected")] == [4, 3, 0, 1]
    assert whole["forecast"]["home.load_kw"]["mean"] == curve(7)
    for name, ids in (("north", "a\nb\nunheard"), ("south", "c\nd")):
        (tmp_path / name).write_text(ids)
        summary(broker, "--name", name, "--sites", tmp_path / name)
    top = summary(broker, "--name", "top", "--pool", "north", "--pool", "south")
    assert (top["sites"], top["forecast"]["home.load_kw"]["mean"]) == (5, curve(7))
    screen = fleet(broker, "--no-publish").stdout
    assert "4 sites, 3 online, 1 degraded" in screen and "meter: \\x1b[2J[red]" in screen
    assert max(map(len, screen.splitlines())) <= 80


def test_nothing_is_missing_from_a_broker_with_the_default_queue_limit(mosquitto, tmp_path):
    """Its 8 MB overflow the socket's buffers as well as the queue."""
    padded = home() | {LOAD: forecast(time.time(), note="x" * 4000)}
    with brokers.mosquitto(tmp_path, shipped=False) as node:
        retain(node.port, dict.fromkeys(range(1500), padded))
        found = summary(node.port)
    assert found["forecast"]["home.load_kw"]["mean"] == found["flexibility"]["baseline_kw"]
    assert (found["online"], found["flexibility"]["baseline_kw"]) == (1500, curve(1500))


def test_it_follows_the_sites_outlasts_its_broker_and_says_goodbye(mosquitto, tmp_path):
    def pool_has(kw):
        sums = subscriber.payloads("pool/all/forecast/home/load_kw")
        return sums and sums[-1]["mean"][0] == kw

    port, log = free_port(), tmp_path / "log"
    with running([FLEXCAST, "fleet", "--broker", f"mqtt://127.0.0.1:{port}"], log) as process:
        with mosquitto_on(tmp_path, port):
            retain(port, {"a": home(1)})
            eventually(lambda: "1 site, 1 online" in log.read_text())
        with mosquitto_on(tmp_path, port):
            with Subscriber(port, pattern="flexcast/v1/pool/#") as subscriber:
                retain(port, {"b": home(2)})
                eventually(lambda: pool_has(3))
                retain(port, {"a": {"status": OFFLINE}})
                eventually(lambda: pool_has(2))
                process.send_signal(signal.SIGTERM)
                subscriber.wait("pool/all/status", lambda status: status["state"] == "offline")
            assert process.wait(PATIENCE_S) == 0
    assert "Traceback" not in log.read_text()


def test_an_order_that_waited_for_the_pool_reaches_many_sites_of_a_list(mosquitto, tmp_path):
    port, now_s, names = free_port(), time.time(), [f"s{number}" for number in range(60)]
    (tmp_path / "list").write_text("\n".join(names))
    command = [FLEXCAST, "fleet", "--broker", f"mqtt://127.0.0.1:{port}", "--dispatch"]
    command += ["--sites", str(tmp_path / "list")]
    with mosquitto_on(tmp_path, port), Subscriber(port, checked=False) as wire:
        retain(port, {name: {"flexibility/it": follower(now_s)} for name in [*names, "other"]})
        with running(command, tmp_path / "log"):
            wire.wait("pool/all/flexibility")
        wanted = json.dumps(order(now_s + 900, now_s + 4500, 80))
        single("flexcast/v1/pool/all/input/order", wanted, 1, hostname="127.0.0.1", port=port)
        with running(command, tmp_path / "log"):
            assets = wire.wait("order/o")["assets"]
            eventually(lambda: len(wire.payloads("input/activation")) >= assets)
    assert assets > 40 and not wire.payloads("other/input/activation")


def test_the_shipped_mosquitto_settings_with_tls_and_logins(mosquitto, tmp_path):
    authority, own, port = certify(tmp_path, "ca"), certify(tmp_path, "broker"), free_port()
    logins(tmp_path, "pool", "a")
    (tmp_path / "secret").write_text("s3cret\n")
    shipped = (DEPLOY / "mosquitto-fleet.conf").read_text()
    for old, new in {
        "8883": f"{port} 127.0.0.1\npersistence_location {tmp_path}/",
        "/etc/mosquitto/certs/broker.pem": own,
        "/etc/mosquitto/certs/broker.key": own,
        "/etc/mosquitto/passwords": tmp_path / "users",
        "/etc/mosquitto/mosquitto.acl": DEPLOY / "mosquitto.acl",
    }.items():
        shipped = shipped.replace(old, str(new))
    login = "--ca-file", authority, "--password-file", tmp_path / "secret", "--username"
    with mosquitto_on(tmp_path, free_port(), shipped):
        eventually(lambda: fleet(port, *login, "pool", scheme="mqtts").exit_code == 0)
        assert summary(port, *login, "pool", scheme="mqtts")["problems"] == []
        (problem,) = summary(port, *login, "a", scheme="mqtts")["problems"]
        assert "--no-publish" in problem["remedy"]
        assert "refuses the login" in fleet(port, *login, "b", scheme="mqtts").stderr
        assert "not trusted" in fleet(port, scheme="mqtts").stderr


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ((), "cannot reach"),
        (("--name", "a/b"), "not allowed"),
        (("--duration", "20m"), "quarter hours"),
        (("--pool", "all"), "cannot sum itself"),
        (("--block", "5h"), "divide a day"),
        (("--timezone", "Mars"), "unknown time zone"),
        (("--dispatch",), "does not go with"),
        (("--sites", "absent"), "cannot read"),
        (("--password-file", "absent"), "needs a username"),
    ],
)
def test_a_mistake_gets_one_line(options, words):
    result = fleet(free_port(), *options)
    (line,) = result.stderr.splitlines()
    assert result.exit_code and words in line and "; " in line


@pytest.mark.skipif(not brokers.find_nats(), reason="needs nats-server")
def test_a_round_arrives_whole_though_the_pools_own_node_dies_in_it(tmp_path):
    series = ("grid/power_kw", "boiler/power_kw", "boiler/draw_kw")
    payloads = home() | {f"forecast/{name}": forecast(time.time()) for name in series}
    outcome = trial(tmp_path, Crowd(payloads), sites=4, agents=1, victim=0)
    assert (outcome.missing, outcome.agents) == (0, 1)
