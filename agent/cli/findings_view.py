"""Verdicts and tables in the terminal."""

import textwrap
from collections.abc import Sequence

from rich.cells import cell_len, set_cell_size

from agent.analyst.report import analysis_tables, analysis_words, backtest_tables, backtest_words
from agent.analyst.report.facts import Analysis, Backtest
from agent.analyst.report.figures import Table, Verdict
from agent.cli.common import printable
from agent.cli.screen import Screen

INDENT, GAP, LONGEST_NAME = 2, 2, 20
MOST_BROKEN_DOWN = 3


def show_backtest(run: Backtest) -> None:
    screen = Screen()
    screen.line(backtest_words.scope(run))
    _show_verdict(screen, backtest_words.verdict(run), backtest_words.caveats(run))
    if not run.comparison.results:
        return
    for table in (
        backtest_tables.ranking(run),
        *backtest_tables.money(run),
        *backtest_tables.details(run),
        *backtest_tables.breakdowns(run, MOST_BROKEN_DOWN),
    ):
        _show_table(screen, table)
    if notes := backtest_words.model_notes(run):
        screen.heading("The models' notes")
        for note in notes:
            screen.line(note, indent=INDENT)


def show_analysis(found: Analysis) -> None:
    screen = Screen()
    screen.line(analysis_words.scope(found))
    for table in analysis_tables.tables(found):
        _show_table(screen, table)
    caveats = backtest_words.caveats(found.backtest) if found.backtest else []
    _show_verdict(screen, analysis_words.verdict(found), caveats)


def _show_verdict(screen: Screen, verdict: Verdict, caveats: Sequence[str]) -> None:
    screen.heading(verdict.headline)
    for sentence in verdict.sentences:
        screen.line(sentence)
    for caveat in caveats:
        screen.line((caveat, "yellow"))


def _show_table(screen: Screen, table: Table) -> None:
    screen.heading(table.title)
    rows = [table.header, *table.rows] if table.header else table.rows
    names = [_shortened(printable(row[0])) for row in rows]
    margin = max(map(cell_len, names))
    names = [set_cell_size(name, margin) for name in names]
    if table.header:
        for columns in _fitting([row[1:] for row in rows], screen.width - INDENT - margin):
            for n, (name, cells) in enumerate(zip(names, columns, strict=True)):
                screen.line((name + cells, "" if n else "dim"), indent=INDENT)
    else:
        for name, (_, value) in zip(names, rows, strict=True):
            for n, part in enumerate(textwrap.wrap(value, screen.width - INDENT - margin - GAP)):
                screen.line((" " * margin if n else name) + " " * GAP + part, indent=INDENT)
    if table.note:
        screen.line((table.note, "dim"), indent=INDENT)


def _shortened(name: str) -> str:
    """In the middle, since columns' names tend to differ at either end."""
    if cell_len(name) <= LONGEST_NAME:
        return name
    return set_cell_size(name, LONGEST_NAME - 8) + ".." + name[-6:]


def _fitting(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    """Right-aligned columns as lines of text, in as many blocks as the width demands."""
    blocks = [[""] * len(rows)]
    for column in zip(*rows, strict=True):
        size = max(map(len, column)) + GAP
        if len(blocks[-1][0]) + size > width:
            blocks.append([""] * len(rows))
        blocks[-1] = [
            line + cell.rjust(size) for line, cell in zip(blocks[-1], column, strict=True)
        ]
    return blocks
