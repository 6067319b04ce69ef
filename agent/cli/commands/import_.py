"""`flexcast import` adds a file's history to the store."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np

from agent.analyst.files.series import Reading, say_how_read
from agent.analyst.files.sheet import Hints, Sheet, load_sheet
from agent.analyst.files.site_series import read_site_series, with_series_names
from agent.cli.common import FILE, config_option, json_option, print_json
from agent.cli.file_options import file_options
from agent.common.contract.site import moment
from agent.common.errors import UserError
from agent.common.terminal import printable, say
from agent.gateway.config.file import read_config
from agent.gateway.config.site import load_site
from agent.gateway.control.channel import LEARNING_S, LearnRequest, ask
from agent.gateway.pipeline.assets.base import LARGEST_KW, Quantity
from agent.gateway.pipeline.description import Site
from agent.gateway.pipeline.pipeline import HOME_LOAD
from agent.gateway.store import history
from agent.gateway.store.database import IMPORTED, KEPT_QUARTERS, SPREAD
from agent.gateway.tools import importing
from agent.gateway.tools.import_plan import ImportPlan
from drivers.settings import suggest
from forecasting.core.arrays import Floats, Ints
from forecasting.core.series import Series
from forecasting.core.time import DAY_S, STEP_S
from forecasting.rls.history import WINDOW_DAYS

WORDS = {
    "added": "added",
    "replaced": "replaced",
    "unchanged": "already there",
    "kept": "kept as measured",
}


@dataclass(frozen=True)
class Found:
    reading: Reading
    series: Series
    starts: range
    values: Floats
    origins: Ints
    notes: list[str]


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
    ranges = _ranges(site)
    if series and series not in ranges:
        raise UserError(f"this site has no series {series}", suggest(series, ranges))
    hints = replace(hints, zone=hints.zone or site.calendar.zone)
    sheet = with_series_names(load_sheet(file, hints), ranges)
    names = [series] if series else _named(sheet, ranges)
    found = {name: _read(sheet, hints, site, name, column, ranges[name]) for name in names}

    notes = []
    if not dry_run:
        importing.become_owner(folder)
        notes += importing.prepare(folder)
    with history.open_history(folder) as stored:
        plan = ImportPlan(site, stored, overwrite=overwrite)
        for name, each in found.items():
            plan.add(name, each.starts, each.values, each.origins)
        plan.derive()
    if not dry_run:
        notes += importing.write(folder, plan.additions, overwrite=overwrite)

    for each in found.values():
        say_how_read(
            replace(each.reading, notes=each.reading.notes + each.notes), each.series, hints.zone
        )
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
        say(_notify_agent(folder))


def _ranges(site: Site) -> dict[str, Quantity]:
    """Return the allowed range of every series that the agent would store."""
    ranges: dict[str, Quantity] = {}
    for asset in site.build_assets():
        derived = dict.fromkeys(asset.forecasts, Quantity(0, LARGEST_KW))
        if "circulation" in asset.reads:
            derived["circulation_kw"] = Quantity(0, LARGEST_KW)
        ranges |= {asset.series(name): each for name, each in (derived | asset.reads).items()}
        if asset.settings.kind == "grid":
            ranges[HOME_LOAD] = asset.reads["power_kw"]
    return ranges


def _named(sheet: Sheet, ranges: dict[str, Quantity]) -> list[str]:
    if strangers := [each.name for each in sheet.columns if each.name not in ranges]:
        usual = next(name for name in ranges if name.endswith(".power_kw"))
        cause = f"{strangers[0]} in {sheet.file} is no series of this site"
        raise UserError(cause, f"say what to import, such as --series {usual}")
    names = [each.name for each in sheet.columns if each.fault or not np.isnan(each.values).all()]
    return names or [sheet.columns[0].name]


def _read(
    sheet: Sheet, hints: Hints, site: Site, name: str, column: str | None, allowed: Quantity
) -> Found:
    kind = getattr(site.assets.get(name.partition(".")[0]), "kind", "home")
    reading, series, is_spread = read_site_series(sheet, hints, name, kind, column)
    values, now_s, notes = series.values, time.time(), []
    if (wrong := (values < allowed.lowest) | (values > allowed.highest)).any():
        at = int(wrong.argmax())
        raise UserError(
            f"{name} would be {values[at]:g} at {moment(series.time_s(at)):%Y-%m-%d %H:%M} UTC, "
            f"outside {allowed.lowest:g} to {allowed.highest:g}",
            "check --unit, --column and --series, or empty that cell",
        )
    end = min(len(values), math.floor((now_s - series.start_s) / STEP_S))
    # A portal may fill up today. Anything later would put the store ahead of the clock.
    if end <= 0 or series.end_s > now_s + DAY_S:
        cause = (
            f"{sheet.file} reaches into the future, to {moment(series.end_s):%Y-%m-%d %H:%M} UTC"
        )
        raise UserError(cause, "check the order of day and month, and this computer's clock")
    first = max(0, end - KEPT_QUARTERS)
    if end < len(values):
        notes.append(f"{len(values) - end} quarter hours have not ended yet, and are left out")
    if first:
        notes.append(
            f"the store keeps {KEPT_QUARTERS * STEP_S // DAY_S} days, so older ones are left out"
        )
    if (age := (now_s - series.end_s) // DAY_S) > WINDOW_DAYS / 2:
        notes.append(f"it ends {age:.0f} days ago, and habits come from the last {WINDOW_DAYS}")
    if is_spread.any():
        notes.append("coarser steps are spread evenly over quarter hours, with their energy kept")
    starts = range(series.time_s(first), series.time_s(end), STEP_S)
    origins = np.where(is_spread, SPREAD, IMPORTED)
    return Found(reading, series, starts, values[first:end], origins[first:end], notes)


def _notify_agent(folder: Path) -> str:
    try:
        answer = ask(folder, LearnRequest(), LEARNING_S + 5)
    except UserError:
        answer = b"false"
    if answer is None:
        return "The agent will learn it when it starts."
    return "The agent has learnt it." if answer == b"true" else "The agent will learn it shortly."
