from contextlib import closing, contextmanager

import pytest

from drivers.device import Device, TcpLink
from drivers.errors import DeviceError
from drivers.modbus.bus import Bus
from drivers.profile import load_profile
from tests.support import sunspec as s
from tests.support.modbus import TcpServer, float_words, registers


@contextmanager
def reading(words, timeout_s=1.0):
    with TcpServer({1: words}).serving(3) as server:
        link = TcpLink("127.0.0.1", server.port)
        with closing(Bus(link)) as bus:
            device = Device("pv", load_profile("sunspec"), link, 1, 5, timeout_s)
            yield server, lambda: bus.read(device).values


def powers(values):
    return tuple(values[f"{kind}_power_kw"] for kind in ("pv", "battery", "grid"))


@pytest.mark.parametrize(
    ("words", "pv_battery_grid"),
    [
        (s.chain(s.common("X"), s.inverter(23456, -1), base=50000), (2.3456, None, None)),
        (
            s.chain(s.common("X"), s.model(999, 7, {}), s.float_inverter(2500), base=0),
            (2.5, None, None),
        ),
        (s.chain(s.common("X"), s.model(701, 153, {10: 25, 116: 2})), (2.5, None, None)),
        (s.chain(s.common("X"), s.inverter(0x8000, state=2)), (0, None, None)),
        (s.chain(s.common("X"), s.inverter(900), s.model(713, 7, {})), (0.9, None, None)),
        (
            s.chain(s.common("X"), s.inverter(900), s.model(802, 62, {16: 3, 47: 400})),
            (0.5, -0.4, None),
        ),
        (s.chain(s.common("Fronius"), s.float_meter(-700)), (None, None, -0.7)),
        (s.chain(s.common("Fronius"), s.model(103, 50, {38: 7})), (None, None, None)),
        (s.solaredge(), (1.0, -2.5, -1.2)),
        (s.fronius(), (4.0, 1.5, None)),
        (s.kostal(), (1.3, -0.7, -0.3)),
        (s.kostal(low_first=False), (1.3, -0.7, -0.3)),
    ],
)
def test_powers_are_found_with_our_signs(words, pv_battery_grid):
    with reading(words) as (_, read):
        assert powers(read()) == pv_battery_grid


def test_a_value_and_its_scale_factor_come_in_one_request_on_every_poll():
    with reading(s.chain(s.common("X"), s.inverter(23456, -1))) as (server, read):
        read()
        server.units[1] = s.chain(s.common("X"), s.inverter(3400, 0))
        server.requests.clear()
        assert read()["power_kw"] == 3.4
        assert len(server.requests) == 1


def test_models_that_move_are_found_again():
    with reading(s.chain(s.common("X"), s.inverter(1000))) as (server, read):
        assert read()["power_kw"] == 1
        server.units[1] = s.chain(s.common("X"), s.float_inverter(2000))
        with pytest.raises(DeviceError, match="moved"):
            read()
        assert read()["power_kw"] == 2


def test_an_endless_chain_is_given_up():
    with reading(s.chain(*[s.model(999, 0, {})] * 5000)) as (server, read):
        with pytest.raises(DeviceError, match="no SunSpec"):
            read()
        assert len(server.requests) < 100


WITH_BATTERY, WITHOUT_BATTERY = (1.0, -2.5, -1.2), (3.4, None, -1.2)
CAPACITY, GRID_METER = 0xE142, 40362


def test_a_third_battery_counts():
    third = {0xE442: 9700, 0xE474: -500, 0xE484: 41.5}
    words = registers({at: float_words(value, low_first=True) for at, value in third.items()})
    with reading(s.solaredge() | words) as (_, read):
        values = read()
    assert (*powers(values), values["soc_pct"]) == (0.5, -3.0, -1.2, 51.5)


@pytest.mark.parametrize("code", [4, 6])
def test_one_exception_anywhere_changes_no_value(code):
    with reading(s.solaredge()) as (server, read):
        read()
        addresses = {request[3] for request in server.requests}
    for address in addresses if code == 4 else (CAPACITY, GRID_METER):
        with reading(s.solaredge()) as (server, read):
            server.mishaps[address] = [code]
            assert powers(read()) == WITH_BATTERY, address


def test_a_battery_may_answer_later_than_the_timeout():
    with reading(s.solaredge()) as (server, read):
        server.mishaps[CAPACITY] = [1.2] * 2
        assert powers(read()) == WITH_BATTERY


def test_while_the_battery_fails_its_power_is_not_taken_for_pv():
    with reading(s.solaredge()) as (server, read):
        server.mishaps[CAPACITY] = [4] * 1000
        assert powers(read()) == (None, None, -1.2)
        server.mishaps.clear()
        assert powers(read()) == WITH_BATTERY
        server.mishaps[CAPACITY] = [4] * 1000
        server.hang_up()
        assert [powers(read()) for _ in range(3)] == [WITH_BATTERY] * 3


def test_firmware_that_always_fails_for_a_battery_gives_pv_and_is_rarely_asked():
    with reading(s.solaredge()) as (server, read):
        server.mishaps[CAPACITY] = [4] * 1000
        assert [powers(read()) for _ in range(200)][20:] == [WITHOUT_BATTERY] * 180
        assert len(server.mishaps[CAPACITY]) > 950


def test_a_silent_battery_is_asked_again(monkeypatch):
    monkeypatch.setattr("drivers.modbus.sunspec.BATTERY_TIMEOUT_S", 0, raising=False)
    with reading(s.solaredge(), timeout_s=0.5) as (server, read):
        server.unanswered.add(CAPACITY)
        assert powers(read()) == WITHOUT_BATTERY
        server.unanswered.clear()
        assert powers(read()) == WITH_BATTERY


@pytest.mark.parametrize("address", [40000, 40004, 40155, GRID_METER])
def test_a_lasting_failure_fails_the_poll_and_the_next_walks_the_chain_again(address):
    with reading(s.solaredge()) as (server, read):
        server.mishaps[address] = [4] * 1000
        with pytest.raises(DeviceError, match="exception 4"):
            read()
        server.mishaps.clear()
        assert powers(read()) == WITH_BATTERY


def test_a_device_may_report_a_failure_where_it_has_no_registers():
    with reading(s.chain(s.common("X"), s.inverter(900), base=50000)) as (server, read):
        server.mishaps = {40000: [4] * 1000, 50121: [4, 4]}  # 50121 is the end marker.
        assert read()["power_kw"] == 0.9


NAMEPLATE = s.model(120, 26, {19: 768, 20: 1})
STORAGE = s.model(124, 24, {2: 4600, 7: 700, 8: 6550, 21: -2, 22: -2})
BATTERY = s.model(802, 62, {3: 1020, 4: 50, 5: 60, 10: 10, 11: 80, 53: 1, 54: 2})


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (s.chain(s.common("X"), s.inverter(900), NAMEPLATE, STORAGE), (7.68, 4.6, None, 7)),
        (s.chain(s.common("X"), s.inverter(900), NAMEPLATE, BATTERY), (10.2, 5, 6, 10)),
        (s.chain(s.common("X"), s.inverter(900), NAMEPLATE), (None, None, None, None)),
        (s.solaredge(), (9.7, None, None, None)),
        (s.kostal() | registers({1068: float_words(7700, True)}), (7.7, None, None, 0)),
        (s.kostal(False) | registers({1068: float_words(7700)}), (7.7, None, None, 0)),
    ],
)
def test_a_batterys_ratings(words, expected):
    names = ("capacity_kwh", "max_charge_kw", "max_discharge_kw", "reserve_pct")
    with reading(words) as (_, read):
        for values in (read(), read()):
            assert tuple(values[name] for name in names) == expected
