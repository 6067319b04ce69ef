"""`flexcast demo`: runs the real agent on the simulated home, and tells what it does."""

import os
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import click
import msgspec

from agent.analyst.files.series import say_how_read
from agent.analyst.files.sheet import Hints, load_sheet
from agent.analyst.files.writing import write_report
from agent.cli.common import FILE, json_option, print_json
from agent.cli.demo_view import LiveLog, show_live_help, show_message
from agent.cli.file_options import file_options
from agent.cli.screen import Screen
from agent.cli.story_view import show_page, show_story
from agent.common.contract.site import topic
from agent.common.errors import UserError
from agent.common.mqtt.settings import MqttSettings, build_brokers
from agent.common.report.formatting import plural
from agent.common.terminal import printable, say, show_progress, stop_on_signal
from agent.demo import habits, processes
from agent.demo.live import LiveAgent
from agent.demo.page import demo_page
from agent.demo.recording import Recording
from agent.demo.samples import make_samples, write_sample
from agent.demo.site import SITE, DemoSite, serve_site, split_login
from agent.demo.story import Published, Story, play_story
from agent.demo.subscriber import Subscriber
from agent.gateway.config.file import read_config
from agent.gateway.config.place import find_zone
from agent.gateway.pipeline.pipeline import Pipeline
from agent.gateway.tools.page.gather import gather
from agent.gateway.tools.status import current_report
from forecasting.core.calendar import Calendar
from forecasting.core.time import DAY_S, HOUR_S

HISTORY_DAYS = 28
DEFAULT_ZONE = "Europe/Vienna"
DEFAULT_PAGE = "flexcast-demo.html"


@click.command("demo")
@click.option("--load", type=FILE, metavar="FILE", help="Play this measured load (time,power_kw).")
@click.option("--draws", type=FILE, metavar="FILE", help="Play this hot-water use (time,draw_kw).")
@click.option("--column", help="The column of --load, or else of --draws.")
@file_options
@click.option(
    "--broker", metavar="URL", help="Publish to your broker: mqtt://[user:password@]host:port"
)
@click.option("--live", is_flag=True, help="Keep running until Ctrl-C.")
@click.option("--all", "shows_all", is_flag=True, help="Show every topic in place of the story.")
@click.option(
    "--report", type=FILE, metavar="FILE", help=f"Write the page here.  [default: {DEFAULT_PAGE}]"
)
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
    shows_all: bool,
    report: Path | None,
    samples: Path | None,
    as_json: bool,
) -> None:
    """Run the real agent on a simulated home, from forecast to settlement.

    The home's zone is --timezone, else the files' own, else Europe/Vienna.
    """
    if samples:
        if load or draws or broker or live or report:
            raise click.UsageError("--samples only writes files, and goes with --timezone alone")
        _write_samples(samples, Calendar(hints.zone or find_zone(DEFAULT_ZONE)), as_json=as_json)
        return
    if report and report.suffix.lower() not in (".html", ".htm") and report.is_file():
        raise UserError(f"--report would overwrite {report}", "name a file such as demo.html")
    stopping = stop_on_signal()
    if broker:  # Check it now, or a mistake would be blamed on the demo's configuration file.
        build_brokers(MqttSettings(split_login(broker)[0]), Path())
    load_kw, draws_kw = _read_recordings(load, draws, column, hints)
    recordings = [each for each in (load_kw, draws_kw) if each]
    timezone = str(hints.zone or (_zone_of(recordings[0]) if recordings else DEFAULT_ZONE))
    zone, now_s = find_zone(timezone), time.time()
    offset_s = Calendar(zone).offset_s(now_s)
    starts = [each.move_to(now_s + offset_s) - offset_s for each in recordings]
    start_s = max([now_s - HISTORY_DAYS * DAY_S, *starts])
    days = round((now_s - start_s) / DAY_S)
    tells_story, screen = not (as_json or shows_all), Screen()

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="flexcast-demo-")))
        broker, broker_name = (broker, "yours") if broker else _start_broker(stack, folder)
        sources = load_kw or habits.load_kw, draws_kw or habits.draw_kw
        site = stack.enter_context(serve_site(folder, broker, timezone, *sources))
        subscriber = Subscriber(site.setup.brokers[0], topic(SITE, "#"))
        stack.enter_context(subscriber.running())
        for recording in recordings:
            say_how_read(recording.reading, recording.series, hints.zone)
        if not tells_story:
            _list_servers(site, broker_name)
        say(f"Learning from {plural(days, 'day')} of a simulated home ...")
        pipeline = _learn(site, start_s, stopping)
        ahead = site.fork()
        topics = {each.topic for each in pipeline.outlook(site.time_s)}
        topics |= {topic(SITE, "status"), topic(SITE, "measurement")}

        agent = LiveAgent(site, subscriber, stopping, is_patient=live)
        stack.enter_context(agent.running())
        show = _print_message if as_json else partial(show_message, screen, zone=zone)
        payloads = agent.collect(topics, None if tells_story else show)
        if stopping.is_set():
            return
        if report or not as_json:
            files = {"household's load": load, "use of hot water": draws}
            measured = {what: file.name for what, file in files.items() if file}
            story = play_story(ahead, pipeline, Published.of(payloads), days, measured)
            if tells_story:
                show_story(screen, story)
            elif not as_json:
                _show_sale(screen, story)
            page = _write_page(site, story, report)
            if not as_json:
                show_page(screen, page)
        if live:
            show_live_help(site)
            agent.follow(LiveLog(screen, zone).show if tells_story else show)


def _read_recordings(
    load: Path | None, draws: Path | None, column: str | None, hints: Hints
) -> tuple[Recording | None, Recording | None]:
    load_kw = draws_kw = None
    if load:
        load_kw = Recording(load_sheet(load, hints), hints, "power_kw", column)
    if draws:
        # With both files, the file options describe the load, and only the zone applies to both.
        own, name = (Hints(hints.zone), None) if load else (hints, column)
        draws_kw = Recording(load_sheet(draws, own), own, "draw_kw", name)
    return load_kw, draws_kw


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


def _start_broker(stack: ExitStack, folder: Path) -> tuple[str, str]:
    """Start a broker on loopback, and return its URL and its name."""
    port, mosquitto = processes.free_port(), processes.find_mosquitto()
    stack.enter_context(processes.local_broker(folder, port, mosquitto))
    return f"mqtt://127.0.0.1:{port}", "Mosquitto" if mosquitto else "amqtt"


def _learn(site: DemoSite, start_s: float, stopping: threading.Event) -> Pipeline:
    """Simulate the home's history, and end the command if it is stopped meanwhile."""
    with show_progress("Learning") as show:

        def progress(share: float) -> None:
            if stopping.is_set():
                raise click.exceptions.Exit
            if sys.stderr.isatty():  # In a log, a slow machine's lines would lengthen the story.
                show(share)

        return site.simulate_history(start_s, progress)


def _list_servers(site: DemoSite, broker_name: str) -> None:
    say("This home is simulated. Its Modbus servers, the agent and the broker are real.")
    for name, device in site.setup.devices.items():
        say(f"  {name:9}{device.profile.name} at {device.link}")
    say(f"  {'broker':9}{broker_name} at {site.setup.brokers[0]}")


def _write_page(site: DemoSite, story: Story, path: Path | None) -> Path:
    """Write the page, and return where. By default that is this folder, if it can be written to."""
    if path is None:
        folder = Path() if os.access(".", os.W_OK) else Path(tempfile.mkdtemp(prefix="flexcast-"))
        path = folder / DEFAULT_PAGE
    config = read_config(site.config)
    write_report(path, demo_page(story, gather(config, current_report(config))))
    return path


def _print_message(name: str, payload: bytes) -> None:
    print_json({"topic": name, "payload": msgspec.Raw(msgspec.json.format(payload, indent=-1))})


def _show_sale(screen: Screen, story: Story) -> None:
    """Show the messages of the offer that was taken, without the signal's renewals."""
    if not story.sale:
        return
    screen.heading("An offer is taken. The clock runs fast, so these do not pass the broker:")
    renewals = story.sale.signals[1:-1]
    for message in story.sale.messages:
        if message.payload not in renewals:
            show_message(screen, message.topic, message.encoded(), story.zone)
