from contextlib import closing, contextmanager

import pytest

from drivers.device import Device, TcpLink
from drivers.errors import DeviceError
from drivers.modbus.bus import Bus
from drivers.profile import load_profile
from tests.support import sunspec as s
from tests.support.modbus import TcpServer


@contextmanager
def reading(words):
    with TcpServer({1: words}).serving(3) as server:
        link = TcpLink("127.0.0.1", server.port)
        with closing(Bus(link)) as bus:
            yield server, lambda: bus.read(Device("pv", load_profile("sunspec"), link, 1, 5)).values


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
        values = read()
    assert (
        tuple(values[f"{kind}_power_kw"] for kind in ("pv", "battery", "grid")) == pv_battery_grid
    )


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
