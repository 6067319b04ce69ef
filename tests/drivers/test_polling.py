from contextlib import closing, contextmanager
from itertools import pairwise

import pytest

from agent.demo.processes import free_port
from drivers.device import Device, SerialLink, TcpLink
from drivers.errors import DeviceFault, PortBusy
from drivers.health import Health
from drivers.modbus.bus import Bus
from drivers.poller import Poller
from drivers.profile import load_profile
from drivers.schedule import Turn, next_turn
from tests.support.commands import eventually
from tests.support.modbus import RtuServer, TcpServer, askoheat, sdm630

METER = {"power_kw": -1.5, "import_kwh": 8200.5, "export_kwh": 12.25}


def link(server):
    if isinstance(server, RtuServer):
        return SerialLink(server.path, 9600, "N", 1)
    return TcpLink("127.0.0.1", server.port)


def device(where, profile="eastron-sdm630", name="meter", unit=1, timeout_s=2.0):
    return Device(name, load_profile(profile), where, unit, 0.1, timeout_s)


@contextmanager
def polling(*devices):
    polls = []
    poller = Poller(devices, polls.append)
    poller.start()
    try:
        yield polls
    finally:
        poller.stop()


@pytest.mark.parametrize("kind", [TcpServer, RtuServer])
def test_reads_values_with_read_functions_only_and_pauses_between_them(kind):
    with kind({1: sdm630(-1500)}) as server, closing(Bus(link(server))) as bus:
        assert bus.read(device(link(server))) == METER
    assert {request[2] for request in server.requests} == {4}
    assert all(b[0] - a[0] >= 0.06 for a, b in pairwise(server.requests))


@pytest.mark.parametrize("kind", [TcpServer, RtuServer])
def test_a_late_reply_is_not_taken_for_the_next(kind):
    with kind({1: askoheat(520, 40, 50)}) as server, closing(Bus(link(server))) as bus:
        heater = device(link(server), "askoma-askoheat", timeout_s=1.0)
        server.delays.append(1.3)
        with pytest.raises(DeviceFault, match="no valid reply"):
            bus.read(heater)
        server.units[1] = askoheat(3000, 40, 50)
        assert bus.read(heater)["power_kw"] == 3.0


def test_one_connection_lasts_and_is_reopened_when_the_device_closes_it():
    with TcpServer({1: sdm630(-1500)}) as server, closing(Bus(link(server))) as bus:
        meter = device(link(server))
        assert bus.read(meter) == bus.read(meter) == METER
        assert len(server.connections) == 1
        server.hang_up()
        assert bus.read(meter) == METER


def test_a_missing_register_costs_only_its_point():
    words = {at: word for at, word in sdm630(-1500).items() if at < 0x48}
    with TcpServer({1: words}) as server, closing(Bus(link(server))) as bus:
        assert bus.read(device(link(server))) == dict.fromkeys(METER) | {"power_kw": -1.5}
        with pytest.raises(DeviceFault, match="right profile"):
            bus.read(device(link(server), "idm-navigator"))


def test_a_serial_port_has_one_master():
    with RtuServer({}) as server, closing(Bus(link(server))) as first:
        first.open(1)
        with pytest.raises(PortBusy):
            Bus(link(server)).open(1)


def test_a_silent_device_holds_up_no_other():
    with TcpServer({}) as silent, TcpServer({1: sdm630(-1500)}) as live:
        slow = device(link(silent), name="silent", timeout_s=10)
        with polling(slow, device(link(live))) as polls:
            eventually(lambda: len(polls) >= 5)
            assert {poll.device for poll in polls} == {"meter"}


def test_a_device_that_comes_late_is_picked_up():
    port = free_port()
    with polling(device(TcpLink("127.0.0.1", port))) as polls:
        assert "refuses" in str(eventually(lambda: polls)[0].outcome)
        with TcpServer({1: sdm630(-1500)}, port):
            eventually(lambda: polls[-1].outcome == METER)


def test_an_adapter_that_returns_under_another_name_is_found_by_its_link(tmp_path):
    by_id = tmp_path / "by-id"
    with polling(device(SerialLink(str(by_id), 9600, "N", 1))) as polls:
        for watts in (1000, 2000):
            with RtuServer({1: sdm630(watts)}) as server:
                by_id.unlink(missing_ok=True)
                by_id.symlink_to(server.path)
                expected = METER | {"power_kw": watts / 1000}
                eventually(lambda: polls and polls[-1].outcome == expected)  # noqa: B023


def test_dead_units_on_a_shared_bus_get_only_idle_time():
    turns, now, polled = [Turn(5, 2, 0) for _ in range(6)], 0.0, []
    while now < 1000:
        index, start = next_turn(turns, now)
        now = max(now, start)
        polled.append((index, now))
        now += 2 if index else 0.2
        turns[index].record(answered=index == 0, now=now)
    settled = [(index, at) for index, at in polled if at > 60]
    live = [at for index, at in settled if index == 0]
    assert [b - a for a, b in pairwise(live)] == pytest.approx([5] * (len(live) - 1))
    assert {index for index, _ in settled} == set(range(6))


def test_health_follows_replies_and_silence():
    health, miss = Health(period_s=5, heard=0), DeviceFault("silent", "look")
    assert [health.state(59), health.state(60)] == ["waiting", "down"]
    health.record(METER, 100)
    assert health.state(101) == "up"
    health.record(miss, 105)
    assert [health.state(159), health.state(160)] == ["shaky", "down"]
    assert health.values == METER
    assert Health(period_s=30, heard=0).state(89) == "waiting"
