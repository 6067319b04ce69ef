import termios

import pytest

from drivers.profile import load_profile, shipped_profiles
from drivers.recognition import recognise
from drivers.scan import Scanner
from tests.support import meters, sunspec
from tests.support.families import FAMILIES, FamilyServer, changed
from tests.support.modbus import (
    Gateway,
    RtuServer,
    TcpServer,
    askoheat,
    float_words,
    registers,
    sdm630,
    text_words,
)

PROFILES = {name: load_profile(name) for name in shipped_profiles()}
VOLTS = float_words(230)
# What each family shows beside its points, by table and address.
MARKS = {
    "abb-b23": {"holding": {0x8960: text_words("B23 ")}},
    "alfen-eve": {"holding": {1200: [1]}},
    "askoma-askoheat": {"input": {455: [1750]}},
    "eastron-sdm120": {"holding": {0xFC02: [0x20]}},
    "eastron-sdm630": {"input": {0: VOLTS + VOLTS}},
    "eastron-sdm72": {"holding": {0xFC02: [0x89]}},
    "ego-smart-heater": {"holding": {0x2000: [0x14EF]}},
    "gavazzi-em24": {"input": {0x0B: [71]}},
    "gavazzi-em24-e1": {"input": {0x0B: [1651]}},
    "gavazzi-em340": {"input": {0x0B: [341]}},
    "idm-navigator": {"input": {1005: [1]}},
    "keba-p30": {"holding": {1016: [4, 0xA3EF]}},
    "lambda-eu-l": {"holding": {1002: [7, 2, 3500]}},
    "mypv-ac-elwa-2": {"holding": {1018: text_words("16015021")}},
    "mypv-ac-thor": {"holding": {1018: text_words("20030021")}},
    "nibe-s-series": {},
    "shelly-pro-3em": {"input": {6: text_words("SPEM-003", low_byte_first=True)}},
    "shelly-pro-3em-mono": {"input": {6: text_words("SPEM-003", low_byte_first=True)}},
    "sma-hybrid": {},
    "stiebel-isg": {"input": {5001: [449]}},
}


def recognise_memory(memory, absent, own_unit=1):
    def ask(table, address, count, unit=None):
        known = memory.get(table if unit is None else unit, {})
        words = [known.get(address + n, absent) for n in range(count)]
        return None if None in words else words

    possible = [p for p in PROFILES.values() if not p.other_units or p.modbus.unit == own_unit]
    return recognise(ask, possible)


def recognised(name, marks, absent=None):
    memory = {"input": {}, "holding": {}}
    for point in PROFILES[name].registers.values():
        memory[point.table] |= registers({point.address: point.sample.words})
    for table, blocks in marks.items():
        memory[table] |= registers(blocks)
    return recognise_memory(memory, absent)


@pytest.mark.parametrize("absent", [None, 0], ids=["refusing", "answering 0"])
@pytest.mark.parametrize("name", MARKS)
def test_each_family_is_told_from_all_others(name, absent):
    match = recognised(name, MARKS[name], absent)
    assert (match.profile.name, match.alike, match.word_order) == (name, [], None)


@pytest.mark.parametrize("absent", [None, 0], ids=["refusing", "answering 0"])
@pytest.mark.parametrize("state", ["working", "idle"])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_heat_pump_and_inverter_is_told_from_all_others(name, state, absent):
    memory = changed(name, FAMILIES[name].idle if state == "idle" else {})
    match = recognise_memory(memory, absent, PROFILES[name].modbus.unit)
    assert (match.profile.name, match.alike, match.word_order) == (name, [], None)


def test_every_family_with_fixed_registers_is_in_those_tests():
    alike = {"eastron-sdm230", "r4dcb08", "pta8d08", "comwintop-8pt"}
    assert {name for name, p in PROFILES.items() if p.registers} == {*MARKS, *FAMILIES, *alike}


@pytest.mark.parametrize("absent", [None, 0])
@pytest.mark.parametrize("first_probe", [5, 6, 0x103, 0x200, 0x300])
def test_a_temperature_is_not_taken_for_deyes_model_code(first_probe, absent):
    match = recognised("r4dcb08", {"holding": {0: [first_probe]}}, absent)
    assert match.profile.kind == "probes"


def test_a_device_that_answers_only_zeros_is_no_family():
    assert recognise_memory({}, 0) is recognise_memory({}, 0, own_unit=40) is None


def test_probe_modules_are_not_told_apart_and_it_says_so():
    match = recognised("r4dcb08", {})
    assert not match.is_certain
    assert {match.profile.name, *match.alike} == {"r4dcb08", "pta8d08", "comwintop-8pt"}


def test_a_relative_with_another_map_is_not_taken_for_the_family():
    assert recognised("stiebel-isg", {"input": {5001: [103]}}) is None


def test_the_other_word_order_is_noticed():
    match = recognised("lambda-eu-l", {"holding": {1004: [3500], 1020: [0x4ACE, 0]}})
    assert (match.word_order, match.values["energy_kwh"]) == ("low-first", 19.15)


def sweep(units=None, timeout_s=1.0):
    return Scanner(units, timeout_s, lambda _: None)


def summary(finds):
    return {find.unit: find.match and find.match.profile.name for find in finds}


def test_a_host_with_an_inverter_its_meter_and_a_stranger():
    meter = sunspec.chain(sunspec.common("Fronius"), sunspec.float_meter(500))
    with TcpServer({1: sunspec.fronius(), 200: meter, 9: {}}).serving(3) as server:
        finds = sweep([1, 2, 9, 200]).host("127.0.0.1", server.port)
    assert summary(finds) == {1: "sunspec-fronius", 200: "sunspec-fronius", 9: None}
    assert {request[2] for request in server.requests} == {3, 4}


def test_a_device_that_ignores_the_unit_is_listed_once():
    with TcpServer(dict.fromkeys(range(256), askoheat(1750, 45))) as server:
        assert summary(sweep().host("127.0.0.1", server.port)) == {1: "askoma-askoheat"}


def test_a_heat_pump_on_three_units_is_one_device():
    with FamilyServer("kermi-x-center") as server:
        finds = sweep([40, 50, 51], timeout_s=0.3).host("127.0.0.1", server.port)
    assert summary(finds) == {40: "kermi-x-center"}
    assert finds[0].match.values["tank_1_c"] == 48.5


def test_an_inverter_that_ignores_a_fresh_connection_is_found():
    with FamilyServer("huawei-sun2000", deaf_s=1.0) as server:
        finds = sweep([1], timeout_s=0.05).host("127.0.0.1", server.port)
    assert summary(finds) == {1: "huawei-sun2000"}


def test_a_device_that_drops_quick_requests_is_asked_more_slowly(monkeypatch):
    monkeypatch.setattr("drivers.scan.SLOW_PAUSE_S", 0.03)
    with FamilyServer("thermia-genesis", absent=0, pause_s=0.02) as server:
        finds = sweep([1], timeout_s=0.3).host("127.0.0.1", server.port)
    assert summary(finds) == {1: "thermia-genesis"}


def test_a_plain_gateway_is_found_by_its_framing():
    with Gateway({2: sdm630(500)}) as server:
        (find,) = sweep([2]).host("127.0.0.1", server.port)
    assert (find.link.framing, find.match.profile.name) == ("rtu", "eastron-sdm630")


def test_a_serial_lines_speed_is_found(monkeypatch):
    monkeypatch.setattr("drivers.scan.FIRST_LISTEN_S", 0.1)
    monkeypatch.setattr("drivers.scan.SERIAL_PAUSE_S", 0)
    with RtuServer({3: sdm630(500)}) as server:
        server.speed = termios.B2400
        (find,) = sweep([2, 3], timeout_s=0.3).serial(server.path, None)
    assert (find.link.baud, find.unit, find.match.profile.name) == (2400, 3, "eastron-sdm630")


@pytest.mark.parametrize(
    ("data", "profile", "note"),
    [
        (meters.dsmr(5), "dsmr", ""),
        (meters.locked_sml(), "sml", "PIN"),
        (meters.mbus(meters.sealed(meters.pushed(5))), "dlms", "key"),
    ],
    ids=["dsmr", "locked", "encrypted"],
)
def test_a_meter_that_talks_is_recognised_without_a_byte_sent(data, profile, note):
    with meters.Port(data) as port:
        (find,) = sweep().serial(port.path, None)
    assert (find.match.profile.name, port.heard) == (profile, b"")
    assert note in find.note[1] if note else find.note is None
