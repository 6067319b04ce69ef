"""Mistakes that the readings give away, and that `check` and `status` both name."""

import os

import pytest
from click.testing import CliRunner

from agent.cli import cli
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.tools.check import check_access
from agent.gateway.tools.findings import judge
from drivers.device import Reading
from tests.support.commands import agent, eventually, strict_json
from tests.support.modbus import TcpServer, askoheat, float_words, registers, sdm630
from tests.support.sites import BOILER, GRID, device, mqtt, write_config

INVERTER = '[devices.inverter]\nprofile = "sunspec"\nhost = "inverter"\n'
PV = '[assets.pv]\nkind = "pv"\ndevice = "inverter"\npeak_kw = 4\n'
BATTERY = '[assets.battery]\nkind = "battery"\ndevice = "inverter"\n'
SITE = "\n".join(
    (mqtt(1), device("meter", 1), device("heater", 2), INVERTER, GRID, PV, BATTERY, BOILER)
)
SOUND = {
    "meter": {"power_kw": 1.5, "import_kwh": 80.0},
    "heater": {"power_kw": 3.1, "tank_1_c": 42.0, "tank_2_c": 63.0},
    "inverter": {"pv_power_kw": 2.0, "battery_power_kw": 0.0, "soc_pct": 50.0}
    | {"capacity_kwh": 9.0, "max_charge_kw": 0.0, "max_discharge_kw": 4.0},
}


def judged(tmp_path, text, changes, **options):
    setup = load_setup(read_config(write_config(tmp_path, text)))
    readings = {
        name: Reading(dict.fromkeys(each.profile.points) | SOUND[name] | changes.get(name, {}))
        for name, each in setup.devices.items()
    }
    found = judge(setup.layout(), setup.devices, readings, {}, **options)
    return [f"{each.state} {each.subject}: {each.message}" for each in found if each.state != "ok"]


@pytest.mark.parametrize(
    ("edit", "changes", "told"),
    [
        ((), {}, None),
        ((), {"heater": {"tank_2_c": 70.0, "legionella": 1.0}}, None),
        ((), {"meter": {"power_kw": None}}, "problem meter: it gives no power_kw"),
        ((BOILER, ""), {}, "note heater: no asset uses it"),
        ((BATTERY, ""), {}, "note inverter: it reports a battery"),
        ((PV, ""), {"meter": {"power_kw": 3.5}}, "note inverter: it reports solar power"),
        ((), {"heater": {"tank_3_c": 63.0}}, "problem boiler: sensor_heights lists 2 of"),
        (
            ("max_c", 'points.tank_2_c = "heater.tank_3_c"\nmax_c'),
            {"heater": {"tank_3_c": 63}},
            None,
        ),
        (("setpoint_c = 60", "setpoint_c = 45"), {}, "note boiler: the tank is at 63 °C"),
        (("heater_kw = 3.0", "heater_kw = 2"), {}, "note boiler: its power is 3.1 kW"),
        (("peak_kw = 4", "peak_kw = 1"), {}, "note pv: its power is 2 kW"),
        ((BATTERY, BATTERY + "capacity_kwh = 5\n"), {}, "note battery: capacity_kwh is 5"),
        ((), {"inverter": {"capacity_kwh": None}}, "problem battery: its device gives no value"),
        (("max_c", 'points.power_kw = "meter.power_kw"\nmax_c'), {}, "the same power as grid"),
    ],
)
def test_each_mistake_gives_one_finding(tmp_path, edit, changes, told):
    found = judged(tmp_path, SITE.replace(*edit) if edit else SITE, changes)
    assert [told in each for each in found] == [True] if told else found == []


def test_a_running_agent_decides_whether_an_inverter_may_sleep(tmp_path):
    dark = {"inverter": {"pv_power_kw": None}}
    assert "pv.power_kw has no value" in judged(tmp_path, SITE, dark)[0]
    assert judged(tmp_path, SITE, dark, agent_runs=True) == []


def run(command, config):
    result = CliRunner().invoke(cli, [command, "--json", "--config", str(config)])
    return result.exit_code, strict_json(result.stdout)


def test_check_and_status_say_the_same_of_a_running_site(tmp_path):
    # It is an SDM630 that exports, and where an SDM120 has its power it has the first phase's.
    words = sdm630(-2000) | registers({0x0C: float_words(-700), 0xFC02: [0x70]})
    with (
        TcpServer({1: words}).serving(3, 4) as meter,
        TcpServer({1: askoheat(0, 40, 50, 56, 56)}) as heater,
    ):
        wrong = device("meter", meter.port).replace("sdm630", "sdm120")
        boiler = BOILER.replace("setpoint_c = 60", "setpoint_c = 41")
        config = write_config(tmp_path, wrong, device("heater", heater.port), GRID, boiler)
        alone = run("check", config)
        with agent(config):

            def is_up():
                devices = run("status", config)[1]["devices"].values()
                return [each["state"] for each in devices] == ["up", "up"]

            eventually(lambda: (tmp_path / "data/status.json").exists() and is_up(), pause=0.3)
            (code, checked), (status_code, report) = run("check", config), run("status", config)
            config.write_text("# a comment\n" + config.read_text())
            assert run("status", config)[1]["notes"] == report["notes"]
            config.write_text(config.read_text().replace("sdm120", "sdm630"))
            assert "has changed since" in run("status", config)[1]["notes"][0]["message"]
            config.write_text(config.read_text() + "[weather]\nlatitude = 148\nlongitude = 16")
            assert "weather.latitude" in run("status", config)[1]["problems"][0]["message"]
            assert run("check", config)[0] == 78
    assert (code, checked) == alone
    assert (code, status_code, report["state"]) == (1, 1, "degraded")
    for state in ("problem", "note"):
        own = [each for each in checked["findings"] if each["state"] == state]
        assert [each | {"state": state} for each in report[f"{state}s"]] == own
    assert [each["subject"] for each in report["problems"]] == ["meter", "grid", "boiler"]
    assert 'profile = "eastron-sdm630"' in report["problems"][0]["remedy"]


def test_a_wrong_unit_is_said_in_words(tmp_path):
    with TcpServer({1: sdm630(100)}) as meter:
        meter.mishaps = {0x34: [11] * 9, 0x48: [11] * 9}
        _, checked = run("check", write_config(tmp_path, device("meter", meter.port), GRID))
    assert "unit 1 at" in (told := checked["findings"][1])["message"]
    assert "does not answer" in told["message"]
    assert "check the unit's number" in told["remedy"]


@pytest.mark.skipif(os.getuid() == 65534, reason="needs another user than nobody")
def test_root_is_told_what_the_services_user_cannot_open(tmp_path):
    for name in ("port", "secret"):
        (tmp_path / name).touch(0o600)
    login = mqtt(1) + 'username = "a"\npassword_file = "secret"\n'
    config = read_config(write_config(tmp_path, login, device("meter", "port"), GRID))
    config.path.chmod(0o644)
    found = [each.message for each in check_access(config, load_setup(config), "nobody")]
    assert [each.rpartition("/")[2] for each in found] == ["secret", "port"]
