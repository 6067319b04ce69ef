"""`flexcast init`, with flags and on a pseudo-terminal, against Modbus servers."""

import os
import random
import tomllib
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from agent.cli import cli
from agent.cli.init_finder import split_host
from agent.common.errors import ConfigError
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.tools.init.draft import Draft
from agent.gateway.tools.init.values import parse_value
from agent.gateway.tools.proposal import Table, toml_value
from drivers.device import SerialLink, TcpLink
from drivers.profile import load_profile, shipped_profiles
from drivers.recognition import Match
from drivers.scan import ScanResult
from tests.support import meters
from tests.support.modbus import TcpServer, askoheat, sdm630
from tests.support.ports import free_port
from tests.support.sites import GRID, SITE, device
from tests.support.terminal import converse

NAMED = ("--id", "home-17", "--timezone", "Europe/Vienna")
PLATE = [f"--set=boiler.{each}" for each in ("volume_l=200", "heater_kw=3", "setpoint_c=60")]
# The servers refuse the unit that a scan expects to be unused, so that no try has to time out.
QUICK = ("--units", "1", "--timeout", "10")


@pytest.fixture(scope="module")
def at():
    with (
        TcpServer({1: sdm630(3500), 173: {}}) as meter,
        TcpServer({1: sdm630(1200), 173: {}}) as second,
        TcpServer({1: askoheat(3000, 42, 58), 173: {}}) as heater,
    ):
        servers = {"meter": meter, "second": second, "heater": heater}
        hosts = {name: f"127.0.0.1:{each.port}" for name, each in servers.items()}
        yield SimpleNamespace(**hosts, meter_port=meter.port)


def init(path, *arguments):
    return CliRunner().invoke(cli, ["init", "--config", str(path), *QUICK, *arguments])


def test_flags_alone_give_a_checked_file_and_a_second_run_changes_nothing(tmp_path, at):
    path = tmp_path / "etc/flexcast/site.toml"
    flags = (*NAMED, "--host", at.meter, "--host", at.heater, *PLATE, "--set", "site.holidays=NO")
    result = init(path, *flags)
    assert result.exit_code == 0, result.output
    assert "boiler: its readings are plausible" in result.stdout
    written = tomllib.loads(text := path.read_text())
    assert written["site"]["data_dir"] == str(tmp_path / "var/lib/flexcast")
    assert written["site"]["holidays"] == "NO"
    assert list(written["devices"]) == ["meter", "heater"]
    assert written["assets"] == {
        "grid": {"kind": "grid", "device": "meter"},
        "boiler": {"kind": "boiler", "device": "heater", "volume_l": 200, "heater_kw": 3}
        | {"setpoint_c": 60, "sensor_heights": [0.25, 0.75]},
    }
    assert "volume_l = 200  # the tank's volume in litres" in text
    assert path.stat().st_mode & 0o777 == 0o640
    assert (init(path, *flags).exit_code, path.read_text()) == (0, text)
    for other in (("--id", "other"), ("--set", "boiler.volume_l=300")):
        refused = init(path, *other)
        assert (refused.exit_code, path.read_text()) == (78, text)
        assert "--force" in refused.stderr
    assert init(path, *NAMED, "--host", at.meter, "--force").exit_code == 0
    assert list(read_config(path).tables.assets) == ["grid"]
    assert path.with_name("site.toml.old").read_text() == text


def test_without_a_terminal_all_that_is_missing_is_named_and_nothing_is_written(tmp_path, at):
    path = tmp_path / "new" / "site.toml"
    for flags, told in (
        ((), ("--id", "--timezone", "--host or --serial")),
        (("--host", at.heater, PLATE[1]), ("--id", "boiler.volume_l", "boiler.setpoint_c")),
        ((*NAMED, "--host", f"127.0.0.1:{free_port()}"), ("refuses the connection",)),
        ((*NAMED, "--host", at.heater, "--set", "boyler.volume_l=1"), ("did you mean boiler?",)),
        ((*NAMED, "--set", "mqtt.password=hunter2"), ("did you mean password_file?",)),
        (("--timezone", "Vienna"), ("did you mean Europe/Vienna?",)),
    ):
        result = init(path, *flags)
        assert result.exit_code != 0
        assert [each for each in told if each not in result.stderr.splitlines()[-1]] == []
        assert "hunter2" not in result.output
        assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(("encoding", "ending"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_a_device_is_added_behind_what_the_user_wrote(tmp_path, at, encoding, ending):
    path = tmp_path / "site.toml"
    own = f"# Zähler im Keller\n{SITE}{device('meter', at.meter_port)}{GRID}# no line end"
    path.write_bytes(before := own.replace("\n", ending).encode(encoding))
    path.chmod(0o604)
    result = init(path, "--host", at.meter, "--host", at.heater, *PLATE)
    assert result.exit_code == 0, result.output
    assert path.read_bytes().startswith(before)
    assert path.stat().st_mode & 0o777 == 0o604
    setup = load_setup(read_config(path))
    assert ([*setup.devices], [*setup.site.assets]) == (["meter", "heater"], ["grid", "boiler"])


def test_the_dialogue_bears_mistakes_and_hides_the_password(tmp_path, at, broker):
    code, shown = converse(
        ("init", "--config", path := tmp_path / "site.toml", *QUICK),
        [
            ("(id)", "my home"),
            ("letters, digits", "home-17"),
            ("(timezone) [Europe/Zurich]", ""),
            ("broker", f"127.0.0.1:{broker}"),
            ("user name", 'an "odd" \\ name'),
            ("password", "hunter2"),
            ("host[:port]", f"127.0.0.1:{free_port()}"),
            ("refuses the connection", at.second),
            ("Another", at.meter),
            ("Another", at.heater),
            ("Another", ""),
            ("(volume_l)", "200 l"),
            ("(heater_kw)", "3000"),
            ("heater_kw has a wrong value", "2,5 kW"),
            ("(setpoint_c)", "38"),
            ("(sensor_heights) [0.25, 0.75]", "0.5"),
            ("the number of probes is 2", "0,2 0,9"),
            ("(setpoint_c) [38]", "60 °C"),
            ("(comfort_c) [40.0]", ""),
            ("grid connection", "meter_2"),
        ],
        env=os.environ | {"TZ": "Europe/Zurich"},
    )
    assert code == 0, shown
    assert "hunter2" not in shown + path.read_text()
    assert (tmp_path / "mqtt.secret").stat().st_mode & 0o777 == 0o600
    setup = load_setup(read_config(path))
    login = setup.brokers[0].username, setup.brokers[0].password
    assert (setup.timezone, login) == ("Europe/Zurich", ('an "odd" \\ name', "hunter2"))
    boiler = setup.site.assets["boiler"]
    assert (boiler.volume_l, boiler.heater_kw, boiler.sensor_heights) == (200, 2.5, (0.2, 0.9))
    assert setup.site.assets["grid"].device == "meter_2"


def test_an_encrypted_meters_key_goes_into_a_file_of_its_own(tmp_path):
    path, key = tmp_path / "site.toml", meters.KEY.hex()
    (tmp_path / "meter.key").write_text("somebody's")
    with meters.Port(meters.mbus(meters.sealed(meters.pushed(300)))) as meter:
        assert "missing --key" in init(path, *NAMED, "--serial", meter.path).stderr
        result = init(path, *NAMED, "--serial", meter.path, "--key", key)
    assert result.exit_code == 0, result.output
    assert key not in result.output + path.read_text()
    assert (tmp_path / "meter.key").read_text() == "somebody's"


def test_every_family_that_a_scan_can_find_gives_a_file_that_loads(tmp_path):
    answers = {"volume_l": "200", "heater_kw": "2", "setpoint_c": "50", "cop": "3"}
    answers |= {"capacity_kwh": "9", "max_kw": "5", "points.power_kw": "meter"}
    meter = Match(load_profile("eastron-sdm630"), {"power_kw": 1.0}, is_certain=True)
    profiles = [p for p in map(load_profile, shipped_profiles()) if p.protocol == "modbus"]
    for profile in profiles:
        draft = Draft(tmp_path / "site.toml", SITE.encode())
        values = {name: profile.sample_values.get(name) for name in profile.points}
        match = Match(profile, values, is_certain=True)
        draft.add_device(ScanResult(SerialLink("bus", 9600, "N", 1), 1, meter), meter, None)
        draft.add_device(ScanResult(TcpLink("host", 502), 1, match), match, None)
        for table in draft.tables:
            for key in table.missing:
                draft.set(table.name, key, answers[key])
        if choices := draft.grid_choices():
            draft.add_grid(choices[0])
        draft.validate()
        assert len(draft.group("assets")) >= 1 + (profile.kind in ("heater", "heat_pump"))


def test_any_text_stays_one_string():
    dice = random.Random(1)
    for _ in range(300):
        text = "".join(dice.choices("\"\\\n\r\t\0\x7f#[]='aü\u2028\ufeff\U0001f600", k=8))
        assert tomllib.loads(f"key = {toml_value(text)}") == {"key": text}


@pytest.mark.parametrize("text", ["3,000", "3 W", "nan", "", "3\n[site]"])
def test_a_number_in_doubt_is_refused(text):
    with pytest.raises(ConfigError, match=r"boiler\.heater_kw"):
        parse_value(Table("assets", "boiler", {"kind": "boiler"}), "heater_kw", text)


def test_hosts_are_split_from_their_ports():
    good = {"a.local": ("a.local", None), "a:1502": ("a", 1502), "[::1]:7": ("::1", 7)}
    assert {text: split_host(text) for text in good} == good
    assert split_host("fd00::7") == ("fd00::7", None)
    for text in ("a:0", "a:70000", "a:b", "http://a", "/dev/ttyUSB0", "a b", ""):
        with pytest.raises(ConfigError):
            split_host(text)
