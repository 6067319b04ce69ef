from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.analyst.files.writing import check_outputs, open_output
from agent.analyst.prices import load_markets
from agent.analyst.report.analysis_page import analysis_page
from agent.analyst.report.json_results import analysis_json
from agent.analyst.report.results import Analysis
from agent.analyst.runs import _backtest_default_model
from agent.analyst.task import load_task
from agent.cli.analyst_options import price_options, report_option, series_options
from agent.cli.analyst_view import show_analysis
from agent.cli.common import json_option, print_json
from agent.common.terminal import say
from forecasting.core.model import OUTDOOR, PRICE
from forecasting.evaluation.analysis.summary import summarise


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
    task = load_task(**options)
    prices = {name: values for name, values in task.inputs.items() if name.startswith(PRICE)}
    for name, market in load_markets(price_files, options["hints"]).items():
        beside = market.beside(task)
        if np.isfinite(beside + task.series.values).any():
            prices[name] = beside
        else:
            say(f"note: {market.path} does not overlap the series")
    portrait = summarise(task.series, task.source.days, task.inputs.get(OUTDOOR), prices)
    found = Analysis(task.source, portrait, _backtest_default_model(task))
    used = {OUTDOOR, *prices, *(found.backtest.perfect if found.backtest else ())}
    for name in sorted(task.inputs.keys() - used):
        say(f"note: no use is made of {name}, which is neither {OUTDOOR} nor a price")
    if report:
        page = analysis_page(found)
        with open_output(report, "--report") as file:
            file.write(page)
    if as_json:
        print_json(analysis_json(found))
    else:
        show_analysis(found)
