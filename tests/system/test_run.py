"""`flexcast run` as a process, against devices and a broker."""

import math
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing

import pytest
import serial
from msgspec.structs import replace

from agent.common.contract.site import Window, moment
from agent.demo.processes import local_broker
from agent.gateway.config.file import read_config
from agent.gateway.control.report import read_report, write_report
from agent.gateway.store.database import Store
from tests.support.commands import (
    PATIENCE_S,
    agent,
    eventually,
    flexcast,
    refusal,
    status,
    strict_json,
    succeeds,
)
from tests.support.dial import STEP_S, Dial, DialledAgent
from tests.support.modbus import RtuServer, TcpServer, askoheat, idm, sdm630
from tests.support.ports import free_port
from tests.support.sites import (
    BOILER,
    GRID,
    MONDAY,
    PUMP,
    TEST_START_S,
    device,
    mqtt,
    seconds,
    write_config,
    write_series,
)
from tests.support.small_store import END_S, FIXTURES, WAITING, grid_kw
from tests.support.subscriber import Subscriber

DIRECTIONS = ("reduce", "increase")
SETTLED_S = 3 * 3600  # for so long a draw may be revised
RETAINED = {
    f"flexcast/v1/home-17/{name}"
    for name in (
        *(
            "status",
            "score",
            "flexibility/boiler",
            "flexibility/pump",
            "forecast/grid/power_kw",
            "forecast/home/load_kw",
        ),
        *("forecast/boiler/power_kw", "forecast/boiler/draw_kw", "forecast/pump/power_kw"),
    )
}


def replayed(folder, seconds_on, seconds_off=0):
    """Return the measurements that `replay` makes of the served heater's readings."""
    served = {"boiler.power_kw": 3.0, "boiler.tank_1_c": 42.5, "boiler.tank_2_c": 58.0}
    on, off = seconds_on // STEP_S + 1, seconds_off // STEP_S
    columns = {name: [value] * on + [math.nan] * off for name, value in served.items()}
    folder.mkdir(exist_ok=True)
    log = write_series(folder / "log.csv", columns, STEP_S)
    output = succeeds("replay", log, "--config", write_config(folder, BOILER), "--every", "1d")
    messages = map(strict_json, output.splitlines())
    return [each["payload"] for each in messages if each["topic"].endswith("/measurement")]


def final_draws(measurements):
    return [each["values"]["boiler.draw_kw"] for each in measurements if each["final"]]


@pytest.fixture
def home(tmp_path, broker):
    with (
        RtuServer({1: sdm630(5750)}) as meter,
        TcpServer({1: askoheat(3000, 42.5, 58)}) as heater,
        TcpServer({1: idm(1.5, -3.5)}) as pump,
    ):
        devices = (
            device("meter", meter.path),
            device("heater", heater.port),
            device("idm", pump.port),
        )
        yield write_config(tmp_path, mqtt(broker), *devices, GRID, BOILER, PUMP), meter, heater


def test_the_final_draws_of_a_tank_that_stands_still_add_up_to_its_heating(tmp_path):
    """All 3 kW leave it, 0.05 of them as standing loss.

    The estimator explains that by single taps, so only the sum over quarter hours is known. In the
    first half hour it still takes the heat to be warming the water between the probes. After six
    hours without a change, the probes are called stuck and the draw is unknown.
    """
    draws = final_draws(replayed(tmp_path, 6 * 3600))
    assert draws[23] is None
    assert sum(draws[2:23]) / 21 == pytest.approx(2.95, abs=0.1)


def test_publishes_what_is_served_leaves_a_will_and_keeps_its_history(home, broker):
    config, *_ = home
    dial, devices = Dial(config.with_name("clock"), MONDAY), ("meter", "heater", "idm")
    expected = replayed(config.with_name("replay"), 1900, SETTLED_S)
    with Subscriber(broker) as subscriber, DialledAgent(config, dial, devices=devices) as running:
        running.live()
        assert subscriber.wait("forecast/home/load_kw")["quality"] == "prior"
        running.live(1900)
        values = subscriber.wait("measurement")["values"]
        first_draw_kw = expected[0]["values"]["boiler.draw_kw"]
        assert values.pop("boiler.draw_kw") == pytest.approx(first_draw_kw, abs=0.03)
        assert values == {
            **{"grid.power_kw": 5.75, "grid.import_kwh": 8200.5, "grid.export_kwh": 12.25},
            **{"boiler.power_kw": 3.0, "boiler.tank_1_c": 42.5, "boiler.tank_2_c": 58.0},
            **{"pump.power_kw": 1.5, "pump.heat_kw": 4.5, "pump.outdoor_c": -3.5},
            **{"pump.hot_water": 0.0, "pump.defrost": 0.0, "boiler.legionella": None},
            "home.load_kw": 1.25,
        }
        subscriber.wait("flexibility/boiler", lambda offer: seconds(offer["start"]) > MONDAY + 900)
        starts = sorted({seconds(p["start"]) for p in subscriber.payloads("flexibility/boiler")})
        assert starts[:3] == [MONDAY, MONDAY + 900, MONDAY + 1800]
        eventually(lambda: subscriber.payloads("status")[-1]["state"] == "online")
        running.process.kill()
        subscriber.wait("status", lambda payload: payload["state"] == "offline")

    with Subscriber(broker) as late:
        eventually(lambda: {m.topic for m in late.messages if m.retain} == RETAINED)
        assert {message.qos for message in late.messages} == {1}
        late.messages.clear()
        with DialledAgent(config, dial, devices=devices) as running:
            running.live()
            forecast = late.wait("forecast/home/load_kw")
            assert forecast["quality"] == "learning"
            assert forecast["mean"][0] == pytest.approx(1.25, abs=0.1)
            late.wait("status", lambda payload: payload["state"] == "online")
            dial.advance(SETTLED_S)
            running.live(100)
            final = late.wait("measurement", lambda each: each["final"])
            assert seconds(final["start"]) == MONDAY
            assert final_draws([final]) == pytest.approx(final_draws(expected)[:1], abs=0.03)
            late.messages.clear()
            running.process.terminate()
            late.wait("status", lambda payload: payload["state"] == "offline")


def screen(config, **environment):
    return flexcast("status", "--config", config, env=os.environ | environment).stdout


def test_status_while_it_runs_hangs_and_after_it_has_died(home):
    config, *_ = home
    assert status(config)[0] == 2
    dial = Dial(config.with_name("clock"), TEST_START_S)
    with DialledAgent(config, dial, devices=("meter", "heater", "idm")) as running:
        process = running.process
        running.live()
        eventually(lambda: "Next windows" in screen(config) and "connected" in screen(config))
        code, report = status(config)
        assert (code, report["state"], report["problems"]) == (0, "online", [])
        assert report["devices"]["meter"]["state"] == "up"
        assert report["devices"]["heater"]["values"]["tank_3_c"] is None
        path = config.with_name("week.html")
        alive, page = succeeds("status", "--config", config, "--report", path), path.read_text()
        assert "\x1b[" in screen(config, FORCE_COLOR="1", TERM="xterm", NO_COLOR="")
        assert screen(config, PYTHONIOENCODING="ascii").isascii()
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)  # until it has really stopped
        assert "does not answer" in status(config)[1]["problems"][0]["message"]
        process.kill()
        process.wait()
    code, report = status(config)
    assert (code, report["state"]) == (2, "offline")
    dead = screen(config)
    assert "healthy" in alive
    assert 'aria-label="Water heater"' in page and "90% band" in page
    assert len(list(config.parent.glob("data/forecasts/*"))) == 1
    assert "not running" in dead
    assert "To do: start it" in dead
    for text in (alive, dead):
        assert all(part in text for part in ("power 5.75 kW", "mqtt://", "home.load", "█"))
        assert "once its first days bear them out" in text  # A new home has no firm power to offer.
        assert "\x1b" not in text
        assert max(map(len, text.splitlines())) <= 80

    start, end = moment(TEST_START_S + 3600), moment(TEST_START_S + 7200)
    windows = [Window(way, start, end, 2.5, 2.5, 2.5, end, None, 1.5) for way in DIRECTIONS]
    folder = read_config(config).data_dir
    write_report(folder, replace(read_report(folder), windows={"boiler": windows}))
    offering = screen(config)
    assert all(way in offering.partition("Last windows offered")[2] for way in DIRECTIONS)
    assert max(map(len, offering.splitlines())) <= 80


def test_dead_devices_degrade_it_but_do_not_stop_it(tmp_path, broker):
    with TcpServer({1: sdm630(800)}) as meter, TcpServer({}) as silent:
        devices = device("meter", meter.port), device("heater", silent.port) + "timeout_s = 10"
        unplugged = device("idm", str(tmp_path / "ttyUSB0"))
        config = write_config(tmp_path, mqtt(broker), *devices, unplugged, GRID, BOILER, PUMP)
        dial = Dial(tmp_path / "clock", MONDAY)
        with (
            Subscriber(broker) as subscriber,
            DialledAgent(config, dial, devices=["meter"]) as running,
        ):
            running.live(950)
            assert set(subscriber.wait("flexibility/boiler")["reduce"]["hold_s"]) == {0}
            values = subscriber.wait("measurement")["values"]
            assert (values["grid.power_kw"], values["home.load_kw"]) == (0.8, None)
            settled = subscriber.wait(
                "status", lambda p: [each["subject"] for each in p["problems"]] == ["heater", "idm"]
            )
            assert settled["state"] == "degraded"
            assert status(config)[0] == 1
            assert "To do: plug the adapter in" in screen(config)


def test_a_broker_that_comes_late_or_restarts_gets_everything(tmp_path, mosquitto):
    port = free_port()
    with TcpServer({1: sdm630(800)}) as meter:
        urls = f'[mqtt]\nurl = ["mqtt://127.0.0.1:{free_port()}", "mqtt://127.0.0.1:{port}"]'
        config = write_config(tmp_path, urls, device("meter", meter.port), GRID)
        with agent(config):
            for _ in range(2):
                eventually(lambda: status(config)[0] == 1)
                assert status(config)[1]["problems"][0]["subject"] == "broker"
                with local_broker(tmp_path, port, mosquitto), Subscriber(port) as subscriber:
                    subscriber.wait("forecast/grid/power_kw")
                    assert subscriber.wait("status")["state"] == "online"
                    eventually(lambda: status(config)[0] == 0)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("store-*.db")), ids=lambda path: path.stem)
def test_the_store_of_every_release_is_taken_over(tmp_path, broker, fixture):
    (tmp_path / "data").mkdir()
    shutil.copy(fixture, tmp_path / "data" / "flexcast.db")
    devices = device("meter", "absent"), device("heater", "gone")
    config = write_config(tmp_path, mqtt(broker), *devices, GRID, BOILER)
    with Subscriber(broker) as subscriber, agent(config, (1, time.time(), END_S + 1)):
        assert subscriber.wait("forecast/grid/power_kw")["quality"] == "learning"
        subscriber.wait("measurement", lambda payload: seconds(payload["start"]) == END_S - 900)
    assert len({each["start"] for each in subscriber.payloads("measurement")}) >= WAITING
    with closing(Store(tmp_path / "data")) as store:
        stored = store.series("grid.power_kw", MONDAY, END_S).tolist()
    assert stored == [grid_kw(start_s) for start_s in range(MONDAY, END_S, 900)]


def test_read_goes_through_the_agent_and_a_second_agent_is_refused(home):
    config, meter, heater = home
    ask = ("read", "--json", "--config", config, "--profile")
    with agent(config):
        eventually(lambda: status(config)[1]["forecasts"])
        assert (
            strict_json(succeeds(*ask, "eastron-sdm630", "--serial", meter.path))["power_kw"]
            == 5.75
        )
        over_tcp = succeeds(*ask, "askoma-askoheat", "--host", "127.0.0.1", "--port", heater.port)
        assert strict_json(over_tcp)["tank_1_c"] == 42.5
        assert len(heater.connections) == 1
        assert "already running" in refusal("run", "--config", config)
        assert status(config)[0] == 0


def test_a_busy_serial_port_is_refused(tmp_path):
    with RtuServer({}) as meter, serial.Serial(meter.path, exclusive=True):
        config = write_config(tmp_path, device("meter", meter.path), GRID)
        assert "is busy" in refusal("run", "--config", config)
        assert "is busy" in refusal("read", "--profile", "eastron-sdm630", "--serial", meter.path)
    assert not (tmp_path / "data" / "flexcast.db").exists()


def test_a_deep_data_folder_still_has_a_socket(tmp_path):
    folder = tmp_path / ("deep" * 40)
    folder.mkdir()
    config = write_config(folder, device("meter", "absent"), GRID)
    with agent(config) as process:
        eventually(lambda: status(config)[0] == 0)
    assert process.returncode == 0


def test_it_exits_when_its_publisher_dies(tmp_path):
    config = write_config(tmp_path, mqtt(free_port()), device("meter", "absent"), GRID)
    code = "import flexcast, agent.gateway.uplink.publisher as p; p.Session = None; flexcast.main()"
    command = [sys.executable, "-c", code, "run", "--config", config]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert result.returncode == 1
    assert "publishing has died" in result.stderr
