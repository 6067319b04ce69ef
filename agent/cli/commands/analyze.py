from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.analyst.files.outputs import check_outputs, writing
from agent.analyst.report.analysis_page import analysis_page
from agent.analyst.report.facts import Analysis, Backtest
from agent.cli.common import json_option, print_json, say
from agent.cli.findings_json import analysis_json
from agent.cli.findings_view import show_analysis
from agent.cli.price_options import load_markets, price_options
from agent.cli.series_options import Task, load_task, report_option, series_options
from agent.cli.trials import try_models
from forecasting.core.model import OUTDOOR, PRICE
from forecasting.core.series import Series
from forecasting.core.time import DAY_S
from forecasting.evaluation import origins
from forecasting.evaluation.analysis.summary import summarise
from forecasting.reference.registry import DEFAULT_MODEL

# The trial of the default model, in days. It takes the end of a longer series.
HORIZON, SHORTEST_WARMUP, WARMUP, LONGEST_TRIAL = 2, 7, 56, 56 + 365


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
    found = Analysis(task.source, portrait, _try_default_model(task))
    used = {OUTDOOR, *prices, *(found.backtest.perfect if found.backtest else ())}
    for name in sorted(task.inputs.keys() - used):
        say(f"note: no use is made of {name}, which is neither {OUTDOOR} nor a price")
    if report:
        page = analysis_page(found)
        with writing(report, "--report") as file:
            file.write(page)
    if as_json:
        print_json(analysis_json(found))
    else:
        show_analysis(found)


def _try_default_model(task: Task) -> Backtest | None:
    whole, per_day = task.series, DAY_S // task.series.step_s
    known = np.flatnonzero(np.isfinite(whole.values))
    end = int(known[-1]) + 1
    part = slice(max(int(known[0]), end - LONGEST_TRIAL * per_day), end)
    series = Series(whole.time_s(part.start), whole.step_s, whole.values[part])
    inputs = {name: values[part] for name, values in task.inputs.items()}
    warmup = min(len(series.values) // per_day // 2, WARMUP)
    if warmup < SHORTEST_WARMUP:
        return None
    steps = HORIZON * per_day
    starts = origins.spaced(series, warmup * per_day, origins.default_spacing(series), steps)
    models = {DEFAULT_MODEL.name: DEFAULT_MODEL(task.subject)}
    return try_models(replace(task, series=series, inputs=inputs), models, starts, steps)[0]
