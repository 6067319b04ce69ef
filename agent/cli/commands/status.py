"""`flexcast status` shows how the agent is."""

import time
from pathlib import Path

import click

from agent.cli.common import config_option, json_option, print_json
from agent.gateway.config.file import read_config
from agent.gateway.config.place import find_zone
from agent.gateway.tools.status import current_report

EXIT_CODES = {"online": 0, "degraded": 1, "offline": 2}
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
        report = current_report(config)
        if as_json:
            print_json(report)
        else:
            from agent.cli.status_view import show

            show(report, find_zone(report.timezone), time.time(), clear=watch)
        if not watch:
            return EXIT_CODES[report.state]
        time.sleep(WATCH_EVERY_S)
