"""The heat pumps and inverters, read from servers that have their quirks."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec import structs

from agent.gateway.config.devices import DeviceSettings, build_device
from drivers.codec import better_order
from drivers.feed import FeedReader
from drivers.modbus.bus import Bus
from drivers.reader import read_device
from tests.support.families import FAMILIES, FamilyServer, high_first
from tests.support.modbus import TcpServer, registers


def device(name, server, connect_wait_s=0, timeout_s=10):
    settings = DeviceSettings(
        name, "127.0.0.1", server.port, connect_wait_s=connect_wait_s, timeout_s=timeout_s
    )
    built = build_device("", settings, Path())
    unpaused = structs.replace(built.profile.modbus, pause_s=0)
    return replace(built, profile=replace(built.profile, modbus=unpaused))


def assert_shows(values, expected):
    assert {name: values[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("absent", [None, 0], ids=["refusing", "answering 0"])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_reads_as_its_map_says(name, absent):
    with FamilyServer(name, absent=absent) as server:
        asked = device(name, server)
        reading = read_device(asked)
    assert_shows(reading.values, FAMILIES[name].values)
    assert better_order(asked.profile, reading.raw) is None
    assert max(request[4] for request in server.requests) <= FAMILIES[name].most_words


OLDER_SOLARFOCUS = {2305: [1, 0], 2313: high_first(5000), 2319: [900, 0, 3000], 2326: [8]}
GONE = [None, None]
VARIANTS = {
    "Altherma 4": (
        "daikin-altherma",
        {"input": {75: [5000, 4400]}, "discrete": {1: [0, 0, 1, 0, 0, 0]}},
        {"tank_1_c": 44, "tank_2_c": 50, "backup_heater": 1},
    ),
    "0 is heating": ("luxtronik", {"input": {10002: [0]}}, {"hot_water": 0, "blocked": 0}),
    "utility's block": ("dimplex-wpm", {"holding": {103: [30, 15]}}, {"blocked": 1}),
    "other block": ("dimplex-wpm", {"holding": {103: [30, 7]}}, {"blocked": 0}),
    "false zero": ("thermia-genesis", {"input": {157: [0, 0]}}, {"power_kw": None}),
    "true zero": ("thermia-genesis", {"input": {1: [99], 157: [0, 0]}}, {"power_kw": 0}),
    "accessory": ("thermia-genesis", {"input": {78: [400] * 3, 158: [0]}}, {"power_kw": 1.2}),
    "older layout": (
        "solarfocus",
        {"input": OLDER_SOLARFOCUS | {2330: [None]}},
        {"power_kw": 0.9, "energy_kwh": 5, "defrost": 1, "hot_water": 0, "backup_heater": 1},
    ),
    "meter offline": (
        "huawei-sun2000",
        {"holding": {37100: [0]}},
        {"grid_power_kw": None, "export_kwh": None, "soc_pct": 65},
    ),
    "no battery": (
        "huawei-sun2000",
        {"holding": {37760: [0, 0, 0], 32064: [0x7FFF, 0xFFFF]}},
        {"battery_power_kw": None, "soc_pct": None, "pv_power_kw": None},
    ),
    "held": ("huawei-sun2000", {"holding": {47077: [0, 0]}}, {"max_discharge_kw": 0}),
    "unsigned": ("sungrow-sh", {"input": {5213: GONE, 13000: [4]}}, {"battery_power_kw": -1.5}),
    "signed": ("sungrow-sh", {"input": {5213: GONE, 13021: [-1500]}}, {"battery_power_kw": 1.5}),
    "no flow bits": (
        "sungrow-sh",
        {"input": {5213: GONE, 13000: [0], 13033: [4500, 0]}},
        {"battery_power_kw": -1.5},
    ),
    "older protocol": (
        "goodwe-et",
        {"holding": {35182: [0, -1500], 36008: [-700], 36025: GONE}},
        {"battery_power_kw": 1.5, "grid_power_kw": 0.7},
    ),
}


@pytest.mark.parametrize(("name", "changes", "expected"), VARIANTS.values(), ids=VARIANTS)
def test_a_variant_of_a_family(name, changes, expected):
    with FamilyServer(name, changes) as server:
        assert_shows(read_device(device(name, server)).values, expected)


def test_solarfocus_is_never_asked_across_a_gap_nor_guessed_when_its_probe_is_lost():
    with FamilyServer("solarfocus") as server:
        server.unanswered.add(2330)
        values = read_device(device("solarfocus", server, timeout_s=0.5)).values
    assert (values["power_kw"], values["tank_1_c"]) == (None, 48.5)
    assert {request[3] for request in server.requests if request[4] > 1} == {2313, 2316}


def test_a_silent_second_unit_costs_only_its_points():
    with FamilyServer("kermi-x-center") as server:
        del server.memory[50]
        values = read_device(device("kermi-x-center", server, timeout_s=0.5)).values
    assert_shows(values, FAMILIES["kermi-x-center"].values)


def test_a_family_that_serves_the_input_table_instead_is_followed():
    with FamilyServer("dimplex-wpm") as server:
        server.memory["input"] = server.memory.pop("holding")
        values = read_device(device("dimplex-wpm", server)).values
    assert_shows(values, FAMILIES["dimplex-wpm"].values)


def test_every_new_connection_waits_and_settings_are_read_rarely(monkeypatch):
    with FamilyServer("huawei-sun2000", deaf_s=0.01) as server:
        inverter = device("huawei-sun2000", server, connect_wait_s=0.5)
        with closing(Bus(inverter.link)) as bus:
            first = bus.read(inverter).values
            server.hang_up()
            server.requests.clear()
            assert bus.read(inverter).values == first
            assert max(request[3] for request in server.requests) < 47000
            server.memory["holding"][47102] = 300
            monkeypatch.setattr("drivers.modbus.bus.time", SimpleNamespace(monotonic=lambda: 1e12))
            assert bus.read(inverter).values["reserve_pct"] == 30


@pytest.mark.parametrize("length_error", [-2, 3])
def test_a_wrong_length_field_is_borne(length_error):
    with FamilyServer("goodwe-et", length_error=length_error) as server:
        assert_shows(read_device(device("goodwe-et", server)).values, FAMILIES["goodwe-et"].values)


def test_lambda_without_an_outdoor_sensor_takes_the_value_that_it_uses():
    with TcpServer({1: registers({2: [65236, 157, 164]})}).serving(3) as server:
        assert read_device(device("lambda-eu-l", server)).values["outdoor_c"] == 16.4


def feed(name):
    built = build_device("", DeviceSettings(name), Path())
    return FeedReader(built, built.profile.topics, 0)


def test_heishamon_prefers_the_extra_powers_and_forgets_old_ones():
    reader, base = feed("heishamon"), "panasonic_heat_pump"
    assert reader.take(f"{base}/main/Heat_Power_Consumption", b"-200", 0)["power_kw"] is None
    assert reader.take(f"{base}/main/DHW_Power_Consumption", b"400", 0)["power_kw"] == 0.4
    assert reader.take(f"{base}/extra/DHW_Power_Consumption_Extra", b"931", 0)["power_kw"] == 0.931
    values = reader.take(f"{base}/main/Outside_Temp", b"-128", 901)
    assert (values["power_kw"], values["outdoor_c"]) == (None, None)


@pytest.mark.parametrize(
    ("activity", "hot_water", "defrost"),
    [("3", 1, 0), ('"hot water"', 1, 0), ('"Abtauen"', 0, 1), ('"ciepła woda"', 1, None)],
)
def test_ems_esp_takes_codes_or_words_with_or_without_nesting(activity, hot_water, defrost):
    reader = feed("ems-esp")
    reader.take("ems-esp/boiler_data_dhw", b'{"curtemp": 48.5, "charging": 1}', 0)
    values = reader.take("ems-esp/boiler_data", f'{{"hpactivity": {activity}}}'.encode(), 0)
    assert_shows(values, {"tank_1_c": 48.5, "hot_water": hot_water, "defrost": defrost})
