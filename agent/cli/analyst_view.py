"""Shows a backtest, an analysis or a forecast in the terminal."""

import textwrap
from collections.abc import Sequence

import click
import numpy as np
from rich.cells import cell_len, set_cell_size

from agent.analyst.report import analysis_text, backtest_text
from agent.analyst.runs import Analysis, Backtest, ForecastRun
from agent.cli.screen import Screen, show_chart
from agent.common.report.formatting import Table, Verdict, amount, duration
from agent.common.terminal import printable, say
from forecasting.core.arrays import Floats
from forecasting.core.model import LEVEL_NAMES
from forecasting.core.time import DAY_S, HOUR_S

INDENT, GAP, LONGEST_NAME = 2, 2, 20
MOST_BROKEN_DOWN = 3
CHART_ROWS = 10


def show_backtest(run: Backtest) -> None:
    screen = Screen()
    screen.line(backtest_text.scope(run))
    _show_verdict(screen, backtest_text.verdict(run), backtest_text.caveats(run))
    if not run.results:
        return
    scores = backtest_text.ranking(run), *backtest_text.money(run), *backtest_text.details(run)
    for table in (*scores, *backtest_text.breakdowns(run, MOST_BROKEN_DOWN)):
        _show_table(screen, table)
    if notes := backtest_text.model_notes(run):
        screen.heading("The models' notes")
        for note in notes:
            screen.line(note, indent=INDENT)


def show_analysis(found: Analysis) -> None:
    screen = Screen()
    screen.line(analysis_text.scope(found))
    for table in analysis_text.tables(found):
        _show_table(screen, table)
    caveats = backtest_text.caveats(found.backtest) if found.backtest else []
    _show_verdict(screen, analysis_text.verdict(found), caveats)


def _show_verdict(screen: Screen, verdict: Verdict, caveats: Sequence[str]) -> None:
    screen.heading(verdict.headline)
    for sentence in verdict.sentences:
        screen.line(sentence)
    for caveat in caveats:
        screen.line((caveat, "yellow"))


def _show_table(screen: Screen, table: Table) -> None:
    screen.heading(table.title)
    rows = [table.header, *table.rows] if table.header else table.rows
    names = [_shorten(printable(row[0])) for row in rows]
    margin = max(map(cell_len, names))
    names = [set_cell_size(name, margin) for name in names]
    if table.header:
        for columns in _wrap_columns([row[1:] for row in rows], screen.width - INDENT - margin):
            for n, (name, cells) in enumerate(zip(names, columns, strict=True)):
                screen.line((name + cells, "" if n else "dim"), indent=INDENT)
    else:
        for name, (_, value) in zip(names, rows, strict=True):
            for n, part in enumerate(textwrap.wrap(value, screen.width - INDENT - margin - GAP)):
                screen.line((" " * margin if n else name) + " " * GAP + part, indent=INDENT)
    if table.note:
        screen.line((table.note, "dim"), indent=INDENT)


def _shorten(name: str) -> str:
    """Cut a long name in the middle, since column names tend to differ at either end."""
    if cell_len(name) <= LONGEST_NAME:
        return name
    return set_cell_size(name, LONGEST_NAME - 8) + ".." + name[-6:]


def _wrap_columns(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    """Return right-aligned columns as lines of text, in as many blocks as the width demands."""
    blocks = [[""] * len(rows)]
    for column in zip(*rows, strict=True):
        size = max(map(len, column)) + GAP
        if len(blocks[-1][0]) + size > width:
            blocks.append([""] * len(rows))
        blocks[-1] = [
            line + cell.rjust(size) for line, cell in zip(blocks[-1], column, strict=True)
        ]
    return blocks


def print_forecast_csv(run: ForecastRun) -> None:
    forecast, parts = run.forecast, run.parts
    click.echo(",".join(("time", "mean", *LEVEL_NAMES, *parts)))
    rows = np.column_stack([forecast.mean, forecast.quantiles, *parts.values()])
    for step, row in enumerate(rows):
        click.echo(",".join((run.local(step).isoformat(), *(f"{value:.6g}" for value in row))))
    for remark in _remarks(run):
        say(f"note: {remark}")


def show_forecast(run: ForecastRun) -> None:
    screen, task, forecast, start = Screen(), run.task, run.forecast, run.local(0)
    unit, step_s = task.unit, task.series.step_s
    span_s = len(forecast.mean) * step_s
    screen.line((f"{task.column} from {start:%a %Y-%m-%d %H:%M %Z}", "bold"))
    screen.line("Bars are means; shading is the 95% quantile.")
    upper = forecast.quantiles[:, -1].tolist()
    show_chart(screen, forecast.mean.tolist(), upper, unit, start, CHART_ROWS, span_s)
    if unit.endswith("W"):
        for length_s in sorted({min(DAY_S, span_s), span_s}):
            low, middle, high = forecast.totals[length_s // step_s - 1] * step_s / HOUR_S
            screen.line(
                f"Next {duration(length_s)}: {middle:.1f} {unit}h "
                f"(90% between {low:.1f} and {high:.1f})"
            )
    if run.response is not None:
        screen.line(_describe_response(run, run.response))
    for remark in _remarks(run):
        screen.line(remark)


def _describe_response(run: ForecastRun, response: Floats) -> str:
    unit, total = run.task.unit, float(run.forecast.mean.mean())
    answer, most = float(response.mean()), int(np.abs(response).argmax())
    said = (
        f"The mean of {amount(total, unit)} is {amount(total - answer, unit)} uninfluenced, "
        f"and {amount(answer, unit, '+')} in response to prices."
    )
    if response.any():
        size = amount(float(response[most]), unit, "+")
        said += f" The largest response is {size}, on {run.local(most):%a at %H:%M}."
    return said


def _remarks(run: ForecastRun) -> list[str]:
    perfect = [f"{name} was taken as a perfect forecast." for name in run.model.inputs]
    return perfect + run.model.notes()
