"""The running agent's memory and the time of one cycle: `python -m benchmarks.footprint`.

The home is the demo's, with full histories. Memory is read from /proc, so this needs Linux.
"""

import platform
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from agent.config.wiring import readings
from agent.demo import habits
from agent.demo.processes import agent_command, find_mosquitto, free_port, local_broker, running
from agent.demo.stage import Stage, staged
from agent.live.report import read_report
from agent.site.messages import STEP_S
from agent.site.pipeline import Pipeline
from agent.store.database import Store
from agent.store.keeper import Keeper
from forecasting.arrays import DAY_S

HISTORY_DAYS = 120
RUN_S = 15
CYCLES = 100  # over a day, so that one of them saves the models
LIBRARIES = (
    "numpy, click, msgspec, holidays, serial, sqlite_utils, paho.mqtt.client, pymodbus.client"
)


def memory_mib(status: str, field: str) -> float:
    (line,) = (line for line in status.splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def libraries_mib() -> float:
    code = f"import {LIBRARIES}; print(open('/proc/self/status').read())"
    return memory_mib(subprocess.check_output([sys.executable, "-c", code], text=True), "VmRSS")


def measure_agent(stage: Stage) -> None:
    started, first_s = time.monotonic(), None
    with running(agent_command(stage.config), stage.config.with_name("agent.log")) as agent:
        while time.monotonic() - started < RUN_S:
            stage.catch_up()
            time.sleep(0.05)
            if (
                first_s is None
                and (report := read_report(stage.setup.data_dir))
                and report.forecasts
            ):
                first_s = time.monotonic() - started
        status = Path(f"/proc/{agent.pid}/status").read_text()
    if first_s is None:
        raise SystemExit("the agent made no forecast")
    print(f"Resident memory      {memory_mib(status, 'VmRSS'):5.1f} MiB after {RUN_S} s")
    print(f"  at its peak        {memory_mib(status, 'VmHWM'):5.1f} MiB (budget 60)")
    print(f"  baseline           {libraries_mib():5.1f} MiB: Python with the libraries imported")
    print(f"First forecast       {first_s:5.2f} s after the start")


def measure_cycles(stage: Stage) -> None:
    pipeline, seconds = Pipeline(stage.setup.site, stage.time_s), []
    with closing(Store(stage.setup.data_dir)) as store:
        keeper = Keeper(store, pipeline)
        keeper.restore()
        for now_s in range(
            pipeline.open_s + STEP_S, pipeline.open_s + (CYCLES + 1) * STEP_S, STEP_S
        ):
            for name, values in stage.home.step(now_s, STEP_S).items():
                pipeline.observe(now_s, readings(stage.setup.wires, name, values), STEP_S)
            started = time.perf_counter()
            keeper.save(pipeline.advance(now_s))
            for message in pipeline.outlook(now_s):
                message.encoded()
            seconds.append(time.perf_counter() - started)
    print(
        f"Cycle                {statistics.median(seconds):5.2f} s: learn, store, forecast, offer"
    )
    print(f"  slowest of {CYCLES}     {max(seconds):5.2f} s (budget 1)")


def main() -> None:
    print(f"Python {platform.python_version()}, {platform.machine()}, {HISTORY_DAYS} days learnt")
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        url = f"mqtt://127.0.0.1:{port}"
        with (
            local_broker(folder, port, find_mosquitto()),
            staged(folder, url, "Europe/Vienna", habits.load_kw, habits.draw_kw) as stage,
        ):
            stage.live_history(time.time() - HISTORY_DAYS * DAY_S)
            measure_agent(stage)
            measure_cycles(stage)


if __name__ == "__main__":
    main()
