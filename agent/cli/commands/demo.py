"""`flexcast demo`: runs the real agent on the simulated home, and shows what it publishes."""

import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import click
import msgspec

from agent.analyst.files.series import say_how_read
from agent.analyst.files.sheet import Hints, load_sheet
from agent.cli.common import FILE, json_option, print_json
from agent.cli.demo_view import show_message
from agent.cli.file_options import file_options
from agent.cli.screen import Screen
from agent.common.contract.site import topic
from agent.common.errors import UserError
from agent.common.mqtt.session import Session
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.common.terminal import printable, say, stop_on_signal
from agent.demo import habits, processes
from agent.demo.recording import Recording
from agent.demo.samples import make_samples, write_sample
from agent.demo.site import SITE, DemoSite, serve_site, split_login
from agent.gateway.config.place import find_zone
from agent.gateway.pipeline.pipeline import Pipeline
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S

HISTORY_DAYS = 28
DEFAULT_ZONE = "Europe/Vienna"
ARRIVAL_TIMEOUT_S = 60.0


@click.command("demo")
@click.option("--load", type=FILE, metavar="FILE", help="Play this measured load (time,power_kw).")
@click.option("--draws", type=FILE, metavar="FILE", help="Play this hot-water use (time,draw_kw).")
@click.option("--column", help="The column of --load, or else of --draws.")
@file_options
@click.option(
    "--broker", metavar="URL", help="Publish to your broker: mqtt://[user:password@]host:port"
)
@click.option("--live", is_flag=True, help="Keep running until Ctrl-C.")
@click.option(
    "--samples", type=FILE, metavar="DIR", help="Only write the files that the examples read."
)
@json_option
def command(
    load: Path | None,
    draws: Path | None,
    column: str | None,
    hints: Hints,
    broker: str | None,
    live: bool,
    samples: Path | None,
    as_json: bool,
) -> None:
    """Run the real agent on a simulated home, and show its messages.

    The home's zone is --timezone, else the files' own, else Europe/Vienna.
    """
    if samples:
        if load or draws or broker or live:
            raise click.UsageError("--samples only writes files, and goes with --timezone alone")
        _write_samples(samples, Calendar(hints.zone or find_zone(DEFAULT_ZONE)), as_json=as_json)
        return
    stopping = stop_on_signal()
    if broker:  # Check it now, or a mistake would be blamed on the demo's configuration file.
        build_brokers(MqttSettings(split_login(broker)[0]), Path())
    load_kw = draws_kw = None
    if load:
        load_kw = Recording(load_sheet(load, hints), hints, "power_kw", column)
    if draws:
        # With both files, the file options describe the load, and only the zone applies to both.
        own, name = (Hints(hints.zone), None) if load else (hints, column)
        draws_kw = Recording(load_sheet(draws, own), own, "draw_kw", name)
    recordings = [each for each in (load_kw, draws_kw) if each]
    timezone = str(hints.zone or (_zone_of(recordings[0]) if recordings else DEFAULT_ZONE))
    zone, now_s = find_zone(timezone), time.time()
    offset_s = Calendar(zone).offset_s(now_s)
    starts = [each.move_to(now_s + offset_s) - offset_s for each in recordings]
    start_s = max([now_s - HISTORY_DAYS * DAY_S, *starts])

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flexcast-demo-")))
        broker_name = "yours"
        if broker is None:
            port, mosquitto = processes.free_port(), processes.find_mosquitto()
            stack.enter_context(processes.local_broker(folder, port, mosquitto))
            broker, broker_name = f"mqtt://127.0.0.1:{port}", "Mosquitto" if mosquitto else "amqtt"
        sources = load_kw or habits.load_kw, draws_kw or habits.draw_kw
        site = stack.enter_context(serve_site(folder, broker, timezone, *sources))
        subscriber = f"flexcast-demo-{os.getpid()}"
        Session(site.setup.brokers[0], subscriber).close()  # A bad broker fails at once.
        for recording in recordings:
            say_how_read(recording.reading, recording.series, hints.zone)
        _introduce(site, broker_name, load, draws)
        say(f"Learning from its last {(now_s - start_s) / DAY_S:.0f} days ...")
        site.simulate_history(start_s)

        screen = Screen()

        def receive(name: str, payload: bytes) -> None:
            if as_json:
                print_json({"topic": name, "payload": msgspec.Raw(payload)})
            else:
                show_message(screen, name, payload, zone)

        session = stack.enter_context(closing(Session(site.setup.brokers[0], subscriber)))
        say("Starting the agent. In its charts, bars are means and shading is the 95% quantile.")
        _listen(site, session, receive, stopping, live=live)


def _write_samples(folder: Path, calendar: Calendar, *, as_json: bool) -> None:
    is_new = {each: write_sample(folder, each) for each in make_samples(calendar, time.time())}
    if as_json:
        written = [str(folder / each.name) for each in is_new if is_new[each]]
        kept = [str(folder / each.name) for each in is_new if not is_new[each]]
        print_json({"written": written, "kept": kept})
        return
    click.echo(printable(f"Samples of a simulated home, in {folder}:"))
    for sample in is_new:
        about = sample.about if is_new[sample] else "is there already, and is left as it is"
        click.echo(f"  {sample.name:15}{about}")


def _zone_of(recording: Recording) -> str:
    """Return the name of a zone with the recording's last offset from UTC."""
    hours, rest = divmod(recording.last_offset_s, HOUR_S)
    # The sign in these names is the reverse of the usual one.
    return f"Etc/GMT{-hours:+d}" if hours and not rest and -12 <= hours <= 14 else "UTC"


def _introduce(site: DemoSite, broker_name: str, load: Path | None, draws: Path | None) -> None:
    say("This home is simulated. Its Modbus servers, the agent and the broker are real.")
    for what, path in (("inflexible load", load), ("hot-water use", draws)):
        if path:
            say(f"Its {what} is measured: the last weeks of {path.name}.")
    for name, device in site.setup.devices.items():
        say(f"  {name:9}{device.profile.name} at {device.link}")
    say(f"  {'broker':9}{broker_name} at {site.setup.brokers[0]}")


def _listen(
    site: DemoSite,
    session: Session,
    receive: Callable[[str, bytes], None],
    stopping: threading.Event,
    *,
    live: bool,
) -> None:
    """Run the agent until each of its topics has arrived, or with `live` until it is stopped."""
    outlook = Pipeline(site.setup.site, site.time_s).outlook(site.time_s)
    awaited = {each.topic for each in outlook} | {topic(SITE, "status"), topic(SITE, "measurement")}

    def arrived(name: str, payload: bytes) -> None:
        awaited.discard(name)
        receive(name, payload)

    session.subscribe(topic(SITE, "#"), arrived)
    log, deadline = site.config.with_name("agent.log"), time.monotonic() + ARRIVAL_TIMEOUT_S

    def serve(agent: subprocess.Popen[bytes]) -> None:
        site.catch_up()
        session.serve(0.2)
        late = awaited and time.monotonic() > deadline
        if (late or agent.poll() is not None) and not stopping.is_set():
            cause = f"the agent is silent ({processes.last_log_line(log)})"
            raise UserError(cause, "check the broker, and try again")

    with processes.running(processes.agent_command(site.config), log) as agent:
        while awaited and not stopping.is_set():
            serve(agent)
        if live:
            broker = site.setup.brokers[0]
            say("")
            say("New messages follow every quarter hour; Ctrl-C ends it. In another terminal:")
            say(f"  flexcast status --config {site.config}")
            say(f"  mosquitto_sub -h {broker.host} -p {broker.port} -t '{topic(SITE, '#')}' -v")
        while live and not stopping.is_set():
            serve(agent)
