"""`flexcast analyze` describes a series and how predictable it is."""

from pathlib import Path
from typing import Any

import click

from agent.analyst.files.writing import check_outputs, write_report
from agent.analyst.prices import load_markets
from agent.analyst.report.json_results import analysis_json
from agent.analyst.report.pages import analysis_page
from agent.analyst.runs import run_analysis
from agent.analyst.task import load_task
from agent.cli.analyst_options import price_options, report_option, series_options
from agent.cli.analyst_view import show_analysis
from agent.cli.common import json_option, print_json


@click.command("analyze")
@series_options
@price_options
@report_option
@json_option
def command(
    price_files: dict[str, Path], report: Path | None, as_json: bool, **options: Any
) -> None:
    """Say what a series is like, and how predictable.

    Its dependence on temperature and prices is tested for those given by --with or as files.
    """
    check_outputs({"--report": report}, [options["file"], *price_files.values()])
    found = run_analysis(load_task(**options), load_markets(price_files, options["hints"]))
    if report:
        write_report(report, analysis_page(found))
    if as_json:
        print_json(analysis_json(found))
    else:
        show_analysis(found)
