"""`flexcast import` adds a file's history to the store."""

import time
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from agent.analyst.files.series import say_how_read
from agent.analyst.files.sheet import Hints, Sheet, load_sheet
from agent.analyst.files.site_series import read_site_series, with_series_names
from agent.cli.common import FILE, config_option, json_option, print_json
from agent.cli.file_options import file_options
from agent.common.errors import UserError
from agent.common.terminal import printable, say
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.pipeline.assets.base import Quantity
from agent.gateway.store import history
from agent.gateway.tools import importing
from drivers.settings import suggest

WORDS = {
    "added": "added",
    "replaced": "replaced",
    "unchanged": "already there",
    "kept": "kept as measured",
}


@click.command("import")
@click.argument("file", type=FILE)
@click.option(
    "--series",
    metavar="NAME",
    help="Such as grid.power_kw.  [default: those that the columns are named after]",
)
@click.option("--column", help="The column, register or sensor that holds it.")
@click.option("--overwrite", is_flag=True, help="Replace what the agent has measured, too.")
@click.option("--dry-run", is_flag=True, help="Say what would change, and change nothing.")
@file_options
@config_option
@json_option
def command(
    file: Path,
    series: str | None,
    column: str | None,
    overwrite: bool,
    dry_run: bool,
    hints: Hints,
    config_path: Path,
    as_json: bool,
) -> None:
    """Add a file's history to the store, for the models to learn from.

    The agent may be running. Local times are the site's, unless --timezone says otherwise.
    """
    if (column or hints.unit) and not series:
        raise click.UsageError("--column and --unit go with --series")
    config = read_config(config_path)
    site, folder = load_site(config), config.data_dir
    ranges = importing.allowed_ranges(site)
    if series and series not in ranges:
        raise UserError(f"this site has no series {series}", suggest(series, ranges))
    hints = replace(hints, zone=hints.zone or site.calendar.zone)
    sheet = with_series_names(load_sheet(file, hints), ranges)
    names = [series] if series else _named(sheet, ranges)
    found, readings = {}, []
    for name in names:
        kind = getattr(site.assets.get(name.partition(".")[0]), "kind", "home")
        reading, quarters, is_spread = read_site_series(sheet, hints, name, kind, column, names)
        found[name], notes = importing.select_values(
            sheet.file, name, quarters, is_spread, ranges[name], time.time()
        )
        readings.append((replace(reading, notes=reading.notes + notes), quarters))

    notes = [] if dry_run else importing.prepare(folder)
    with history.open_history(folder) as stored:
        plan = importing.ImportPlan(site, stored, overwrite=overwrite)
        for name, values in found.items():
            plan.add(name, *values)
        plan.derive()
    if not dry_run:
        notes += importing.write(folder, plan.additions, overwrite=overwrite)

    for reading, quarters in readings:
        say_how_read(reading, quarters, hints.zone)
    for note in plan.notes + notes:
        say(f"note: {note}")
    counts = {each.series: each.counts() for each in plan.additions if ":" not in each.series}
    if as_json:
        print_json({"dry_run": dry_run, "series": counts})
    else:
        for name, count in counts.items():
            parts = ", ".join(f"{number} {WORDS[key]}" for key, number in count.items())
            click.echo(printable(f"{name}: quarter hours {parts}"))
    if dry_run:
        say("This was a dry run: nothing is changed.")
    elif any(each.changed.any() for each in plan.additions):
        say(importing.notify_agent(folder))


def _named(sheet: Sheet, ranges: dict[str, Quantity]) -> list[str]:
    """Return the series that the columns are named after, without the empty ones."""
    if unknown := [each.name for each in sheet.columns if each.name not in ranges]:
        usual = next(name for name in ranges if name.endswith(".power_kw"))
        cause = f"{unknown[0]} in {sheet.file} is no series of this site"
        raise UserError(cause, f"say what to import, such as --series {usual}")
    names = [each.name for each in sheet.columns if each.fault or not np.isnan(each.values).all()]
    return names or [sheet.columns[0].name]
