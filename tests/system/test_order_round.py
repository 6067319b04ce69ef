"""A whole round with real processes: a trader, a pool, three agents, relays, and two kills."""

import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from agent.gateway.config.file import read_config
from agent.gateway.config.setup import load_setup
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.runtime.persistence import StateSaver, row_of
from agent.gateway.store.database import Store
from tests.support.commands import eventually, flexcast, strict_json
from tests.support.dial import Dial, DialledAgent
from tests.support.modbus import TcpServer, idm
from tests.support.mosquitto import mosquitto_on
from tests.support.ports import free_port
from tests.support.sites import MONDAY, PUMP, device, mqtt, seconds, stamp, write_config
from tests.support.subscriber import Subscriber

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
START, END, PUMP_KW = MONDAY + 900, MONDAY + 2700, 2.0
LAUNCHER = Path(__file__).parents[1] / "support" / "fast_clock.py"


def configure(folder, name, port, pump):
    """Write a site whose store has seen its heat pump run steadily for fifteen days."""
    folder.mkdir()
    tables = mqtt(port), device("idm", pump.port), PUMP + "follows_signal = true\n"
    config = write_config(folder, *tables)
    config.write_text(config.read_text().replace("home-17", name))
    setup, quarters = load_setup(read_config(config)), []
    pipeline = Pipeline(setup.site, first_s := MONDAY - 15 * 86400)
    for time_s in range(first_s, START, 900):
        pipeline.observe(time_s, {"pump.power_kw": PUMP_KW, "pump.outdoor_c": 4.0}, 900)
        quarters += pipeline.advance(time_s)
    setup.data_dir.mkdir()
    with closing(Store(setup.data_dir)) as store:
        saver = StateSaver(store, pipeline)
        store.add(map(row_of, quarters))
        saver.save()
    return config


def test_an_order_is_delivered_and_settled_though_an_agent_and_the_pool_die(tmp_path, mosquitto):
    port, dial = free_port(), Dial(tmp_path / "clock", START - 100)
    broker = "--broker", f"mqtt://127.0.0.1:{port}"
    pumps, agents, paused_s = {}, {}, {}

    def start_pool():
        command = [sys.executable, "-P", LAUNCHER, dial.path, "fleet", *broker, "--dispatch"]
        command += ["--data-dir", tmp_path, "--block", "30m", "--timezone", "UTC"]
        process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(process.kill)
        return process

    def leased_until_s(name):
        signals = wire.payloads(f"{name}/signal/pump")
        return seconds(signals[-1]["until"]) if signals else 0

    def called():
        return [name for name in pumps if wire.payloads(f"{name}/input/activation")]

    def live_until(time_s):
        """Let time pass. Each relay pauses its pump for as long as it holds a lease."""
        while dial.wall_s < time_s:
            for name, pump in pumps.items():
                turn = wire.payloads(f"{name}/input/activation")[-1:] if name in agents else []
                if turn and seconds(turn[0]["start"]) <= dial.wall_s < seconds(turn[0]["end"]):
                    eventually(lambda name=name: leased_until_s(name) > dial.wall_s, pause=0.01)
                is_paused = leased_until_s(name) > dial.wall_s
                pump.units[1] = idm(0.0 if is_paused else PUMP_KW, 4.0)
                paused_s[name] = paused_s.get(name, 0) + 50 * is_paused
            dial.advance()
            for agent in agents.values():
                agent.live()

    with ExitStack() as stack:
        log = stack.enter_context((tmp_path / "fleet.log").open("w"))
        stack.enter_context(mosquitto_on(tmp_path, port))
        wire = stack.enter_context(Subscriber(port))
        pool = start_pool()
        for name in "abc":
            pumps[name] = stack.enter_context(TcpServer({1: idm(PUMP_KW, 4.0)}))
            config = configure(tmp_path / name, name, port, pumps[name])
            agents[name] = stack.enter_context(DialledAgent(config, dial))
        blocks = wire.wait("pool/all/flexibility", lambda each: each["sites"] == 3)["blocks"]
        assert 2 < blocks[0]["firm_kw"] < 3 * PUMP_KW

        terms = "--start", stamp(START), "--for", "30m", "--reduce"
        too_much = flexcast("order", "big", *broker, *terms, 9)
        assert too_much.returncode == 1 and "can reduce by" in too_much.stdout
        placed = strict_json(flexcast("order", "o", *broker, *terms, 2, "--json").stdout)
        assert (placed["state"], placed["assets"]) == ("accepted", 2)
        eventually(lambda: len(wire.payloads("receipt")) >= 2)
        victim, steady = called()

        live_until(START + 300)
        pool.kill()
        pool.wait()
        agents.pop(victim).process.kill()
        wire.wait(f"{victim}/status", lambda each: each["state"] == "offline")
        start_pool()
        eventually(lambda: len(called()) == 3)
        assert "running" in flexcast("order", "o", *broker, *terms, 2).stdout
        live_until(END + 900)
        for name in agents:
            wire.wait(f"{name}/delivery/pump")
        for agent in agents.values():
            agent.process.kill()
        settled = wire.wait("order/o", lambda each: each["state"] == "settled")
        shown = flexcast("order", "o", *broker, "--watch").stdout
        listed = flexcast("fleet", *broker, "--once", "--no-publish", "--data-dir", tmp_path).stdout

    assert len({each["id"] for each in wire.payloads("input/activation")}) == 3
    assert 300 < paused_s[victim] <= 300 + 200 and paused_s[steady] >= END - START
    # The replacement ran for two thirds of the first quarter hour. The dead site counts as nothing.
    assert settled["delivered_kw"] == pytest.approx([PUMP_KW * 5 / 3, 2 * PUMP_KW], abs=0.3)
    assert (settled["assets"], settled["dropped"], settled["measured_share"]) == (3, 1, 0.6667)
    assert "67% of the sites measured" in shown and "o settled: reduce 2 kW" in listed
    assert "Traceback" not in (tmp_path / "fleet.log").read_text()
