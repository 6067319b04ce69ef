"""What the running agent costs a gateway: `python -m benchmarks.footprint [--days N] [--sparse]`.

The home is the demo's, polled every 5 s, with a year in its store. The agent is measured as it
runs, and then through simulated days (`benchmarks.hurried`). It reads /proc, so it needs Linux.
"""

import argparse
import getpass
import json
import platform
import re
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

from agent.demo import habits
from agent.demo.processes import agent_command, find_mosquitto, free_port, local_broker, running
from agent.demo.site import DemoSite, serve_site
from agent.gateway.control.report import read_report
from agent.gateway.runtime.persistence import Persistence
from agent.gateway.store.backup import Backup
from agent.gateway.store.database import KEPT_QUARTERS, Row, Store
from benchmarks.hurried import memory_mib
from forecasting.core.time import DAY_S, STEP_S

LIVED_DAYS, STORED_DAYS = 28, 365
SAMPLE_S = 60
SETTLE_S, RUN_S = 5, 20
LOCAL_MQTT = '\n[local_mqtt]\nurl = "mqtt://127.0.0.1:{}"\nhome_assistant = true\n'
LIBRARIES = (
    "numpy, click, msgspec, holidays, serial, sqlite_utils, paho.mqtt.client, pymodbus.client"
)


def show(name: str, value: float, unit: str, note: str) -> None:
    print(f"{name:24}{value:7.2f} {unit:4} {note}", flush=True)


def tls_listener(folder: Path, port: int) -> str:
    """Make a self-signed certificate, and return Mosquitto's settings for a port that uses it."""
    request = "openssl req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt"
    request += " -subj /CN=broker -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    files = f"certfile {folder}/tls.crt\nkeyfile {folder}/tls.key\n"
    return f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\n{files}"


def store_a_year(demo: DemoSite) -> None:
    """Four weeks are lived, and repeated backwards. The models then learn all of it."""
    demo.simulate_history(time.time() - LIVED_DAYS * DAY_S)
    folder = demo.setup.data_dir
    with closing(Store(folder)) as store:
        lived = list(store.rows(0, store.end_s))
        for back in reversed(range(1, STORED_DAYS // LIVED_DAYS + 1)):
            store.add(Row(row.start_s - back * LIVED_DAYS * DAY_S, *row[1:]) for row in lived)
        Backup(folder).sync_with(store)
        days = (store.end_s - (store.first_from(0) or 0)) / DAY_S
    size_mb = sum(path.stat().st_blocks * 512 for path in folder.rglob("*")) / 1e6
    kept_days = KEPT_QUARTERS * STEP_S / DAY_S
    show("Store and backup", size_mb, "MB", f"with {days:.0f} days")
    show("  after ten years", size_mb * kept_days / days, "MB", "scaled to retention (budget 200)")
    with closing(sqlite3.connect(folder / "flexcast.db")) as db, db:
        db.execute("DELETE FROM states WHERE name LIKE 'model %'")
    started = time.monotonic()
    with closing(Persistence(folder, demo.setup.site, time.time())) as persistence:
        persistence.save(time.time(), (), {})
    show("Rebuilding the models", time.monotonic() - started, "s", "from that store")


def processor_s(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def measure_running(demo: DemoSite) -> float:
    """Returns the share of a core that polling takes."""

    def wait(seconds: float) -> None:
        for _ in range(round(seconds * 50)):
            demo.catch_up()
            time.sleep(0.02)

    def timed(*arguments: str) -> float:
        started = time.monotonic()
        subprocess.run([sys.executable, *arguments], stdout=subprocess.DEVNULL, check=False)
        return time.monotonic() - started

    demo.catch_up()
    started = time.monotonic()
    with running(agent_command(demo.config), demo.config.with_name("agent.log")) as agent:
        while not ((report := read_report(demo.setup.data_dir)) and report.forecasts):
            if agent.poll() is not None or time.monotonic() - started > 60:
                raise SystemExit("the agent made no forecast")
            wait(0.02)
        show("First forecast", time.monotonic() - started, "s", "after the start (budget 3)")
        wait(SETTLE_S)
        before_s, started = processor_s(agent.pid), time.monotonic()
        wait(RUN_S)
        share = (processor_s(agent.pid) - before_s) / (time.monotonic() - started)
        status = "-m", "flexcast", "status", "--config", str(demo.config)
        show("status", statistics.median(timed(*status) for _ in range(5)), "s", "(budget 0.3)")
        show("Resident memory", memory_mib("VmRSS", agent.pid), "MiB", "running")
        show("  at its peak", memory_mib("VmHWM", agent.pid), "MiB", "(budget 60)")
    code = "import sys; sys.modules['pandas'] = None; "  # sqlite-utils takes it where it finds it
    code += f"import {LIBRARIES}; print(open('/proc/self/status').read().split('VmRSS:')[1])"
    kib = int(subprocess.check_output([sys.executable, "-c", code]).split()[0])
    show("  baseline", kib / 1024, "MiB", "Python with only the libraries imported")
    return share


def measure_days(demo: DemoSite, days: int, polling_share: float, *, sparse: bool) -> None:
    """The child is fed what the devices would show, so that only the agent is in its memory."""
    command = [sys.executable, "-m", "benchmarks.hurried", str(demo.config)]
    command += ["--sparse"] * sparse
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdin and child.stdout
        start_s = int(demo.time_s // STEP_S + 1) * STEP_S
        for time_s in range(start_s, start_s + days * DAY_S + 1, SAMPLE_S):
            shown = {
                name: dict.fromkeys(demo.devices[name].profile.points) | values
                for name, values in demo.home.step(time_s, SAMPLE_S).items()
            }
            child.stdin.write(json.dumps([time_s, shown]).encode() + b"\n")
        child.stdin.close()
        found = json.load(child.stdout)
    resident = found["resident_mib"]
    show("  at its peak", found["peak_mib"], "MiB", f"in {days} simulated days (budget 60)")
    print(
        f"  {'on those days':22}", *(f"{mib:.1f}" for mib in resident[:: -(-len(resident) // 12)])
    )
    if sparse:
        return
    show("Slowest cycle", found["cycle_s"], "s", "of processor time, to learn and offer (budget 1)")
    share = polling_share + found["processor_s"] / (days * DAY_S)
    note = f"of a core, of which polling {polling_share:.2%} (budget 0.5)"
    show("Processor", 100 * share, "%", note)
    show("Written to disk", found["written"] / days / 1e6, "MB", "a day, in pages (budget 25)")
    show("Sent to the broker", found["sent"] / days / 1e6, "MB", "of MQTT a day (budget 15)")
    show("  metered", found["metered"] / days / 1e6, "MB", "of the same messages (budget 4)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=1, help="to simulate; 365 takes hours")
    parser.add_argument("--sparse", action="store_true", help="forecast daily; shows memory only")
    parser.add_argument("--two-brokers", action="store_true", help="add the household's own")
    parser.add_argument("--tls", action="store_true", help="to the first broker; needs Mosquitto")
    parser.add_argument("--holidays", metavar="REGION", help="such as AT-4")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/var/tmp") as name:  # /tmp may not be on a disk
        folder, port = Path(name), free_port()
        url, tls_port = f"mqtt://127.0.0.1:{port}", free_port()
        more_settings = tls_listener(folder, tls_port) if options.tls else ""
        (own_folder := folder / "household").mkdir()
        with (
            local_broker(folder, port, find_mosquitto(), more_settings),
            local_broker(own_folder, own_port := free_port(), find_mosquitto()),
            serve_site(folder, url, "Europe/Vienna", habits.load_kw, habits.draw_kw) as demo,
        ):
            text = demo.config.read_text() + options.two_brokers * LOCAL_MQTT.format(own_port)
            if options.tls:
                secure = f'"mqtts://127.0.0.1:{tls_port}"\nca_file = "tls.crt"'
                text = text.replace(f'"{url}"', secure)
            if options.holidays:
                text = text.replace("[site]\n", f'[site]\nholidays = "{options.holidays}"\n')
            demo.config.write_text(re.sub(r"(?m)^port = \d+$", r"\g<0>\nperiod_s = 5", text))
            assets = ", ".join(demo.setup.site.assets)
            print(f"Python {platform.python_version()}, {platform.machine()}: {assets}")
            store_a_year(demo)
            measure_days(demo, options.days, measure_running(demo), sparse=options.sparse)


if __name__ == "__main__":
    main()
