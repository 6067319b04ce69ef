"""`flexcast status` shows how the agent is."""

import math
import time
from contextlib import suppress
from pathlib import Path

import click

from agent.cli.common import FILE, config_option, json_option, print_json
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.gateway.config.file import ConfigFile, read_config
from agent.gateway.config.place import find_zone
from agent.gateway.control.report import Report
from agent.gateway.tools.live_findings import live_findings
from agent.gateway.tools.status import add_findings, current_report, is_live

EXIT_CODES = {"online": 0, "degraded": 1, "offline": 2}
WATCH_EVERY_S = 2.0
JUDGE_EVERY_S = 20.0  # The findings take a reading of each device, so --watch spaces them out.


@click.command("status")
@config_option
@click.option("--all", "in_full", is_flag=True, help="Show everything, not just one screen.")
@click.option("--watch", is_flag=True, help="Refresh until Ctrl-C.")
@click.option(
    "--report", "page_path", type=FILE, metavar="FILE", help="Also write an HTML page of the week."
)
@json_option
def command(
    config_path: Path, in_full: bool, watch: bool, page_path: Path | None, as_json: bool
) -> int:
    """Show how the agent is, and what to do about each problem.

    Exits with 0 if it is healthy, 1 if degraded, 2 if it is not running.
    """
    config = read_config(config_path)
    if page_path and page_path.suffix.lower() not in (".html", ".htm") and page_path.is_file():
        raise UserError(f"--report would overwrite {page_path}", "name a file such as week.html")
    findings, judged = [], -math.inf
    while True:
        report = current_report(config)
        if is_live(report):
            if time.monotonic() - judged >= JUDGE_EVERY_S:
                findings, judged = live_findings(config, report), time.monotonic()
            add_findings(report, findings)
        if as_json:
            print_json(report)
        else:
            from agent.cli import status_summary, status_view

            show = status_view.show if in_full else status_summary.show
            show(report, find_zone(report.timezone), time.time(), clear=watch)
        if page_path:
            _write_page(page_path, config, report)
            page_path = None
        if not watch:
            return EXIT_CODES[report.state]
        time.sleep(WATCH_EVERY_S)
        with suppress(UserError):  # The file may be half saved.
            config = read_config(config_path)


def _write_page(path: Path, config: ConfigFile, report: Report) -> None:
    from agent.gateway.tools.page.gather import gather
    from agent.gateway.tools.page.sections import status_page

    page = status_page(gather(config, report))
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        cause = f"cannot write {path}: {error.strerror}"
        raise UserError(cause, "choose another --report") from None
    say(f"Wrote {path}")
