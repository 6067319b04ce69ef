import time
from pathlib import Path

import click
import msgspec

from agent import __version__
from agent.cli.common import config_option, json_option, print_json
from agent.config.file import ConfigFile, read_config
from agent.config.zone import find_zone
from agent.live.control import NoAnswer, StatusRequest, ask
from agent.live.report import Report, read_report
from agent.site.messages import Problem
from drivers.errors import SettingsFault

EXIT_CODES = {"online": 0, "degraded": 1, "offline": 2}
ANSWER_TIMEOUT_S = 3.0
WATCH_EVERY_S = 2.0


@click.command("status")
@config_option
@click.option("--watch", is_flag=True, help="Refresh until Ctrl-C.")
@json_option
def command(config_path: Path, watch: bool, as_json: bool) -> int:
    """Show how the agent is, and what to do about each problem.

    Exits with 0 if it is healthy, 1 if degraded, 2 if it is not running.
    """
    config = read_config(config_path)
    while True:
        report = _current(config)
        if as_json:
            print_json(report)
        else:
            from agent.cli.status_view import show

            show(report, find_zone(report.timezone), time.time(), clear=watch)
        if not watch:
            return EXIT_CODES[report.state]
        time.sleep(WATCH_EVERY_S)


def _current(config: ConfigFile) -> Report:
    try:
        answer = ask(config.data_dir, StatusRequest(), ANSWER_TIMEOUT_S)
    except NoAnswer:
        report = _last_known(config)
        report.state = "degraded"
        remedy = "restart it: sudo systemctl restart flexcast"
        report.problems.insert(0, Problem("agent", "it is running, but does not answer", remedy))
        return report
    if answer:
        return msgspec.json.decode(answer, type=Report)
    report = _last_known(config)
    report.problems.insert(0, _why_not_running(config))
    return report


def _last_known(config: ConfigFile) -> Report:
    report = read_report(config.data_dir)
    if report is None:
        return Report("offline", __version__, [], config.site.id, config.site.timezone)
    report.state = "offline"
    # Nobody is polling, so "up" and "connected" would be claims without a basis.
    for part in (*report.devices.values(), report.broker):
        if part and part.state not in ("down", "lost"):
            part.state = "unknown"
    return report


def _why_not_running(config: ConfigFile) -> Problem:
    # Slow to import, and needed only here.
    from agent.config.setup import load_setup
    from agent.config.weather import load_weather

    try:
        load_setup(config)
        load_weather(config)
    except SettingsFault as fault:
        return Problem("agent", f"it cannot start: {fault.cause}", fault.remedy)
    remedy = (
        "start it with `sudo systemctl start flexcast` or `flexcast run`; "
        "if it stopped by itself, `journalctl -u flexcast` says why"
    )
    return Problem("agent", "it is not running", remedy)
