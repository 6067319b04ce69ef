"""The faults of years without a visit, against a real agent whose clock the test steps."""

import json
import os
import signal
import socket
import sqlite3
import sys
import tarfile
from contextlib import closing

import pytest
from paho.mqtt.publish import multiple

from agent.gateway.store.database import Store
from tests.support.commands import PATIENCE_S, eventually, flexcast, status, strict_json, succeeds
from tests.support.dial import Dial, DialledAgent
from tests.support.fault_run import fault_run
from tests.support.modbus import TcpServer, idm
from tests.support.mosquitto import mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import MONDAY, PUMP, device, mqtt, seconds, stamp, write_config
from tests.support.subscriber import Subscriber

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")
DAY = 86400
LATE = 50  # after the stroke, by when any site has closed its quarter hour


class Home:
    def __init__(self, folder, pump):
        self.data, self.port, self.dial = (
            folder / "data",
            free_port(),
            Dial(folder / "t", MONDAY + LATE),
        )
        self.config = write_config(folder, device("idm", pump.port), PUMP)

    def with_broker(self, keys=""):
        self.config.write_text(self.config.read_text() + mqtt(self.port) + keys)

    def agent(self, **options):
        return DialledAgent(self.config, self.dial, **options)

    def stored(self):
        with closing(Store(self.data)) as store:
            return [row.start_s - MONDAY for row in store.rows(0, 2**40)]


@pytest.fixture
def home(tmp_path):
    with TcpServer({1: idm(1.5, 4.0)}) as pump:
        yield Home(tmp_path, pump)


def said(report):
    return " | ".join(problem.message for problem in report.problems)


def test_a_boot_behind_the_store_and_the_jump_after_it_teach_nothing(home):
    with home.agent() as agent:
        agent.live(900)
    home.dial.jump_to(MONDAY - 600)
    with home.agent() as agent:
        report = agent.live(100)
        assert "behind the stored history" in said(report)
        assert not report.forecasts
        home.dial.jump_to(MONDAY + 14400 + LATE)
        assert "jumped forward by 4 hours" in said(agent.live())
        report = agent.live(900)
    assert report.state == "online"
    assert [episode.subject for episode in report.history] == ["clock", "clock", "agent"]
    assert home.stored() == [0, 14400]


def test_a_date_in_the_far_future_is_unlearnt_once_it_is_corrected(home):
    with home.agent() as agent:
        agent.live(900)
        home.dial.jump_to(MONDAY + 70 * 365 * DAY + LATE)
        agent.live(900)
        assert home.stored() == [0, 70 * 365 * DAY]
        home.dial.jump_to(MONDAY + 1800 + LATE)
        assert "jumped back" in said(agent.live())
        report = agent.live(900)
    assert "set aside" in said(report)
    assert report.forecasts["pump.power_kw"].start.timestamp() == MONDAY + 2700
    assert home.stored() == [0, 1800]


def test_writes_are_batched_and_a_damaged_store_is_set_aside_and_restored(home):
    path = home.data / "flexcast.db"

    def commits():
        return int.from_bytes(path.read_bytes()[24:28], "big")  # SQLite's change counter

    with home.agent() as agent:
        agent.live(900)
        before = commits()
        agent.live(900)
        assert commits() - before == 3
    half = path.read_bytes()[: path.stat().st_size // 2]
    path.write_bytes(half)
    with home.agent() as agent:
        report = agent.live()
    assert "restored from the backup" in said(report)
    assert report.forecasts["pump.power_kw"].quality == "learning"
    assert home.stored() == [0, 900]
    assert path.with_name("flexcast.db.damaged-1").read_bytes() == half


def test_a_disk_that_is_full_from_the_first_start_stops_nothing(home, mosquitto, tmp_path):
    home.with_broker()
    with (
        mosquitto_on(tmp_path, home.port),
        Subscriber(home.port) as subscriber,
        home.agent(disk_full=True) as agent,
    ):
        assert "cannot write" in said(agent.live(900))
        assert subscriber.wait("measurement")["values"]["pump.power_kw"] == 1.5
        assert subscriber.wait("status")["problems"][0]["subject"] == "store"
        agent.fill_disk(False)
        assert agent.live(100).state == "online"
    assert home.stored() == [0]


def test_after_a_week_without_broker_all_arrives_behind_the_newest_forecast(
    home, mosquitto, tmp_path
):
    home.with_broker()
    with mosquitto_on(tmp_path, home.port, lasting=True), Subscriber(home.port, lasting=True):
        pass
    with home.agent() as agent:
        agent.live(900)
    week = range(MONDAY - 7 * DAY, MONDAY, 900)
    with closing(Store(home.data)) as store:
        rest = {"step_s": 900, "values": {}, "revision": 0, "final": True}
        store.save((), {}, {s: json.dumps({"start": stamp(s)} | rest).encode() for s in week})
    with home.agent() as agent:
        assert agent.live(900).broker.waiting > len(week)
    with (
        mosquitto_on(tmp_path, home.port, lasting=True),
        Subscriber(home.port, lasting=True) as subscriber,
        home.agent(),
    ):
        subscriber.wait("measurement", lambda m: seconds(m["start"]) == MONDAY + 900)
    starts = [seconds(payload["start"]) for payload in subscriber.payloads("measurement")]
    assert starts == [*week, MONDAY, MONDAY + 900]
    (forecast,) = subscriber.payloads("forecast/pump/power_kw")
    assert seconds(forecast["issued"]) == MONDAY + 1800 + LATE < seconds(forecast["expires"])
    kinds = [message.topic.split("/")[3] for message in subscriber.messages]
    assert kinds.index("forecast") < kinds.index("measurement")


def test_it_subscribes_again_and_no_input_harms_it(home, mosquitto, tmp_path):
    def send(*pairs):
        letters = [(f"flexcast/v1/home-17/input/{name}", data, 1, False) for name, data in pairs]
        multiple(letters, "127.0.0.1", home.port)

    def prices(issued_s):
        segment = {"start": stamp(MONDAY), "step_s": 3600, "tariff": [0.2]}
        return "prices", json.dumps({"issued": stamp(issued_s), "segments": [segment]})

    def refused(name, why):
        return lambda: why in str(agent.report().inputs.get(name))

    def peak_kib():
        with open(f"/proc/{agent.process.pid}/status") as file:  # noqa: PTH123
            return int(file.read().split("VmHWM:")[1].split()[0])

    home.with_broker()
    with home.agent() as agent:
        for _ in range(2):
            with mosquitto_on(tmp_path, home.port), Subscriber(home.port) as subscriber:
                assert subscriber.wait("status")["state"] == "online"
        with mosquitto_on(tmp_path, home.port), Subscriber(home.port, bad_inputs=True) as seen:
            seen.wait("forecast/pump/power_kw")
            before = peak_kib()
            send(("pv", bytes(40_000_000)), *[("weather", b"[" * 5000)] * 300)
            send(prices(MONDAY - 30 * DAY))
            eventually(refused("pv", "larger than"))
            eventually(refused("prices", "too old"))
            assert peak_kib() - before < 10_000
            send(prices(MONDAY))
            eventually(lambda: "prices.tariff" in agent.report().inputs)
            assert agent.report().state == "online"
    assert len(agent.log) < 12


def test_measurements_can_stay_at_home_and_a_metered_link_is_spared(home, mosquitto, tmp_path):
    home.with_broker("measurements = false\nmetered = true\n")
    with (
        mosquitto_on(tmp_path, home.port),
        Subscriber(home.port) as subscriber,
        home.agent() as agent,
    ):
        agent.live(950)
        agent.process.terminate()
        subscriber.wait("status", lambda payload: payload["state"] == "offline")
    assert home.stored() == [0]
    assert not subscriber.payloads("measurement")
    (forecast,) = subscriber.payloads("forecast/pump/power_kw")
    assert seconds(forecast["expires"]) == MONDAY + LATE + 3600 + 2700


def test_systemd_hears_of_readiness_life_and_the_end(home):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        name = f"flexcast-test-{os.getpid()}"
        systemd.bind(f"\0{name}")
        systemd.settimeout(PATIENCE_S)
        env = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"}
        with home.agent(env=env) as agent:
            assert systemd.recv(99) == b"READY=1\nSTATUS=online"
            assert [systemd.recv(99) for _ in range(3)] == [b"WATCHDOG=1"] * 3
            agent.process.send_signal(signal.SIGTERM)
            eventually(lambda: systemd.recv(99) == b"STOPPING=1", pause=0)
            assert agent.process.wait(PATIENCE_S) == 0


def test_a_newer_store_is_refused_untouched_and_status_says_so(home):
    home.data.mkdir()
    Store(home.data).close()
    path = home.data / "flexcast.db"
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("INSERT INTO _sqlite_migrations VALUES (99, 'flexcast', 'm099_later', '')")
    before = path.read_bytes()
    assert "newer flexcast" in flexcast("run", "--config", home.config).stderr
    assert "newer flexcast" in status(home.config)[1]["problems"][0]["message"]
    assert path.read_bytes() == before


def test_diag_works_with_everything_down_and_holds_no_secret(home, tmp_path):
    key, output = "00112233445566778899AABBCCDDEEFF", tmp_path / "out.tar.gz"
    (tmp_path / "secret").write_text("s3cret-one\n")
    home.with_broker(
        'password_file = "secret"\npassword = "s3cret-two"\nusername = "s3cret-one"\n'
        f'[devices.x]\nserial = "{key}"\nbroker.url = "mqtt://me:s3cret three@localhost"\n'
    )
    home.data.mkdir()
    (home.data / "flexcast.db").write_text("garbage" * 99)
    found = strict_json(succeeds("diag", "--config", home.config, "--output", output, "--json"))
    with tarfile.open(output) as archive:
        text = "".join(archive.extractfile(member).read().decode() for member in archive)
    assert "not a database" in found["failures"]["store.json"]
    assert "it cannot start" in text
    assert "idm-navigator" in text
    assert "s3cret" not in text
    assert key not in text


def test_a_short_fault_run_loses_nothing(tmp_path, mosquitto):
    counts, failures = fault_run(tmp_path, kills=8, seed=8)
    assert failures == []
    assert counts["values owed"] >= 4
    assert all(counts[f"{part} faults"] for part in ("broker", "disk", "device"))
