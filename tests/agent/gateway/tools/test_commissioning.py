"""A technician's commands, against servers, pseudo-terminals, a broker and the running agent."""

import re
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from agent.common.errors import ConfigError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.demo.home import PROFILES
from agent.demo.servers import SimulatedDevice, serving
from agent.gateway.config.devices import DeviceSettings
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.config.wiring import series_values
from agent.gateway.runtime.devices import Devices
from drivers.profile import load_profile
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
from tests.support.modbus import RtuServer, TcpServer, askoheat, registers, sdm630
from tests.support.ports import free_port
from tests.support.sites import BOILER, GRID, PUMP, device, mqtt, write_config

DOCS = Path(__file__).parents[4] / "docs"
SEALED = meters.mbus(meters.sealed(meters.pushed(300)))


def table(name, profile, **keys):
    lines = [f"{key} = {value!r}".replace("True", "true") for key, value in keys.items()]
    return "\n".join([f"[devices.{name}]", f'profile = "{profile}"', *lines, ""])


def check(config):
    result = flexcast("check", "--json", "--config", config)
    findings = strict_json(result.stdout)["findings"]
    problems = [each for each in findings if each["state"] == "problem"]
    assert result.returncode == bool(problems)
    return {each["subject"]: f"{each['message']}; {each['remedy']}" for each in problems}


def test_from_a_scan_to_a_green_status(tmp_path, broker):
    with meters.Port(meters.sml(5750)) as meter, TcpServer({1: askoheat(3000, 42, 58)}) as heater:
        pasted = succeeds("scan", "--serial", meter.path)
        pasted += succeeds("scan", "--host", "127.0.0.1", "--port", heater.port, "--units", "1")
        head, boiler = pasted.split("# Complete this from the rating plate:")
        for key, value in {"volume_l": 200, "heater_kw": 3, "setpoint_c": 60}.items():
            boiler = boiler.replace(f"{key} =", f"{key} = {value}")
        config = write_config(tmp_path, mqtt(broker), head, boiler.replace("# ", ""))
        assert "power_kw 5.75 kW" in succeeds("check", "--config", config)
        with agent(config):
            eventually(lambda: status(config)[1]["forecasts"])
            connections = len(heater.connections)
            assert check(config) == {}
            asked = ("--config", config, "--profile", "sml", "--serial", meter.path)
            assert "5.75 kW" in succeeds("read", *asked)
            asked = ("--config", config, "--host", "127.0.0.1", "--port", heater.port)
            assert "running agent holds" in refusal("scan", *asked)
            assert len(heater.connections) == connections
            code, report = status(config)
            assert (code, report["devices"]["meter"]["state"]) == (0, "up")


def test_check_names_the_likely_causes(tmp_path):
    swapped = registers({1012: [1500], 1020: [0x3039, 0]})
    (tmp_path / "key").write_text(secret := "AB" * 16)
    with (
        RtuServer({1: sdm630(-2000)}) as meter,
        TcpServer({1: askoheat(0, 58, 31)}) as heater,
        TcpServer({1: swapped}).serving(3) as pump,
        meters.Port(meters.locked_sml()) as locked,
        meters.Port(SEALED) as sealed,
    ):
        config = write_config(
            *(tmp_path, mqtt(free_port()), device("meter", meter.path), GRID, BOILER, PUMP),
            device("heater", heater.port),
            table("idm", "lambda-eu-l", host="127.0.0.1", port=pump.port),
            table("locked", "sml", serial=locked.path),
            table("sealed", "dlms", serial=sealed.path, key_file="key"),
            table("unplugged", "dsmr", serial="absent"),
        )
        told = check(config)
        assert secret not in str(told).upper()
        for subject, words in {
            "grid": "set reversed = true in [devices.meter]",
            "boiler": "probes seem swapped",
            "idm": '12.345 with its words swapped; set word_order = "low-first"',
            "locked": "locked by its PIN",
            "sealed": "key does not fit",
            "unplugged": "does not exist",
            "broker": "cannot reach",
        }.items():
            assert words in told.pop(subject)
        assert told == {}

        (tmp_path / "key").write_text(meters.KEY.hex())
        mended = config.read_text().replace("[devices.meter]", "[devices.meter]\nreversed = true")
        config.write_text(
            mended.replace("[devices.idm]", '[devices.idm]\nword_order = "low-first"')
        )
        assert check(config).keys() == {"boiler", "locked", "unplugged", "broker"}


def test_decode_takes_bytes_or_hexadecimal_and_never_repeats_a_key(tmp_path):
    capture, key = tmp_path / "capture", meters.KEY.hex()
    for saved in (2 * SEALED, (2 * SEALED).hex(" ").encode("utf-16")):
        capture.write_bytes(saved)
        lines = succeeds("decode", capture, "--key", key, "--json").splitlines()
        expected = {"protocol": "dlms", "power_kw": 0.3, "import_kwh": 8200.5, "export_kwh": 12.25}
        assert [strict_json(line) for line in lines] == [expected] * 2
    assert "--key" in refusal("decode", capture)
    for wrong in ("12" * 16, key[:-1]):
        assert wrong[:8] not in refusal("decode", capture, "--key", wrong)
    capture.write_bytes(b"time,power\n")
    assert "no valid telegram" in refusal("decode", capture)


@pytest.mark.skipif(not shutil.which("mbpoll"), reason="needs mbpoll")
@pytest.mark.parametrize("name", sorted({*PROFILES.values()}))
def test_mbpoll_reads_the_same_words_from_the_demos_devices(name):
    profile = load_profile(name)
    simulated = SimulatedDevice(profile)
    simulated.values = {point: each.sample.value for point, each in profile.registers.items()}
    with serving([simulated]):
        where = ("--profile", name, "--host", "127.0.0.1", "--port", simulated.port)
        ours = strict_json(succeeds("read", *where, "--raw", "--json"))["raw"]
        assert ours.keys() == profile.registers.keys()
        for raw in ours.values():
            kind = "3:hex" if raw["table"] == "input" else "4:hex"
            asked = f"-1 -0 -a {profile.modbus.unit} -p {simulated.port} -t {kind} "
            asked += f"-r {raw['address']} -c {len(raw['words'])} 127.0.0.1"
            theirs = subprocess.check_output(["mbpoll", *asked.split()], text=True)
            assert [int(word, 16) for word in re.findall(r"\]:\s+(0x\w+)", theirs)] == raw["words"]


def observed(config):
    """The agent's devices, and a way to wait until they have given a series a value."""
    seen = []
    devices = Devices(load_setup(read_config(config)), lambda _t, values, _h: seen.append(values))
    devices.start()

    def reaches(series, value, meanwhile=lambda: None):
        def has_come():
            meanwhile()
            devices.take(0.1)
            return any(each.get(series) == value for each in seen)

        eventually(has_come)

    return devices, seen, reaches


def test_values_come_from_a_local_brokers_topics_but_not_from_retained_ones(tmp_path, broker):
    plug = table("idm", "mqtt") + (
        f'broker.url = "mqtt://127.0.0.1:{broker}"\n'
        'points.power_kw = { topic = "tele/plug", path = "ENERGY.Power", scale = 0.001 }\n'
        'points.outdoor_c = "garden/state"\n'
    )
    with closing(Session(Broker("127.0.0.1", broker), "plug")) as session:
        session.publish("tele/plug", b'{"ENERGY": {"Power": 3000}}', retain=True)
        devices, seen, reaches = observed(write_config(tmp_path, plug, PUMP))

        def send():
            session.publish("tele/plug", b'{"Wifi": {}}', retain=False)
            session.publish("tele/plug", b'{"ENERGY": {"Power": 1500}}', retain=False)
            session.publish("garden/state", b"-3.5", retain=False)

        reaches("pump.power_kw", 1.5, send)
        reaches("pump.outdoor_c", -3.5, send)
        devices.stop()
    assert {value for each in seen for value in each.values()} == {1.5, -3.5}


def test_a_counter_wraps_where_its_profile_says(tmp_path):
    (tmp_path / "own.toml").write_text(
        '[points.energy_kwh]\naddress = 0\ntype = "uint32"\nscale = 0.001\nwraps_at = 8388608'
    )
    with TcpServer({1: {0: 0x7F, 1: 0xFFFA}}) as server:
        pump = table("idm", "own.toml", host="127.0.0.1", port=server.port, period_s=0.1)
        devices, _, reaches = observed(write_config(tmp_path, pump, PUMP))
        reaches("pump.energy_kwh", 8388.602)
        server.units[1] = {0: 0, 1: 14}
        reaches("pump.energy_kwh", 8388.622)
        devices.stop()


def test_one_inverter_feeds_three_assets_and_a_reversed_clamp_only_its_grid(tmp_path):
    assets = "".join(
        f'[assets.{kind}]\nkind = "{kind}"\ndevice = "inverter"\n'
        for kind in ("grid", "pv", "battery")
    )
    with TcpServer({1: sunspec.solaredge()}).serving(3) as server:
        inverter = table("inverter", "sunspec", host="127.0.0.1", port=server.port, reversed=True)
        config = write_config(tmp_path, inverter, assets + "capacity_kwh = 10\nmax_kw = 5")
        devices, seen, reaches = observed(config)
        reaches("pv.power_kw", 1.0)
        devices.stop()
    assert seen[0] == {
        **{"grid.power_kw": 1.2, "grid.import_kwh": 4.0, "grid.export_kwh": 9.0},
        **{"pv.power_kw": 1.0, "pv.energy_kwh": None},
        **{"battery.power_kw": -2.5, "battery.soc_pct": 61.5, "battery.capacity_kwh": 9.7},
        **{
            f"battery.{each}": None for each in ("max_charge_kw", "max_discharge_kw", "reserve_pct")
        },
    }


def test_a_plain_boiler_takes_a_meters_counter_and_a_modules_probes(tmp_path):
    meter = table("heater", "eastron-sdm120", serial="bus", baud=9600)
    probes = table("probes", "r4dcb08", serial="bus", unit=2)
    points = 'points.tank_1_c = "probes.tank_1_c"\npoints.tank_2_c = "probes.tank_2_c"'
    setup = load_setup(read_config(write_config(tmp_path, meter, probes, BOILER + points)))
    found = series_values(setup.wires, "heater", {"power_kw": 2, "import_kwh": 70, "export_kwh": 0})
    assert found == {"boiler.power_kw": 2, "boiler.energy_kwh": 70}


@pytest.mark.parametrize(
    ("tables", "told"),
    [
        (table("meter", "sml", host="meter"), "host has no meaning with the profile sml"),
        (table("meter", "dlms", serial="a", key_file="AB" * 16), "key_file holds a key"),
        (table("meter", "dlms", serial="a", key="AB" * 16), "did you mean key_file?"),
        (table("meter", "sml", serial="a") + table("b", "dsmr", serial="a"), "its own port"),
        (table("meter", "ds18b20"), "probes is missing"),
        (table("meter", "mqtt") + 'points.power_kw = "a"', "has no broker"),
        (table("meter", "mqtt") + 'points.power_kw = "a/#"\n' + mqtt(1883), "wildcard"),
    ],
)
def test_a_mistake_in_a_devices_table_is_named(tmp_path, tables, told):
    with pytest.raises(ConfigError) as caught:
        load_setup(read_config(write_config(tmp_path, tables, GRID)))
    assert told in str(caught.value)
    assert "ABAB" not in str(caught.value)


def test_the_manuals_examples_load_and_name_every_key(tmp_path):
    def examples(page):
        return "\n".join(re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL))

    (tmp_path / "meter.key").write_text(meters.KEY.hex())
    setup = load_setup(read_config(write_config(tmp_path, examples("connections.md"), GRID)))
    assert len(setup.devices) == 3
    (tmp_path / "own.toml").write_text(examples("profiles.md"))
    assert load_profile("own.toml", tmp_path).points == ("tank_1_c", "power_kw")
    text = (DOCS / "connections.md").read_text()
    assert [key for key in DeviceSettings.__struct_fields__ if f"`{key}`" not in text] == []


def test_the_agent_imports_no_driver_before_a_site_needs_it():
    code = "import sys, agent.cli.commands.run; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = r"cryptography|pymodbus|drivers\.(scan|modbus|meters\.(sml|text|dlms))"
    assert [name for name in loaded if re.match(heavy, name)] == []
