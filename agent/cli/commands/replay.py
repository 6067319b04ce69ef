import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import msgspec
import numpy as np

from agent.analyst.files import words
from agent.analyst.files.series import say_how_read
from agent.analyst.files.sheet import Hints, Sheet, load_sheet
from agent.analyst.files.site_series import Table, read_site_series, with_series_names
from agent.analyst.files.spans import duration
from agent.cli.common import FILE, config_option, duration_s
from agent.cli.file_options import file_options
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.replay import Row, replay
from drivers.settings import suggest
from forecasting.core.time import STEP_S


@click.command("replay")
@click.argument("log", type=FILE, metavar="READINGS.csv")
@config_option
@click.option(
    "--every",
    default="15m",
    show_default=True,
    callback=duration_s,
    help="Time between forecasts and offers. Learning is not affected.",
)
@click.option("--series", metavar="NAME", help="For a portal's export: the series that it holds.")
@click.option("--column", help="With --series: its column, register or sensor.")
@file_options
@click.option("--json", "_json", is_flag=True, help="The output is JSON lines anyway.")
def command(
    log: Path,
    config_path: Path,
    every: int,
    series: str | None,
    column: str | None,
    hints: Hints,
    _json: bool,
) -> None:
    """Run a log through the pipeline, and print every message.

    The log has a time column, then one per series, such as boiler.power_kw. No store, device or
    broker is touched.
    """
    if every == 0 or every % STEP_S:
        raise click.BadParameter("it must be a multiple of 15m", param_hint="--every")
    if (column or hints.unit) and not series:
        raise click.UsageError("--column and --unit go with --series")
    site = load_site(read_config(config_path))
    known = [asset.series(name) for asset in site.build_assets() for name in asset.reads]
    if series and series not in known:
        raise UserError(f"no asset reads {series}", suggest(series, known))
    hints = replace(hints, zone=hints.zone or site.calendar.zone)
    sheet = with_series_names(load_sheet(log, hints), known)
    table = _export(sheet, hints, site, series, column) if series else _log(sheet, hints, known)
    _note_absent(site, set(table.columns))
    for message in replay(site, _rows(table), table.spacing_s, every):
        sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")


def _export(sheet: Sheet, hints: Hints, site: Site, name: str, column: str | None) -> Table:
    reading, series, _ = read_site_series(
        sheet, hints, name, site.assets[name.partition(".")[0]].kind, column
    )
    say_how_read(reading, series, hints.zone)
    times = series.start_s + STEP_S * np.arange(len(series.values), dtype=float)
    return Table(times, {name: series.values}, {name: np.ones(len(times), bool)})


def _log(sheet: Sheet, hints: Hints, known: list[str]) -> Table:
    found = [column for column in sheet.columns if column.name in known]
    unknown = [column.name for column in sheet.columns if column.name not in known]
    for column in found:
        is_stated = column.unit_source in ("the cells", "the row of units")
        if is_stated and column.unit != words.unit_in(column.name):
            cause = f"{sheet.file} gives {column.name} in {column.unit}"
            raise UserError(cause, "convert it, or play it alone with --series")
    if not found:
        remedy = f"name them such as {known[0]}, or say what it holds with --series"
        raise UserError(f"{sheet.file} has no column of this site", remedy)
    table = Table.of(found)
    marks_ends = (hints.stamps or sheet.side) == "end"
    left_out = ", ".join(f"{n} {why}" for why, n in (sheet.left_out + table.left_out).items())
    say(
        f"Read {sheet.file}: {len(table.times)} rows of {len(found)} series in their names' units, "
        f"usually {duration(round(table.spacing_s))} apart; zone: {sheet.zone}; stamps mark "
        f"{'ends' if marks_ends else 'readings'}; rows left out: {left_out or 'none'}"
    )
    for note in sheet.notes:
        say(f"note: {note}")
    if unknown:
        say(f"note: no asset reads these columns, so they are left out: {', '.join(unknown)}")
    return replace(table, times=table.times - table.spacing_s * marks_ends)


def _note_absent(site: Site, present: set[str]) -> None:
    for asset in site.build_assets():
        for group in asset.needs:
            if not present.intersection(map(asset.series, group)):
                say(f"note: the log lacks {asset.series(group[0])}, so {asset.name} will be stale")


def _rows(table: Table) -> Iterator[Row]:
    for at, time_s in enumerate(table.times.tolist()):
        cells = {
            name: float(each[at]) for name, each in table.columns.items() if table.present[name][at]
        }
        yield time_s, {name: cell if cell == cell else None for name, cell in cells.items()}
