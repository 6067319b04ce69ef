"""A quick pass through the whole agent. `.ci/newest-python` repeats it on the newest Python."""

import shutil
import subprocess

import pytest

from agent.cli import COMMANDS
from tests.support.commands import agent, eventually, status, succeeds
from tests.support.modbus import TcpServer, askoheat, sdm630
from tests.support.mosquitto import mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import BOILER, GRID, device, mqtt, write_config
from tests.support.subscriber import Subscriber

# The authority is made as most guides show it: without a key usage.
OPENSSL = """
req -x509 -newkey rsa:2048 -nodes -subj /CN=ca -keyout ca.key -out ca.pem
req -newkey rsa:2048 -nodes -subj /CN=broker -keyout broker.key -out request
x509 -req -in request -CA ca.pem -CAkey ca.key -CAcreateserial -extfile names -out broker.pem
"""


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_the_agent_reads_forecasts_and_publishes_over_tls(tmp_path, mosquitto):
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\n")
    for command in OPENSSL.strip().splitlines():
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    plain, secure = free_port(), free_port()
    settings = f"allow_anonymous true\nlistener {secure} 127.0.0.1\n"
    settings += f"certfile {tmp_path}/broker.pem\nkeyfile {tmp_path}/broker.key"
    with (
        mosquitto_on(tmp_path, plain, settings),
        TcpServer({1: sdm630(3500)}) as meter,
        TcpServer({1: askoheat(3000, 42, 58)}) as heater,
        Subscriber(plain) as subscriber,
    ):
        uplink = mqtt(secure).replace("mqtt:", "mqtts:") + 'ca_file = "ca.pem"'
        devices = device("meter", meter.port), device("heater", heater.port)
        config = write_config(tmp_path, uplink, *devices, GRID, BOILER)
        assert "accepts the login" in succeeds("check", "--config", config)
        with agent(config) as process:
            eventually(lambda: process.poll() or subscriber.payloads("flexibility/boiler"))
            code, report = status(config)
            assert (code, report["devices"]["meter"]["values"]["power_kw"]) == (0, 3.5)
            assert subscriber.wait("forecast/grid/power_kw")["mean"]
    assert process.returncode == 0


def test_every_command_loads():
    assert set(COMMANDS) <= set(succeeds("--help").split())
