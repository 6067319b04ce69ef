"""`read --record`, `read --playback` and the recordings in `diag`, as an owner uses them."""

import re
import tarfile
from contextlib import closing

from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from drivers.profile import SHIPPED
from drivers.recording import differences, load_recording, play
from tests.support import meters, sunspec
from tests.support.commands import (
    agent,
    eventually,
    flexcast,
    refusal,
    status,
    strict_json,
    succeeds,
)
from tests.support.modbus import RtuServer, TcpServer, sdm630
from tests.support.sites import GRID, device, write_config


def test_an_owner_corrects_a_value_and_then_the_profile(tmp_path):
    file, own = tmp_path / "meter.toml", tmp_path / "own.toml"
    with TcpServer({1: sdm630(1500)}) as server:
        where = "--profile", "eastron-sdm630", "--host", "127.0.0.1", "--port", server.port
        live = succeeds("read", *where, "--raw", "--record", file)
        assert "name a new file" in refusal("read", *where, "--record", file)
    assert succeeds("read", "--playback", file, "--raw") == live
    file.write_text(file.read_text().replace("power_kw = 1.5", "power_kw = 15"))
    assert "power_kw reads 1.5, but should be 15" in flexcast("read", "--playback", file).stderr
    own.write_text((SHIPPED / "eastron-sdm630.toml").read_text().replace("0.001", "0.01"))
    result = flexcast("read", "--playback", file, "--profile", own, "--json")
    assert (strict_json(result.stdout)["power_kw"], result.stderr) == (15, "")
    assert "cannot read" in refusal("read", "--playback", file, "--profile", "sml")


def test_every_kind_of_link_is_recorded_while_the_agent_holds_it(tmp_path, broker):
    (tmp_path / "key").write_text(meters.KEY.hex())
    (tmp_path / "28-05e2fdc3").mkdir()
    scratchpad = "20 03 4b 46 7f ff 10 10 a9"
    report = f"{scratchpad} : crc=a9 YES\n{scratchpad} t=50000\n"
    (tmp_path / "28-05e2fdc3" / "w1_slave").write_text(report)
    with (
        RtuServer({1: sdm630(1500)}) as line,
        TcpServer({1: sunspec.solaredge()}).serving(3) as inverter,
        meters.Port(meters.mbus(meters.sealed(meters.pushed(300))), rest_s=0.7) as utility,
        closing(Session(Broker("127.0.0.1", broker), "plug")) as plug,
    ):
        tables = f"""[devices]
        pv = {{ profile = "sunspec", host = "127.0.0.1", port = {inverter.port} }}
        utility = {{ profile = "dlms", serial = "{utility.path}", key_file = "key" }}
        probes = {{ profile = "ds18b20", probes = ["./28-05e2fdc3"] }}
        gone = {{ profile = "sml", serial = "absent" }}
        [devices.plug]
        profile = "mqtt"
        broker.url = "mqtt://127.0.0.1:{broker}"
        points.power_kw = {{ topic = "miller/plug", path = "A4CF12.Power", scale = 0.001 }}
        points.wrong = {{ topic = "miller/plug", path = "ip" }}
        """
        config = write_config(tmp_path, tables, device("meter", line.path), GRID)

        def all_are_up():
            message = b'{"ip": "127.0.0.1", "id": 73519428, "A4CF12": {"Power": 2500}}'
            plug.publish("miller/plug", message, retain=False)
            return [each["state"] for each in status(config)[1]["devices"].values()].count(
                "up"
            ) == 5

        with agent(config):
            eventually(all_are_up)
            succeeds("diag", "--config", config, "--output", tmp_path / "diag.tar.gz")
            succeeds("read", "--config", config, "--device", "plug", "--record", tmp_path / "a")
            where = "--profile", "dlms", "--serial", utility.path
            succeeds("read", "--config", config, *where, "--record", tmp_path / "b")
        assert len(inverter.connections) == 1
    with tarfile.open(tmp_path / "diag.tar.gz") as archive:
        texts = {each.name[14:]: archive.extractfile(each).read().decode() for each in archive}
    assert "does not exist" in strict_json(texts["failures.json"])["recordings/gone.toml"]
    for name in ("pv", "utility", "probes", "plug", "meter"):
        (tmp_path / name).write_text(texts[f"recordings/{name}.toml"])
    firsts = {
        "pv": 3.4,
        "utility": 0.3,
        "probes": 50,
        "plug": 2.5,
        "meter": 1.5,
        "a": 2.5,
        "b": 0.3,
    }
    for name, first in firsts.items():
        recording = load_recording(tmp_path / name)
        assert differences(recording, reading := play(recording)) == []
        assert next(iter(reading.values.values())) == first
        private = rf"127\.0|/dev|miller|A4CF12|73519428|5e2fdc3|{meters.KEY.hex()}"
        assert not re.search(private, (tmp_path / name).read_text())
