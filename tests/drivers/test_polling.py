import re
import threading
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
from msgspec import structs
from pymodbus.client.mixin import ModbusClientMixin

from drivers.device import Device, Health, Reading, SerialLink, TcpLink
from drivers.errors import DeviceError, PortBusy
from drivers.modbus.bus import Bus
from drivers.poller import Poller, PollState, Schedule
from drivers.profile import load_profile, shipped_profiles
from tests.support.commands import eventually
from tests.support.modbus import Gateway, RtuServer, TcpServer, askoheat, idm, sdm630
from tests.support.ports import free_port

NO_WAITS = {"pause_s": 0, "connect_wait_s": 0}
METER = {"power_kw": -1.5, "import_kwh": 8200.5, "export_kwh": 12.25}


def link(server):
    if isinstance(server, RtuServer):
        return SerialLink(server.path, 9600, "N", 1)
    return TcpLink("127.0.0.1", server.port, "rtu" if isinstance(server, Gateway) else "tcp")


def device(where, profile="eastron-sdm630", name="meter", unit=1, timeout_s=10.0):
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


@pytest.mark.parametrize("kind", [TcpServer, RtuServer, Gateway])
def test_reads_values_with_read_functions_only_and_pauses_between_them(kind):
    with kind({1: sdm630(-1500)}) as server, closing(Bus(link(server))) as bus:
        assert bus.read(device(link(server))).values == METER
    assert {request[2] for request in server.requests} == {4}
    assert all(b[0] - a[0] >= 0.06 for a, b in pairwise(server.requests))


@pytest.mark.parametrize("kind", [TcpServer, RtuServer, Gateway])
def test_a_late_reply_is_not_taken_for_the_next(kind):
    with kind({1: askoheat(520, 40, 50)}) as server, closing(Bus(link(server))) as bus:
        heater = device(link(server), "askoma-askoheat")
        server.may_reply.clear()
        with pytest.raises(DeviceError, match="no valid reply"):
            bus.read(replace(heater, timeout_s=1.0))
        eventually(lambda: server.requests)
        threading.Timer(0.1, server.may_reply.set).start()
        server.units[1] = askoheat(3000, 40, 50)
        assert bus.read(heater).values["power_kw"] == 3.0


def test_one_connection_lasts_and_is_reopened_when_the_device_closes_it():
    with TcpServer({1: sdm630(-1500)}) as server, closing(Bus(link(server))) as bus:
        meter = device(link(server))
        assert bus.read(meter).values == bus.read(meter).values == METER
        assert len(server.connections) == 1
        server.hang_up()
        assert bus.read(meter).values == METER


def test_a_missing_register_costs_only_its_point():
    words = {at: word for at, word in sdm630(-1500).items() if at < 0x48}
    with TcpServer({1: words}) as server, closing(Bus(link(server))) as bus:
        assert bus.read(device(link(server))).values == dict.fromkeys(METER) | {"power_kw": -1.5}
        with pytest.raises(DeviceError, match="right profile"):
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
            eventually(lambda: getattr(polls[-1].outcome, "values", None) == METER)


def test_an_adapter_that_returns_under_another_name_is_found_by_its_link(tmp_path):
    by_id = tmp_path / "by-id"
    with polling(device(SerialLink(str(by_id), 9600, "N", 1))) as polls:
        for watts in (1000, 2000):
            with RtuServer({1: sdm630(watts)}) as server:
                by_id.unlink(missing_ok=True)
                by_id.symlink_to(server.path)
                expected = METER | {"power_kw": watts / 1000}
                eventually(lambda: polls and getattr(polls[-1].outcome, "values", None) == expected)  # noqa: B023


def simulate(period_s, reply_s):
    """When each unit of a bus answered. `reply_s` gives how long a unit takes at a time."""
    schedule = Schedule([PollState(period_s, 1.0, 0) for _ in range(20)])
    now, answers = 0.0, [[] for _ in range(20)]
    while now < 1500:
        index, start, timeout_s = schedule.next(now)
        now = max(now, start)
        answered = reply_s(index, now) <= timeout_s
        answers[index] += [now] * answered
        now += min(reply_s(index, now), timeout_s)
        schedule.record(index, timeout_s, now, answered=answered)
    return answers


@pytest.mark.parametrize(("period_s", "worst"), [(5, 1.001), (1, 2.0)])
def test_dead_units_on_a_shared_bus_get_the_idle_time(period_s, worst):
    for times in simulate(period_s, lambda index, _: 99 if index % 2 else 0.04)[::2]:
        gaps = [b - a for a, b in pairwise(times) if a > 30]
        assert max(gaps) <= worst * period_s
        assert sum(gaps) / len(gaps) == pytest.approx(period_s, rel=0.05)


@pytest.mark.parametrize("period_s", [0.2, 1, 5])
def test_a_slow_unit_that_comes_late_to_a_busy_bus_is_picked_up(period_s):
    def reply_s(index, now):
        return 0.04 if index % 2 == 0 else 0.9 if index == 7 and now > 600 else 99

    assert 600 < simulate(period_s, reply_s)[7][0] < 900


@pytest.mark.parametrize("name", [n for n in shipped_profiles() if load_profile(n).is_modbus])
def test_no_profile_sends_anything_but_reads(name):
    units = {unit: {} for unit in (1, *load_profile(name).other_units)}
    with TcpServer(units) as server, closing(Bus(link(server))) as bus:
        quick = device(link(server), name)
        profile = replace(quick.profile, modbus=structs.replace(quick.profile.modbus, **NO_WAITS))
        with pytest.raises(DeviceError, match=r"has none of|has no SunSpec"):
            bus.read(replace(quick, profile=profile))
    assert {request[2] for request in server.requests} <= {1, 2, 3, 4}
    assert server.requests


def test_the_source_has_no_way_to_write_a_register():
    root = Path(__file__).parents[2]
    files = [file for package in ("drivers", "agent") for file in (root / package).rglob("*.py")]
    texts = [text for file in files if "pymodbus.client" in (text := file.read_text())]
    used = set(re.findall(r"client\.(\w+)", "".join(texts)))
    assert used & set(dir(ModbusClientMixin)) == {
        *("read_coils", "read_discrete_inputs", "read_holding_registers", "read_input_registers")
    }


def test_units_at_one_address_share_its_connection_even_if_one_is_dead():
    with TcpServer({1: sdm630(-1500), 2: askoheat(3000)}) as server:
        heater = device(link(server), "askoma-askoheat", "heater", unit=2)
        dead = device(link(server), name="dead", unit=3, timeout_s=0.05)
        with polling(device(link(server)), heater, dead) as polls:
            eventually(lambda: sum(poll.device == "heater" for poll in polls) >= 5)
        assert "dead" in {poll.device for poll in polls}
        assert len(server.connections) == 1


def test_a_device_that_drops_a_second_client_is_named_and_tried_ever_less_often():
    class Taken(TcpServer):
        def _talk(self, connection):
            connection.close()

    started = time.monotonic()
    with Taken({}) as server, polling(device(link(server))) as polls:
        eventually(lambda: len(polls) >= 5)
        assert time.monotonic() - started > 0.7  # at its usual period they take 0.4 s
    assert "no other client" in str(polls[0].outcome)


def test_a_driver_that_crashes_takes_no_other_device_with_it(caplog):
    with TcpServer({1: sdm630(-1500)}) as server:
        meter = device(link(server))
        broken = replace(meter, name="broken", profile=replace(meter.profile, points=("absent",)))
        with polling(broken, meter) as polls:
            eventually(lambda: len(polls) >= 6)
    outcomes = {poll.device: poll.outcome for poll in polls}
    assert "driver failed" in str(outcomes["broken"])
    assert outcomes["meter"].values == METER
    assert len(caplog.records) == 1


def test_a_refused_request_is_split_once_and_for_all():
    words = {at: word for at, word in sdm630(-1500).items() if at < 0x4A}
    with TcpServer({1: words}) as server, closing(Bus(link(server))) as bus:
        bus.read(device(link(server)))
        server.requests.clear()
        assert bus.read(device(link(server))).values == METER | {"export_kwh": None}
        assert [request[3:] for request in server.requests] == [(0x34, 2), (0x48, 2), (0x4A, 2)]


def test_a_register_that_gets_no_reply_costs_only_its_point():
    with TcpServer({1: sdm630(-1500)}) as server, closing(Bus(link(server))) as bus:
        server.unanswered.add(0x34)
        meter = device(link(server), timeout_s=1.0)
        with pytest.raises(DeviceError):
            bus.read(meter)
        assert bus.read(meter).values == METER | {"power_kw": None}


def test_firmware_that_serves_the_other_table_is_followed():
    with TcpServer({1: idm(1.5, -3)}).serving(3) as server, closing(Bus(link(server))) as bus:
        assert bus.read(device(link(server), "idm-navigator")).values["power_kw"] == 1.5


def test_health_follows_replies_and_silence():
    health, miss = Health(period_s=5, heard=0), DeviceError("silent", "look")
    assert [health.state(59), health.state(60)] == ["waiting", "down"]
    health.record(Reading(METER), 100)
    assert health.state(101) == "up"
    health.record(miss, 105)
    assert [health.state(159), health.state(160)] == ["shaky", "down"]
    assert health.values == METER
    assert Health(period_s=30, heard=0).state(89) == "waiting"
