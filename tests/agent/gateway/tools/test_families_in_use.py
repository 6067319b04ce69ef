"""What `scan` proposes and `check` finds for the heat pumps and inverters."""

from contextlib import closing

import pytest

from agent.common.errors import ConfigError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import Broker
from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.config.wiring import series_values
from agent.gateway.runtime.feeds import read_feed
from agent.gateway.tools.check import read_all
from agent.gateway.tools.findings import judge, with_model_code
from agent.gateway.tools.proposal import format_config
from drivers.scan import Scanner
from tests.support.commands import flexcast
from tests.support.families import FAMILIES, FamilyServer
from tests.support.modbus import TcpServer, registers
from tests.support.sites import write_config

PUMP = '[assets.pump]\nkind = "heat_pump"\ndevice = "hp"\n'
TANK = (
    '[assets.tank]\nkind = "boiler"\ndevice = "hp"\nvolume_l = 200\nheater_kw = 2\n'
    "setpoint_c = 50\nsensor_heights = [0.5]\ncop = 3\n"
)
FROM_METER = 'points.power_kw = "meter.power_kw"\n'


def proposal(server, unit):
    found = Scanner([unit], 5, lambda _: None).host("127.0.0.1", server.port)
    return format_config(found, has_key=False)


def findings(tmp_path, *tables):
    config = read_config(write_config(tmp_path, *tables))
    setup = load_setup(config)
    outcomes = read_all(config, setup)
    codes = read_all(config, setup, with_model_code(setup.devices, outcomes), model_codes=True)
    return setup, [
        each
        for each in judge(setup.layout(), setup.devices, outcomes, codes)
        if each.subject != "broker"
    ]


def answering_every_unit(server):
    """Spare the scan its wait for an unused unit."""
    server.memory[173] = {}
    return server


@pytest.mark.parametrize("name", FAMILIES)
def test_what_scan_proposes_passes_check_and_advises_a_meter_where_needed(tmp_path, name):
    with answering_every_unit(FamilyServer(name)) as server:
        text = proposal(server, FAMILIES[name].unit)
        quick = text.replace("\nhost =", "\nconnect_wait_s = 0\nhost =")
        setup, found = findings(tmp_path, quick)
    assert [each for each in found if each.state == "problem"] == []
    needs_meter = name in ("weishaupt", "midea-r32", "mitsubishi-ecodan")
    assert ("fit a meter" in text) == ("fit a meter" in str(found)) == needs_meter
    if "capacity_kwh" in FAMILIES[name].values:
        battery = setup.site.assets["battery"]
        assert (battery.capacity_kwh, battery.max_kw, battery.reserve_pct) == (None, None, None)
        assert {"battery.capacity_kwh", "battery.max_charge_kw"} <= {w.series for w in setup.wires}


@pytest.mark.parametrize("power", [{}, {3679: [0]}], ids=["refusing", "answering 0"])
def test_a_stiebel_wpm_3_is_said_to_need_a_meter(tmp_path, power):
    words = registers({506: [50], 521: [485], 2500: [0], 3510: [1] * 6, 5001: [390]} | power)
    with TcpServer({1: words, 173: {}}) as server:
        assert "WPM 3i have no register for power" in proposal(server, 1)
        table = f'[devices.hp]\nprofile = "stiebel-isg"\nhost = "127.0.0.1"\nport = {server.port}\n'
        _, found = findings(tmp_path, table, PUMP, TANK)
    told = {each.subject: each.remedy for each in found if each.state == "problem"}
    assert told.keys() == {"pump", "tank"}
    assert all("fit a meter" in remedy for remedy in told.values())


def test_a_meter_in_front_of_pump_and_tank_is_split_by_the_pumps_mode(tmp_path):
    devices = '[devices.hp]\nprofile = "weishaupt"\nhost = "hp"\n'
    with pytest.raises(ConfigError, match=r"no register for power.*fit a meter"):
        load_setup(read_config(write_config(tmp_path, devices, PUMP, TANK)))
    devices += '[devices.meter]\nprofile = "eastron-sdm630"\nhost = "meter"\n'
    config = write_config(tmp_path, devices, PUMP + FROM_METER, TANK + FROM_METER)
    wires = load_setup(read_config(config)).wires
    for mode, tank_kw, pump_kw in [(1, 2, 0), (0, 0, 2), (None, None, None)]:
        found = series_values(wires, "meter", {"power_kw": 2}, {"hp": {"hot_water": mode}}.get)
        assert found == {"tank.power_kw": tank_kw, "pump.power_kw": pump_kw}


@pytest.mark.parametrize(("units", "is_asked"), [("32-34", False), ("32-34,33", True)])
def test_scan_asks_lgs_unit_only_if_it_is_named(units, is_asked):
    with TcpServer({32: {}, 33: {}, 34: {}, 173: {}}) as server:
        result = flexcast("scan", "--host", "127.0.0.1", "--port", server.port, "--units", units)
    assert (33 in {request[1] for request in server.requests}) == is_asked
    assert ("LG Therma V" in result.stderr) != is_asked


@pytest.mark.parametrize(("state", "power_kw"), [(b"Online", 1.4), (b"Offline", None)])
def test_heishamons_retained_values_count_while_it_is_online(tmp_path, broker, state, power_kw):
    base = f"cellar/{state.decode()}"
    table = f'[devices.hp]\nprofile = "heishamon"\nbase_topic = "{base}/"\n'
    table += f'broker.url = "mqtt://127.0.0.1:{broker}"\ntimeout_s = {20 if power_kw else 1}\n'
    (feed,) = load_setup(read_config(write_config(tmp_path, table, PUMP, TANK))).feeds
    with closing(Session(Broker("127.0.0.1", broker), "heishamon")) as session:
        session.publish(f"{base}/LWT", state, retain=True)
        for line in feed.device.profile.sample.splitlines():
            topic, text = line.split()
            session.publish(f"{base}/{topic}", text.encode(), retain=True)
    assert read_feed(feed).values.get("power_kw") == power_kw
