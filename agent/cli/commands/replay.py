"""`flexcast replay` runs a log through the gateway's pipeline."""

import codecs
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import click
import msgspec
import numpy as np

from agent.analyst.files.series import say_how_read
from agent.analyst.files.sheet import Hints, Sheet, load_sheet
from agent.analyst.files.site_series import Table, read_log, read_site_series, with_series_names
from agent.cli.common import FILE, config_option, duration_option
from agent.cli.file_options import file_options
from agent.common.contract.site import moment
from agent.common.errors import UserError
from agent.common.terminal import say
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.input_lines import LARGEST_BYTES, LONGEST_LINE_BYTES, read_inputs
from agent.gateway.pipeline.interactive import InteractiveReplay
from agent.gateway.pipeline.replay import Input, Row, replay
from drivers.settings import suggest
from forecasting.core.arrays import to_plain
from forecasting.core.time import STEP_S

BLOCK_ROWS = 1024


@click.command("replay")
@click.argument("log", type=FILE, metavar="READINGS.csv", required=False)
@config_option
@duration_option("--every", "15m", "Time between forecasts and offers. Learning is not affected.")
@click.option(
    "--inputs", type=FILE, metavar="FILE", help="Prices, weather and notices, as lines of JSON."
)
@click.option("--interactive", is_flag=True, help="Answer lines of JSON from standard input.")
@click.option("--series", metavar="NAME", help="For a portal's export: the series that it holds.")
@click.option("--column", help="With --series: its column, register or sensor.")
@file_options
@click.option("--json", "_json", is_flag=True, help="The output is JSON lines anyway.")
def command(
    log: Path | None,
    config_path: Path,
    every: int,
    inputs: Path | None,
    interactive: bool,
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
    if interactive and (log or inputs or series):
        raise click.UsageError("--interactive reads standard input, and takes no file")
    if not (interactive or log):
        raise click.UsageError("give READINGS.csv, or --interactive")
    site = load_site(read_config(config_path))
    if not log:
        _answer_lines(InteractiveReplay(site, every, _note_refusal))
        return
    known = [asset.series(name) for asset in site.build_assets() for name in asset.reads]
    if series and series not in known:
        raise UserError(f"no asset reads {series}", suggest(series, known))
    received = _read_inputs(inputs) if inputs else []
    hints = replace(hints, zone=hints.zone or site.calendar.zone)
    sheet = with_series_names(load_sheet(log, hints), known)
    table = (
        _read_export(sheet, hints, site, series, column)
        if series
        else read_log(sheet, hints, known)
    )
    _note_absent(site, set(table.columns))
    for message in replay(site, _rows(table), table.spacing_s, every, received, _note_refusal):
        sys.stdout.buffer.write(msgspec.json.encode(message) + b"\n")


def _answer_lines(run: InteractiveReplay) -> None:
    """Answer every line, even a bad one, with an empty line last, since the caller waits for it."""
    number, out = 0, sys.stdout.buffer
    while line := sys.stdin.buffer.readline(LONGEST_LINE_BYTES + 1):
        number, rest = number + 1, line
        while rest and not rest.endswith(b"\n"):
            rest = sys.stdin.buffer.readline(LONGEST_LINE_BYTES)
        try:
            for message in run.answer(line.removeprefix(codecs.BOM_UTF8)) if line.strip() else ():
                out.write(msgspec.json.encode(message) + b"\n")
        except UserError as fault:
            say(f"note: line {number} is ignored: {fault}")
        out.write(b"\n")
        out.flush()


def _read_inputs(path: Path) -> list[Input]:
    try:
        with path.open("rb") as file:
            return read_inputs(file.read(LARGEST_BYTES + 1))
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}", "check --inputs") from None


def _note_refusal(refused: Input, fault: UserError) -> None:
    say(f"note: input/{refused.topic} at {moment(refused.time_s):%FT%TZ} is refused: {fault}")


def _read_export(sheet: Sheet, hints: Hints, site: Site, name: str, column: str | None) -> Table:
    reading, series, _ = read_site_series(
        sheet, hints, name, site.assets[name.partition(".")[0]].kind, column
    )
    say_how_read(reading, series, hints.zone)
    times = series.start_s + STEP_S * np.arange(len(series.values), dtype=float)
    return Table(times, {name: series.values}, {name: np.ones(len(times), bool)})


def _note_absent(site: Site, present: set[str]) -> None:
    for asset in site.build_assets():
        for group in asset.needs:
            if not present.intersection(map(asset.series, group)):
                say(f"note: the log lacks {asset.series(group[0])}, so {asset.name} will be stale")
        for key, quantities in asset.reported_settings.items():
            if not present.intersection(map(asset.series, quantities)):
                raise UserError(
                    f"assets.{asset.name}.{key} is missing, and the log does not give it",
                    f"set it, or add a column {asset.series(quantities[0])}",
                )


def _rows(table: Table) -> Iterator[Row]:
    """Yield the rows. They become plain numbers in blocks, which is quick and needs little room."""
    for first in range(0, len(table.times), BLOCK_ROWS):
        block = slice(first, first + BLOCK_ROWS)
        columns = [
            (name, to_plain(each[block]), table.present[name][block].tolist())
            for name, each in table.columns.items()
        ]
        for at, time_s in enumerate(table.times[block].tolist()):
            yield time_s, {name: cells[at] for name, cells, present in columns if present[at]}
